#pragma once

#include "fsapi/session/detached/task_blocks.hpp"

namespace ferry::detail {

/// One operation of a session whose task has TaskBlocks. Each function is given the way to do the
/// same at the file's home. It takes that way while the home is in reach, and otherwise uses the
/// task's copy. If the copy cannot serve, the way home fails, and so the task waits for its home.
class DetachedUse {
 public:
  using ReadAtHome = std::function<std::size_t(std::uint64_t, std::span<std::byte>)>;
  using AtHome = std::function<std::uint64_t()>;

  DetachedUse(std::shared_ptr<Incarnation> task, const SessionImage& session)
      : task_(std::move(task)),
        blocks_(static_cast<TaskBlocks&>(*task_->blocks())),
        session_(session) {}

  std::size_t read(std::uint64_t offset, std::span<std::byte> buffer, const ReadAtHome& at_home);
  std::uint64_t size(const AtHome& at_home);
  /// Appends if there is no offset. It and `at_home` return where the data is.
  std::uint64_t write(std::optional<std::uint64_t> offset, std::span<const std::byte> data,
                      const AtHome& at_home);
  void truncate(std::uint64_t size, const std::function<void()>& at_home);
  /// For a sync or a close, which the task's next checkpoint stands in for.
  void settle(const std::function<void()>& at_home);

  void keep() { blocks_.keep(session_); }
  /// Copies the whole file, if that fits. A failure is left for the task's own next use to find.
  void fetch(const AtHome& size_at_home, const ReadAtHome& read_at_home);

 private:
  /// Returns false if the home is away, or turns out to be.
  bool try_at_home(const std::function<void()>& step);
  /// The same, for a change. One that fails otherwise may have been made in part.
  bool try_change_at_home(const std::function<void()>& step);
  void note_read(std::uint64_t offset, std::span<const std::byte> bytes);
  /// The home has a write that the copy lacks, so the task needs its home until its next
  /// checkpoint.
  void give_up_copy();

  std::shared_ptr<Incarnation> task_;
  TaskBlocks& blocks_;
  const SessionImage& session_;
};

}  // namespace ferry::detail
