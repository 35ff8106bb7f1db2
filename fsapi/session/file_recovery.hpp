#pragma once

#include "fsapi/session/open_files.hpp"

namespace ferry::detail {

/// A grant on a file of this node, as a checkpoint has it. This is a stored format.
struct SavedFile {
  std::string name;
  int access_mode = O_RDONLY;
  std::optional<FileLocation> location;  ///< Nothing if the file had lost its last name.
  FERRY_FIELDS(name, access_mode, location)
};

/// What the checkpoints of this node's tasks need of open files: it saves grants and opens them
/// again, and commits or undoes a task's writes. Any thread may call it.
class FileRecovery {
 public:
  FileRecovery(RefTable& ref_table, OpenFiles& files, UndoLog& undo_log, OldLeases& old_leases)
      : ref_table_(ref_table), files_(files), undo_log_(undo_log), old_leases_(old_leases) {}

  /// Nothing unless `grant` is on a file of this node.
  static std::optional<SavedFile> describe(const RemoteRef& grant);
  /// Opens the file again, and gives it the address that its grant had in an earlier run.
  Result<RemoteRef> revive(const SavedFile& saved, const Address& grant);

  // As in Belongings.
  Result<> recall_writes(const Address& task);
  Result<Store::Change> prepare(const Address& task, const std::vector<RemoteRef>& grants);
  void committed(const Address& task, bool has_ended);
  Result<> roll_back(const Address& task, Epoch epoch);

 private:
  RefTable& ref_table_;
  OpenFiles& files_;
  UndoLog& undo_log_;
  OldLeases& old_leases_;
};

}  // namespace ferry::detail
