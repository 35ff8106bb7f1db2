#pragma once

#include <deque>

#include "actors/recovery/archive.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// The journal entries that a node has yet to write. One thread at a time writes all that are
/// queued, in one commit. Its owner's lock guards it, and is released while the disk is used.
class JournalQueue {
 public:
  struct Outcome {
    /// For each run of entries of one task, in order: the position after its last entry.
    std::vector<std::pair<Address, std::uint64_t>> ends;
    std::optional<Error> failure;
  };

  void add(effect::Append entry) {
    queued_.push_back(std::move(entry));
    ++added_;
  }
  /// How many entries there have ever been.
  [[nodiscard]] std::uint64_t added() const { return added_; }
  /// For how many the disk has answered.
  [[nodiscard]] std::uint64_t answered() const { return answered_; }
  /// Only while an entry is queued.
  [[nodiscard]] const JournalEntry& last() const { return queued_.back().entry; }
  /// Whether there are entries, and nobody is writing.
  [[nodiscard]] bool can_write() const { return !queued_.empty() && !is_writing_; }

  /// Waits until the disk has answered for the first `count` entries, and returns false. Returns
  /// true instead as soon as it is up to the caller to write them.
  bool wait_to_write(MutexLock& lock, std::uint64_t count);
  /// Waits until the disk has answered for the first `count` entries, or until `deadline`.
  void wait_for(MutexLock& lock, std::uint64_t count, Time deadline);
  /// Needs can_write().
  Outcome write(MutexLock& lock, Archive& archive);

  /// Why `message` was refused, if it is among the latest whose entries could not be written.
  [[nodiscard]] std::optional<Error> refusal_of(const MessageId& message) const;

 private:
  std::vector<effect::Append> queued_;
  std::uint64_t added_ = 0;
  std::uint64_t answered_ = 0;
  bool is_writing_ = false;
  CondVar write_ended_;
  std::deque<std::pair<MessageId, Error>> refusals_;
};

}  // namespace ferry::detail
