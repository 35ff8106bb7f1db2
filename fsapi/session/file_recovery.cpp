#include "fsapi/session/file_recovery.hpp"

#include "actors/runtime/ref_table.hpp"

namespace ferry::detail {

std::optional<SavedFile> FileRecovery::describe(const RemoteRef& grant) {
  const auto* granted = Granted::as<FileGrant>(grant);
  if (granted == nullptr) return std::nullopt;
  const auto& home = *granted->file->disk;
  return SavedFile{home.name(), granted->access_mode, home.disk().remember()};
}

Result<RemoteRef> FileRecovery::revive(const SavedFile& saved, const Address& grant) try {
  if (!saved.location) return fail(Errc::not_found, saved.name + " was removed while it was open");
  const std::shared_ptr<Granted> granted =
      files_.reopen(*saved.location, saved.access_mode, saved.name);
  return ref_table_.create(granted, grant.secret);
} catch (const Error& error) {
  return tl::unexpected(error);
}

Result<> FileRecovery::recall_writes(const Address& task) {
  std::optional<Error> failure;
  auto loaded = undo_log_.load(task_key(task), [&](const std::string& identity) {
    try {
      if (identity.empty()) return UndoLog::FilePtr();
      const auto location = value_or_throw(decode<FileLocation>(identity));
      return files_.reopen(location, O_RDWR, location.path)->file->disk->disk().held();
    } catch (const Error& error) {
      if (error.code() != Errc::not_found) failure = error;
      return UndoLog::FilePtr();
    }
  });
  return failure ? tl::unexpected(*failure) : loaded;
}

Result<Store::Change> FileRecovery::prepare(const Address& task,
                                            const std::vector<RemoteRef>& grants) {
  // The task's state may also rest on what it wrote before its first checkpoint.
  for (const auto& grant : grants) {
    const auto* granted = Granted::as<FileGrant>(grant);
    if (granted == nullptr || granted->access_mode == O_RDONLY) continue;
    if (const auto flushed = granted->file->disk->disk().flush(); !flushed) {
      return tl::unexpected(flushed.error().within("cannot sync " + granted->file->disk->name()));
    }
  }
  return undo_log_.prepare(task_key(task));
}

void FileRecovery::committed(const Address& task, bool has_ended) {
  undo_log_.committed(task_key(task), has_ended);
}

Result<> FileRecovery::roll_back(const Address& task, Epoch epoch) {
  old_leases_.wait_out();
  for (const auto& file : undo_log_.fence({task_key(task), epoch})) {
    auto& home = *static_cast<DiskFile&>(*file).owner.lock()->disk;
    if (const auto undone = home.command(Action::undo, task_key(task)); !undone) {
      return tl::unexpected(undone.error().within("cannot roll back " + home.name()));
    }
  }
  return {};
}

}  // namespace ferry::detail
