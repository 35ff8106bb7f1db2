#pragma once

#include <mutex>

#include "fsapi/undo/steps.hpp"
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

  /// Returns where the data is. That is `offset`, unless it repeats an append that could not be
  /// taken back. A stale author fails with Errc::actor_gone.
  Result<std::uint64_t> write(const Author& author, const FilePtr& file, std::uint64_t offset,
                              std::span<const std::byte> data, bool appends);
  Result<> resize(const Author& author, const FilePtr& file, std::uint64_t size);
  /// Must come before a change by anyone else.
  void make_way(Undoable& file);

  /// Refuses earlier epochs from now on, and returns the files that need undo().
  std::vector<FilePtr> fence(const Author& author);
  Result<> undo(std::uint64_t task, Undoable& file);

  /// Flushes the task's files, and returns the change that commits its writes.
  Result<Store::Change> prepare(std::uint64_t task);
  void committed(std::uint64_t task, bool has_ended);

  /// At a start. `find` returns null for a file that is gone.
  Result<> recall(std::uint64_t task, const std::function<FilePtr(const std::string&)>& find);
  /// Lets go of all files.
  void close();

 private:
  /// What one task has done to one file.
  struct Footprint {
    FilePtr file;
    std::string key;  ///< Empty until its first step since the checkpoint.
    std::uint64_t steps = 0;
    bool is_lasting = true;
    std::uint64_t appends_end = 0;
    RangeSet overwritten;  ///< Since the file was last flushed.
    RangeSet stranded;     ///< Appends that stayed in a rollback, and that the task may repeat.
    int commits_to_repeat_in = 0;
  };
  struct Task {
    std::mutex mutex;
    std::uint64_t id = 0;
    Epoch least_epoch{};
    std::uint64_t files = 0;
    std::map<Undoable*, Footprint> footprints;
  };

  std::shared_ptr<Task> find(std::uint64_t task, bool creates = false);
  Result<> record(Task& task, Footprint& footprint, const Step& step, Store::Survives survives);
  static std::optional<std::uint64_t> repeat(Footprint& footprint, std::span<const std::byte> data);
  void undo(Footprint& footprint);

  Store& store_;
  std::mutex mutex_;
  std::map<std::uint64_t, std::shared_ptr<Task>> tasks_;
};

}  // namespace ferry::detail
