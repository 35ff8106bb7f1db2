// What the FileService does for the checkpoints of this node's tasks.
#include <cerrno>

#include "fsapi/backends/memory/memory_volume.hpp"
#include "fsapi/service/file_service.hpp"
#include "fsapi/volumes/local_volume.hpp"
#include "fsapi/volumes/peer_volume.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

struct SavedFile {
  std::string name;
  int access_mode = O_RDONLY;
  std::optional<FileLocation> location;
  FERRY_FIELDS(name, access_mode, location)
};

using SavedGrant = std::variant<SavedFile, SavedVolume>;

}  // namespace

std::string FileService::describe(const RemoteRef& grant) {
  if (const auto* granted = Granted::as<FileGrant>(grant)) {
    auto& home = *granted->file->disk;
    return encode(SavedGrant(SavedFile{home.name(), granted->access_mode, home.disk().remember()}))
        .bytes;
  }
  const auto volume = save_volume(grant);
  return volume ? encode(SavedGrant(*volume)).bytes : "";
}

Result<RemoteRef> FileService::revive(const Address& grant, const std::string& description) try {
  // A task that is loaded a second time has some of its grants already.
  if (auto remote_ref = runtime_.ref_table().find(grant); remote_ref->object) return remote_ref;
  const auto saved = value_or_throw(decode<SavedGrant>(description));
  if (const auto* volume = std::get_if<SavedVolume>(&saved)) {
    if (volume->source && *volume->source == memory_mark) {
      return revive_memory_volume(runtime_, *memory_, *volume, grant);
    }
    if (volume->location) mounts_.check(volume->location->path);
    return volume->source ? sources_->revive(*volume, grant)
                          : revive_local_volume(runtime_, *volume, grant);
  }
  const auto& [name, access_mode, location] = std::get<SavedFile>(saved);
  if (!location) return fail(Errc::not_found, name + " was removed while it was open");
  const std::shared_ptr<Granted> granted = reopen(*location, access_mode, name);
  return runtime_.ref_table().create(granted, grant.secret);
} catch (const Error& error) {
  return tl::unexpected(error);
}

std::shared_ptr<FileGrant> FileService::reopen(const FileLocation& location, int access_mode,
                                               const std::string& name) {
  if (location.path.starts_with(memory_mark)) {
    const auto body = reopen_memory_file(*memory_, location);
    auto file =
        share(body->status(), {}, {.name = name, .access_mode = access_mode}, {.body = body});
    return std::make_shared<FileGrant>(std::move(file), access_mode, nullptr);
  }
  // Or a file on a disk that is away would pass for one that was removed.
  mounts_.check(location.path);
  auto descriptor = value_or_throw(location.open(system_open_flags(access_mode), kept_.for_use()));
  struct stat status{};
  if (::fstat(descriptor.get(), &status) != 0)
    throw Error::from_errno(errno, "cannot stat " + name);
  auto backed = sources_ ? sources_->backing_of(location.path, access_mode) : Backed();
  auto file =
      share(status, std::move(descriptor), {.name = name, .access_mode = access_mode}, backed);
  file->disk->disk().remember();
  if (const auto link = kept_.for_use() / location.kept_name(); ::access(link.c_str(), F_OK) == 0) {
    file->keep_as(link);
  }
  return std::make_shared<FileGrant>(std::move(file), access_mode, std::move(backed.writing));
}

Result<> FileService::recall_writes(const Address& task) {
  std::optional<Error> failure;
  auto recalled = undo_log_->recall(task_key(task), [&](const std::string& identity) {
    try {
      if (identity.empty()) return UndoLog::FilePtr();
      const auto location = value_or_throw(decode<FileLocation>(identity));
      return reopen(location, O_RDWR, location.path)->file->disk->disk().held();
    } catch (const Error& error) {
      if (error.code() != Errc::not_found) failure = error;
      return UndoLog::FilePtr();
    }
  });
  return failure ? tl::unexpected(*failure) : recalled;
}

Result<Store::Change> FileService::prepare(const Address& task,
                                           const std::vector<RemoteRef>& grants) {
  // Its state may also rest on what it wrote before its first checkpoint.
  for (const auto& grant : grants) {
    const auto* granted = Granted::as<FileGrant>(grant);
    if (granted == nullptr || granted->access_mode == O_RDONLY) continue;
    if (const auto flushed = granted->file->disk->disk().flush(); !flushed) {
      return tl::unexpected(flushed.error().within("cannot sync " + granted->file->disk->name()));
    }
  }
  return undo_log_->prepare(task_key(task));
}

void FileService::committed(const Address& task, bool has_ended) {
  undo_log_->committed(task_key(task), has_ended);
}

Result<> FileService::roll_back(const Address& task, Epoch epoch) {
  old_leases_.wait_out();
  for (const auto& file : undo_log_->fence({task_key(task), epoch})) {
    auto& home = *static_cast<DiskFile&>(*file).owner.lock()->disk;
    if (const auto undone = home.command(Action::undo, task_key(task)); !undone) {
      return tl::unexpected(undone.error().within("cannot roll back " + home.name()));
    }
  }
  return {};
}

void FileService::keep_if_remembered(const Descriptor& directory, const std::string& name) {
  struct stat status{};
  if (kept_.for_use().empty() ||
      ::fstatat(directory.get(), name.c_str(), &status, AT_SYMLINK_NOFOLLOW) != 0)
    return;
  const auto file = own_file(key_of(status));
  if (!file || !file->disk->disk().is_remembered()) return;
  const auto location = file->disk->disk().remember();
  if (!location) return;
  const auto link = kept_.for_use() / location->kept_name();
  std::error_code ignored;
  fs::create_directory(kept_.for_use(), ignored);
  if (::linkat(directory.get(), name.c_str(), AT_FDCWD, link.c_str(), 0) == 0) {
    file->keep_as(link);
  } else if (errno != EEXIST) {
    keep_open(file);
  }
}

void FileService::sweep_kept() {
  std::error_code error;
  for (fs::directory_iterator each(kept_.for_use(), error);
       !error && each != fs::directory_iterator(); each.increment(error)) {
    struct stat status{};
    if (::lstat(each->path().c_str(), &status) == 0 && !own_file(key_of(status)))
      ::unlink(each->path().c_str());
  }
}

std::uint64_t FileService::uncached_bytes(const std::vector<RemoteRef>& grants,
                                          const NodeId& node) {
  std::set<const HomeFile*> counted;
  std::uint64_t bytes = 0;
  for (const auto& grant : grants) {
    const auto* granted = Granted::as<FileGrant>(grant);
    if (granted == nullptr || granted->access_mode == O_WRONLY) continue;
    if (counted.insert(granted->file.get()).second) bytes += granted->file->disk->uncached_at(node);
  }
  return bytes;
}

}  // namespace ferry::detail
