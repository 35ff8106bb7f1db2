#include "fsapi/undo/steps.hpp"

#include <xxhash.h>

#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

std::span<const std::byte> bytes_in(std::string_view text) {
  return std::as_bytes(std::span(text));
}

std::uint64_t digest_of(std::span<const std::byte> bytes) {
  return XXH3_64bits(bytes.data(), bytes.size());
}

std::vector<Range> pieces_of(Range range) {
  std::vector<Range> pieces;
  for (; !range.empty(); range.begin = pieces.back().end) {
    pieces.push_back(Range{range.begin, range.begin + 1}.rounded(undo_piece_bytes).within(range));
  }
  return pieces;
}

/// Cuts the file back over a hole at its end, unless another has written there.
void close_hole(Undoable& file, Range hole) {
  if (hole.empty() || file.size() != hole.end || !file.is_blank(hole)) return;
  value_or_throw(file.resize(hole.begin));
}

RangeSet undo_write(Undoable& file, const Step& step) {
  RangeSet stranded;
  const auto pieces = pieces_of(step.range);
  for (auto index = std::min(pieces.size(), step.digests.size()); index-- > 0;) {
    const auto piece = pieces[index];
    if (digest_of(bytes_in(value_or_throw(read_range(file, piece)))) != step.digests[index])
      continue;
    if (const auto old = piece.within({0, step.range.begin + step.before.size()}); !old.empty()) {
      const auto bytes = bytes_in(step.before).subspan(old.begin - step.range.begin, old.size());
      value_or_throw(file.write(old.begin, bytes));
    }
    const auto added = piece.within({step.size_before, endless});
    if (added.empty()) continue;
    file.size() == added.end ? value_or_throw(file.resize(added.begin)) : stranded.add(added);
  }
  close_hole(file, {step.size_before, step.range.begin});
  return stranded;
}

}  // namespace

Result<std::string> read_range(Content& file, Range range) {
  std::string bytes(range.size(), '\0');
  const auto count = file.read(range.begin, std::as_writable_bytes(std::span(bytes)));
  if (!count) return tl::unexpected(count.error());
  bytes.resize(*count);
  return bytes;
}

Result<Step> step_for_write(Undoable& file, std::uint64_t offset, std::span<const std::byte> data) {
  Step step{.range = {offset, offset + data.size()}, .size_before = file.size()};
  for (const auto& piece : pieces_of(step.range)) {
    step.digests.push_back(digest_of(data.subspan(piece.begin - offset, piece.size())));
  }
  return read_range(file, step.range.within({0, step.size_before})).map([&](std::string before) {
    step.before = std::move(before);
    return std::move(step);
  });
}

Result<> steps_for_resize(Undoable& file, std::uint64_t size,
                          const std::function<Result<>(const Step&)>& record) {
  auto end = file.size();
  if (size > end) return record({Step::Kind::extend, {end, size}, end});
  while (end > size) {
    const Range cut{end - std::min<std::uint64_t>(end - size, limits::atomic_bytes), end};
    auto recorded = read_range(file, cut).and_then([&](std::string before) {
      return record({Step::Kind::shrink, cut, end, std::move(before)});
    });
    if (!recorded) return recorded;
    end = cut.begin;
  }
  return {};
}

Result<RangeSet> undo(Undoable& file, const Step& step) try {
  if (step.kind == Step::Kind::write || step.kind == Step::Kind::append) {
    return undo_write(file, step);
  }
  if (step.kind == Step::Kind::extend) close_hole(file, step.range);
  if (step.kind == Step::Kind::shrink && file.size() == step.range.begin) {
    value_or_throw(file.write(step.range.begin, bytes_in(step.before)));
  }
  return RangeSet();
} catch (const Error& error) {
  return tl::unexpected(error);
}

}  // namespace ferry::detail
