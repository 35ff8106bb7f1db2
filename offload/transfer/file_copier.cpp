#include "offload/transfer/file_copier.hpp"

#include "offload/transfer/limits.hpp"
#include "offload/transfer/part_file.hpp"

namespace ferry::detail {
namespace {

/// A smaller file is sent sooner than it is compared.
constexpr std::uint64_t least_basis_bytes = 16 * limits::kib;

/// A failure of the source, on its way out of a copy that has begun.
struct Unreadable : std::runtime_error {
  using std::runtime_error::runtime_error;
};

void from_source(const std::function<void()>& read) {
  if (const auto failure = failure_to(read)) throw Unreadable(*failure);
}

OpenFile open_source(const CopyItem& item) {
  std::optional<OpenFile> source;
  from_source([&] { source = OpenFile::to_read(item.from()); });
  return std::move(*source);  // NOLINT(bugprone-unchecked-optional-access): or it has thrown
}

bool are_equal(OpenFile& source, OpenFile& target, std::uint64_t size) {
  for (std::uint64_t offset = 0; offset <= size; offset += limits::hashed_range_bytes) {
    throw_if_cancelled();
    const Range range{offset, std::min(size + 1, offset + limits::hashed_range_bytes)};
    ContentHash expected;
    from_source([&] { expected = source.hash(range); });
    if (target.hash(range) != expected) return false;
  }
  return true;
}

/// Lets the old target and the largest earlier part file stand for bytes that would cross a link.
/// They must stay open until the copy is over.
std::vector<OpenFile> open_bases(const CopyItem& item, OpenFile& source, OpenFile& part) {
  std::vector<OpenFile> bases;
  if (item.source.size < least_basis_bytes || item.root->to.remote ||
      (!source.is_on_another_node() && !part.is_on_another_node())) {
    return bases;
  }
  const auto add = [&](const VolumePath& path) {
    failure_to([&] {
      const auto size = look_up(path, LastSymlink::keep, "read").value_or(EntryStatus()).size;
      if (size < least_basis_bytes) return;
      const auto& basis = bases.emplace_back(OpenFile::to_read(path));
      basis.is_on_another_node() ? part.write_like(basis) : source.read_like(basis, size);
    });
  };
  if (item.target) add(item.to());
  if (!item.parts.empty()) add(beside(item.to(), item.parts.front()));
  return bases;
}

}  // namespace

Result<std::uint64_t> FileCopier::copy(const CopyItem& item, const Hooks& hooks) try {
  const auto target = item.to();
  auto source = open_source(item);
  for (std::size_t index = 1; index < item.parts.size(); ++index)
    discard_part(beside(target, item.parts[index]));
  PartFile part(target, [this](const VolumePath& path) {
    const MutexLock lock(mutex_);
    if (is_outage_) kept_parts_.push_back(path);
    return is_outage_.load();
  });
  try {
    auto bases = open_bases(item, source, part.file());
    const auto size = copy_bytes(item, source, part.file(), hooks);
    part.file().sync();
    if (options_.verifies && !are_equal(source, part.file(), size)) {
      throw Unreadable(
          item.from()
              .failure("copy",
                       {Errc::corrupt, "the copy differs from it (has it changed meanwhile?)"})
              .what());
    }
    bases.clear();
    hooks.check_target();
    Change attributes{.mode = item.source.permissions()};
    if (options_.keeps_metadata) attributes.modified = item.source.modified;
    part.commit(attributes);
    if (!item.parts.empty()) discard_part(beside(target, item.parts.front()));
    return size;
  } catch (const Outage&) {
    is_outage_ = true;
    throw;
  }
} catch (const Unreadable& failure) {
  return fail(Errc::io, failure.what());
}

std::uint64_t FileCopier::copy_bytes(const CopyItem& item, OpenFile& source, OpenFile& target,
                                     const Hooks& hooks) {
  const auto rate = options_.bytes_per_second;
  const auto most = rate == 0 ? limits::copy_piece_bytes
                              : std::min<std::uint64_t>(rate / 4, limits::copy_piece_bytes);
  std::vector<std::byte> buffer(static_cast<std::size_t>(
      std::max<std::uint64_t>(std::min(item.source.size + 1, most), 4 * limits::kib)));
  const bool skips_holes = options_.keeps_metadata && item.source.has_holes;
  Range data = skips_holes ? Range() : everything;
  for (std::uint64_t offset = 0;;) {
    if (offset >= data.end) {
      from_source([&] { data = source.data_from(offset); });
      const auto hole_end = data.empty() ? std::max(offset, item.source.size) : data.begin;
      hooks.on_bytes(hole_end - std::exchange(offset, hole_end));
      if (data.empty()) {
        target.resize(offset);
        return offset;
      }
    }
    const auto piece = std::span(buffer).first(
        static_cast<std::size_t>(std::min<std::uint64_t>(buffer.size(), data.end - offset)));
    std::size_t count = 0;
    from_source([&] { count = source.read(offset, piece); });
    if (rate != 0) pace(count);
    target.write(offset, piece.first(count));
    if (rate != 0) target.push();
    offset += count;
    hooks.on_bytes(count);
    if (count < piece.size()) return offset;
  }
}

void FileCopier::pace(std::size_t bytes) {
  using namespace std::chrono;
  const duration<double> time(static_cast<double>(bytes) /
                              static_cast<double>(options_.bytes_per_second));
  MutexLock lock(mutex_);
  const auto now = Clock::now();
  // Up to one piece's time may be made up for.
  next_turn_ =
      std::max(next_turn_, now - duration_cast<Duration>(time) / 2) + duration_cast<Duration>(time);
  const auto wait = next_turn_ - now;
  lock.unlock();
  pause_for(ceil<milliseconds>(wait));
}

Result<bool> FileCopier::has_same_bytes(const CopyItem& item) try {
  auto source = open_source(item);
  std::optional<OpenFile> target;
  failure_to([&] { target = OpenFile::to_read(item.to()); });
  return target && are_equal(source, *target, item.source.size);
} catch (const Unreadable& failure) {
  return fail(Errc::io, failure.what());
}

std::vector<VolumePath> FileCopier::take_kept_parts() {
  const MutexLock lock(mutex_);
  return std::exchange(kept_parts_, {});
}

}  // namespace ferry::detail
