#pragma once

#include "actors/recovery/incarnation.hpp"
#include "fsapi/session/detached/file_copy.hpp"
#include "fsapi/vfs/session_image.hpp"
#include "persistence/base/finally.hpp"

namespace ferry::detail {

class OpenFiles;

/// The copies that a detached task has of its home's files, on its host. They are part of the
/// host's checkpoints of the task. Any thread may call it.
///
/// While the home is in reach, each read and write goes to the home as for any task, and the copy
/// follows. So the copy has every write since the home's checkpoint. If the home adopts the task
/// later, it undoes the writes that it got, and makes those of the copy.
class TaskBlocks final : public Incarnation::Blocks {
 public:
  explicit TaskBlocks(const SavedBlocks& saved);

  /// Calls `step(copy, others)` with the copy of the session's file, and the memory of all others.
  template <class Step>
  auto with_copy(const SessionImage& session, const Step& step) {
    const MutexLock lock(mutex_);
    auto& copy = entry_of(session).copy;
    const auto others = memory_ - copy.memory();
    const Finally count([&]() FERRY_REQUIRES(mutex_) { memory_ = others + copy.memory(); });
    return step(copy, others);
  }
  /// The session is still open, so the next save() keeps its file.
  void keep(const SessionImage& session);

  SavedBlocks save() override;
  void committed() override;
  [[nodiscard]] bool is_dirty() const override;

 private:
  struct Entry {
    FileCopy copy;
    std::string name;
    std::optional<RemoteRef> reader;
    std::optional<RemoteRef> writer;
    bool is_open = false;
  };

  Entry& entry_of(const SessionImage& session) FERRY_REQUIRES(mutex_);

  mutable Mutex mutex_;
  std::map<Address, Entry> files_ FERRY_GUARDED_BY(mutex_);  ///< By their File actors.
  std::uint64_t memory_ FERRY_GUARDED_BY(mutex_) = 0;
};

/// Extension::write_blocks(), on the task's home. Failures throw.
void write_dirty_blocks(OpenFiles& open_files, const Author& author, const Payload& dirty);

}  // namespace ferry::detail
