// How one change of a file is recorded, and taken back.
#pragma once

#include <atomic>
#include <functional>

#include "fsapi/ranges/content.hpp"

namespace ferry::detail {

/// A file on its home's disk. Its write() and resize() are not recorded.
class Undoable : public Content {
 public:
  virtual Result<> resize(std::uint64_t size) = 0;
  /// Returns once all its changes would survive a power cut.
  virtual Result<> flush() = 0;
  /// How a later run of the node finds the file. Empty if none can.
  virtual std::string identity() = 0;
  /// Whether all in `range` is zeros.
  virtual bool is_blank(Range range) = 0;
  /// Whether the file was last written before the machine started.
  [[nodiscard]] virtual bool is_older_than_boot() const = 0;

  /// The task whose appends may be on the disk before their steps are, or 0.
  std::atomic<std::uint64_t> appender = 0;
};

/// The unit in which a write is verified before it is taken back. It is a page, as a kill tears a
/// write there.
inline constexpr std::uint64_t undo_piece_bytes = 4096;

struct Step {
  enum class Kind : std::uint8_t {
    write,
    append,  ///< A write at the end. All that follows it in the file is the task's, until a seal.
    seal,    ///< Ends a run of appends.
    shrink,
    extend
  };

  Kind kind = Kind::write;
  Range range;  ///< What was written, cut off or added.
  std::uint64_t size_before = 0;
  std::string before;                  ///< What was in `range`, as far as the file reached.
  std::vector<std::uint64_t> digests;  ///< Of each piece that was written.
  FERRY_FIELDS(kind, range, size_before, before, digests)
};

Result<Step> step_for_write(Undoable& file, std::uint64_t offset, std::span<const std::byte> data);

/// Gives `record` the steps in their order.
Result<> steps_for_resize(Undoable& file, std::uint64_t size,
                          const std::function<Result<>(const Step&)>& record);

/// Takes back what is still as the step left it. Returns the bytes that it added and that must
/// stay, because the file has since grown past them.
Result<RangeSet> undo(Undoable& file, const Step& step);

Result<std::string> read_range(Content& file, Range range);

}  // namespace ferry::detail
