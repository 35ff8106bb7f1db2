#include "fsapi/session/detached/detached_use.hpp"

#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {

bool DetachedUse::try_at_home(const std::function<void()>& step) {
  if (task_->is_cut_off()) return false;
  const bool had_failed = task_->has_failed();
  try {
    step();
    return true;
  } catch (const Error&) {
    if (had_failed || !task_->forget_failure()) throw;
  }
  task_->lose_home();
  return false;
}

bool DetachedUse::try_change_at_home(const std::function<void()>& step) try {
  return try_at_home(step);
} catch (const Error&) {
  give_up_copy();
  throw;
}

void DetachedUse::give_up_copy() {
  task_->note_write();
  blocks_.with_copy(session_, [](FileCopy& copy, std::uint64_t) { copy = {}; });
}

void DetachedUse::note_read(std::uint64_t offset, std::span<const std::byte> bytes) {
  blocks_.with_copy(session_, [&](FileCopy& copy, std::uint64_t others) {
    if (others + copy.memory() + bytes.size() <= limits::task_read_bytes)
      copy.note_read(offset, bytes);
  });
}

std::size_t DetachedUse::read(std::uint64_t offset, std::span<std::byte> buffer,
                              const ReadAtHome& at_home) {
  std::size_t count = 0;
  if (try_at_home([&] { count = at_home(offset, buffer); })) {
    note_read(offset, buffer.first(count));
    return count;
  }
  const auto copied = blocks_.with_copy(
      session_, [&](FileCopy& copy, std::uint64_t) { return copy.read(offset, buffer); });
  return copied ? *copied : at_home(offset, buffer);
}

std::uint64_t DetachedUse::size(const AtHome& at_home) {
  std::uint64_t size = 0;
  if (try_at_home([&] { size = at_home(); })) {
    blocks_.with_copy(session_, [&](FileCopy& copy, std::uint64_t) { copy.note_size(size); });
    return size;
  }
  const auto copied =
      blocks_.with_copy(session_, [](FileCopy& copy, std::uint64_t) { return copy.size(); });
  return copied ? *copied : at_home();
}

std::uint64_t DetachedUse::write(std::optional<std::uint64_t> offset,
                                 std::span<const std::byte> data, const AtHome& at_home) {
  auto at = offset;
  const bool is_at_home = try_change_at_home([&] { at = at_home(); });
  const bool is_copied = blocks_.with_copy(session_, [&](FileCopy& copy, std::uint64_t others) {
    if (others + copy.memory() + data.size() > limits::task_block_bytes) return false;
    if (is_at_home && !offset) return copy.note_append(*at, data);
    if (!at) at = copy.size();
    if (at) copy.write(*at, data);
    return at.has_value();
  });
  if (!is_copied && is_at_home) give_up_copy();
  return is_copied || is_at_home ? *at : at_home();
}

void DetachedUse::truncate(std::uint64_t size, const std::function<void()>& at_home) {
  try_change_at_home(at_home);
  blocks_.with_copy(session_, [&](FileCopy& copy, std::uint64_t) { copy.truncate(size); });
}

void DetachedUse::settle(const std::function<void()>& at_home) { try_at_home(at_home); }

void DetachedUse::fetch(const AtHome& size_at_home, const ReadAtHome& read_at_home) {
  const bool had_failed = task_->has_failed();
  std::ignore = as_result([&] {
    const auto size = size_at_home();
    const bool fits = blocks_.with_copy(session_, [&](FileCopy& copy, std::uint64_t others) {
      copy.note_size(size);
      return others + size <= limits::task_read_bytes;
    });
    if (!fits || session_.access_mode == O_WRONLY) return;
    std::vector<std::byte> buffer(std::min<std::uint64_t>(size, limits::atomic_bytes));
    for (std::uint64_t offset = 0; offset < size && !task_->is_over(); offset += buffer.size()) {
      const auto bytes = std::span(buffer).first(read_at_home(offset, buffer));
      blocks_.with_copy(session_,
                        [&](FileCopy& copy, std::uint64_t) { copy.note_read(offset, bytes); });
    }
  });
  if (!had_failed) task_->forget_failure();
}

}  // namespace ferry::detail
