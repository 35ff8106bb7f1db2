#pragma once

#include "fsapi/undo/steps.hpp"
#include "persistence/base/mutex.hpp"
#include "persistence/state/store.hpp"

namespace ferry::detail {

/// The uncommitted writes of a node's recorded tasks to its own files. A write goes into the file
/// at once, for all to read, after a step that can take it back has gone into the store.
///
/// Any thread may call it. Whoever changes a file through it must have the rights to the bytes.
class UndoLog {
 public:
  using FilePtr = std::shared_ptr<Undoable>;

  explicit UndoLog(Store& store) : store_(store) {}

  /// What the keys of a task's undo steps start with.
  static std::string prefix_of(std::uint64_t task);

  /// Returns where the data is. That is `offset`, unless it repeats an append that could not be
  /// taken back. A stale author fails with Errc::actor_gone.
  Result<std::uint64_t> write(const Author& author, const FilePtr& file, std::uint64_t offset,
                              std::span<const std::byte> data, bool appends);
  /// Starts a run of appends to a file that the task has not changed yet, and returns whether it
  /// has. It does not wait for the disk. The task's next write does, once for all such files.
  bool begin_appends(const Author& author, const FilePtr& file);
  Result<> resize(const Author& author, const FilePtr& file, std::uint64_t size);
  /// Ends the run of appends that a task is making to `file`. It must come before a change by
  /// anyone else.
  void seal_appends(Undoable& file);

  /// Refuses earlier epochs from now on, and returns the files that need undo().
  std::vector<FilePtr> fence(const Author& author);
  Result<> undo(std::uint64_t task, Undoable& file);

  /// Flushes the task's files, and returns the change that commits its writes.
  Result<Store::Change> prepare(std::uint64_t task);
  void committed(std::uint64_t task, bool has_ended);

  /// Reads the task's steps from an earlier run of the node. `find` opens a file by its identity(),
  /// and returns null for one that is gone.
  Result<> load(std::uint64_t task, const std::function<FilePtr(const std::string&)>& find);
  /// Lets go of all files.
  void close();

 private:
  /// What one task has done to one file.
  struct FileChanges {
    FilePtr file;
    std::string key;  ///< Empty until its first step since the checkpoint.
    std::uint64_t steps = 0;
    bool is_lasting = true;         ///< A later run of the node could find the file.
    std::uint64_t appends_end = 0;  ///< Where the task's last write ended.
    RangeSet overwritten;           ///< Since the file was last flushed.
    RangeSet stranded;  ///< Appends that stayed in a rollback, and that the task may repeat.
    int commits_to_repeat_in = 0;  ///< `stranded` is forgotten after this many commits.
  };
  struct Task {
    Mutex mutex;
    std::uint64_t id = 0;
    Epoch least_epoch FERRY_GUARDED_BY(mutex){};
    std::uint64_t files FERRY_GUARDED_BY(mutex) = 0;
    /// A step of begin_appends() would not yet survive a power cut.
    bool has_unsynced_start FERRY_GUARDED_BY(mutex) = false;
    std::map<Undoable*, FileChanges> changed_files FERRY_GUARDED_BY(mutex);
  };

  std::shared_ptr<Task> find(std::uint64_t task);
  std::shared_ptr<Task> find_or_add(std::uint64_t task);
  Result<> record(Task& task, FileChanges& changed, const Step& step, Store::Survives survives)
      FERRY_REQUIRES(task.mutex);
  static std::optional<std::uint64_t> repeat(FileChanges& changed, std::span<const std::byte> data);
  void undo(FileChanges& changed);

  Store& store_;
  Mutex mutex_;  ///< A task's mutex comes first.
  std::map<std::uint64_t, std::shared_ptr<Task>> tasks_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
