#include "fsapi/session/open_files.hpp"

#include <cerrno>

#include "actors/runtime/promise.hpp"
#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/disk/disk_paths.hpp"
#include "fsapi/vfs/errors.hpp"
#include "fsapi/vfs/open_flags.hpp"
#include "persistence/base/log.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

/// Nothing unless `file` is one that a checkpoint or a journal names.
std::optional<FileLocation> remembered_location(const std::shared_ptr<HomeFile>& file) {
  if (!file || !file->disk->disk().is_remembered()) return std::nullopt;
  return file->disk->disk().remember();
}

Result<FileReport> settle(HomeDisk& home) { return home.command(Action::settle); }

}  // namespace

OpenFiles::OpenFiles(Parts parts)
    : parts_(std::move(parts)),
      caches_(parts_.runtime, parts_.cache_memory, parts_.content),
      grant_server_(parts_.runtime, parts_.content) {}

void OpenFiles::configure(const Settings& settings) {
  check_relaxation(settings.consistency.relaxation);
  consistency_ = settings.consistency;
  mirrors_ = Mirrors(settings.mirrors);
  kept_ = HeldPath(settings.kept);
  descriptors_.emplace(parts_.runtime.ref_table(), kept_.for_use());
  sources_ = settings.sources;
  mounts_ = settings.mounts;
}

SessionImage OpenFiles::open(const fs::path& path, int flags, std::uint32_t permissions) {
  check_open_flags(flags, path);
  within("open " + path.string(), [&] { mounts_.check_and_remember(path); });
  Descriptor descriptor;
  {
    RecallGuard guard(parts_.delegations);
    guard.recall_path(AT_FDCWD, path, (flags & O_CREAT) != 0 ? Mode::write : Mode::read);
    descriptor = open_past_lease(
        [&] { return Descriptor(::open(path.c_str(), system_open_flags(flags), permissions)); });
    if (!descriptor) throw Error::from_errno(errno, "cannot open " + path.string());
  }
  return grant(std::move(descriptor), flags, path, {});
}

SessionImage OpenFiles::grant(Descriptor descriptor, int flags, const std::string& name,
                              const Consistency& consistency, Backed backed) try {
  auto [status, session, policy] = begin_grant(descriptor, flags, name, consistency, backed);
  // The inode of a new file may have been that of an incomplete one.
  if ((flags & O_EXCL) != 0) parts_.incomplete_files->note_repair(descriptor.get(), everything);
  parts_.old_leases.wait_out();
  std::shared_ptr<HomeFile> file;
  {
    const auto mode = session.access_mode == O_RDONLY ? Mode::read : Mode::write;
    RecallGuard guard(parts_.delegations);
    guard.recall({{key_of(status), mode}});
    file = find_or_add(status, std::move(descriptor), session, backed);
    file->disk->note_recalled(mode);
  }
  auto& home = *file->disk;
  value_or_throw(home.catch_up());
  if (policy) value_or_throw(home.command(Action::set_policy, static_cast<std::uint64_t>(*policy)));
  if ((flags & O_TRUNC) != 0) value_or_throw(home.command(Action::truncate));
  return finish_grant(std::move(session), file, std::move(backed));
} catch (const Error& error) {
  throw error.within("cannot open " + name);
}

SessionImage OpenFiles::grant_to_cache(Descriptor descriptor, int flags, const std::string& name,
                                       const Consistency& consistency) try {
  auto [status, session, policy] = begin_grant(descriptor, flags, name, consistency, {});
  const auto file = find_or_add(status, std::move(descriptor), session, {});
  value_or_throw(file->disk->catch_up_for_cache());
  if (policy) file->disk->set_policy_for_cache(*policy);
  return finish_grant(std::move(session), file, {});
} catch (const Error& error) {
  throw error.within("cannot open " + name);
}

OpenFiles::Opening OpenFiles::begin_grant(const Descriptor& descriptor, int flags,
                                          const std::string& name, const Consistency& consistency,
                                          const Backed& backed) const {
  const auto [policy, relaxation] = or_else(consistency, consistency_);
  check_relaxation(relaxation);
  if (policy > Policy::delayed_update)
    throw Error(Errc::invalid_argument, "there is no such policy");
  struct stat status{};
  if (backed.body) status = backed.body->status();
  if (!backed.body && ::fstat(descriptor.get(), &status) != 0)
    throw Error::from_errno(errno, "stat failed");
  if (S_ISDIR(status.st_mode)) throw Error(Errc::io, "Is a directory", EISDIR);
  if (!S_ISREG(status.st_mode))
    throw Error(Errc::invalid_argument, "it is not a regular file", EINVAL);

  SessionImage session{.name = name,
                       .access_mode = flags & O_ACCMODE,
                       .appends = (flags & O_APPEND) != 0,
                       .relaxation = relaxation.value_or(std::chrono::milliseconds(0))};
  if (!backed.backing && !backed.body) {
    const auto size = static_cast<std::uint64_t>(status.st_size);
    mirrors_.mark(session, descriptor, size);
    if (size >= limits::least_cached_session_bytes) session.version = {ContentVersion::of(status)};
  }
  return {status, std::move(session),
          policy ? std::optional(range_policy_of(*policy)) : std::nullopt};
}

SessionImage OpenFiles::finish_grant(SessionImage session, const std::shared_ptr<HomeFile>& file,
                                     Backed backed) const {
  const std::shared_ptr<Granted> granted = std::make_shared<FileGrant>(
      file, session.access_mode, std::move(backed.writing), parts_.locks);
  session.grant = parts_.runtime.ref_table().create(granted);
  if (backed.backing && session.access_mode == O_RDONLY)
    session.source = {backed.backing->source()};
  session.file = file->disk->authority();
  session.errors_seen = file->disk->disk().writeback_errors().count;
  return session;
}

std::shared_ptr<FileGrant> OpenFiles::reopen(const FileLocation& location, int access_mode,
                                             const std::string& name) {
  const SessionImage session{.name = name, .access_mode = access_mode};
  if (const auto body = sources_ ? sources_->reopen_body(location) : nullptr) {
    auto file = find_or_add(body->status(), {}, session, {.body = body});
    return std::make_shared<FileGrant>(std::move(file), access_mode, nullptr, parts_.locks);
  }
  // Or a file on a disk that is away would pass for one that was removed.
  mounts_.check(location.path);
  auto descriptor = value_or_throw(location.open(system_open_flags(access_mode), kept_.for_use()));
  struct stat status{};
  if (::fstat(descriptor.get(), &status) != 0)
    throw Error::from_errno(errno, "cannot stat " + name);
  auto backed = sources_ ? sources_->backing_of(location.path, access_mode) : Backed();
  auto file = find_or_add(status, std::move(descriptor), session, backed);
  file->disk->disk().remember();
  if (const auto link = kept_.for_use() / location.kept_name(); ::access(link.c_str(), F_OK) == 0) {
    file->keep_as(link);
  }
  return std::make_shared<FileGrant>(std::move(file), access_mode, std::move(backed.writing),
                                     parts_.locks);
}

std::shared_ptr<HomeFile> OpenFiles::find_or_add(const struct stat& status, Descriptor descriptor,
                                                 const SessionImage& session,
                                                 const Backed& backed) {
  grant_server_.start();
  const auto inode = key_of(status);
  keep_open(own_file(inode));
  MutexLock lock(mutex_);
  if (own_.size() >= sweep_at_) {
    std::erase_if(own_, [](const auto& entry) { return entry.second.expired(); });
    sweep_at_ = 64 + 2 * own_.size();
  }
  if (auto file = own_[inode].lock()) {
    // A file that has descriptors already may close this one, and a close can wait for the disk.
    lock.unlock();
    if (descriptor) file->disk->disk().offer(std::move(descriptor), session.access_mode);
    return file;
  }

  auto file = std::make_shared<HomeFile>(
      HomeDisk::Parts{parts_.runtime, parts_.delegations, parts_.old_leases, parts_.watcher,
                      [this](const auto& parked) { keep_open(parked); }},
      inode, session.name);
  auto& disk = file->disk->disk();
  disk.owner = file;
  disk.undo_log = parts_.undo_log;
  disk.incomplete_files = parts_.incomplete_files;
  disk.backing = backed.backing;
  disk.body = backed.body;
  if (descriptor) disk.offer(std::move(descriptor), session.access_mode);
  own_[inode] = file;
  lock.unlock();
  if (!backed.body) descriptors_->add(file);
  return file;
}

void OpenFiles::keep_open(const std::shared_ptr<HomeFile>& file) {
  if (file && file->disk->disk().unpark()) descriptors_->add(file);
}

std::shared_ptr<HomeFile> OpenFiles::own_file(const InodeKey& inode) {
  MutexLock lock(mutex_);
  const auto found = own_.find(inode);
  auto file = found != own_.end() ? found->second.lock() : nullptr;
  lock.unlock();
  if (!file || !file->disk->disk().is_gone()) return file;
  const MutexLock again(mutex_);
  if (own_[inode].lock() == file) own_.erase(inode);
  return nullptr;
}

std::vector<std::shared_ptr<HomeFile>> OpenFiles::own_files() {
  const MutexLock lock(mutex_);
  std::vector<std::shared_ptr<HomeFile>> files;
  for (const auto& [inode, weak] : own_) {
    if (auto file = weak.lock()) files.push_back(std::move(file));
  }
  return files;
}

std::shared_ptr<BlockManager> OpenFiles::attach(const SessionImage& session) {
  if (session.file.home != parts_.runtime.id()) return caches_.attach(session);
  // The image may come from another node, which must not gain by rewriting its mode.
  const auto* granted = Granted::as<FileGrant>(session.grant);
  const bool allowed = granted != nullptr && (granted->access_mode == O_RDWR ||
                                              granted->access_mode == session.access_mode);
  if (!allowed) return nullptr;
  granted->file->disk->attach();
  keep_open(granted->file);
  return granted->file->disk;
}

std::unique_ptr<DiskFile> OpenFiles::open_mirror(const SessionImage& session) const {
  return session.file.home != parts_.runtime.id() ? mirrors_.open(session) : nullptr;
}

std::optional<SessionImage> OpenFiles::open_directly(const StoreSource& source) {
  return sources_ ? sources_->open_directly(source) : std::nullopt;
}

Address OpenFiles::authority_of(const SessionImage& session) {
  const auto* granted = Granted::as<FileGrant>(session.grant);
  return granted != nullptr ? granted->file->disk->authority() : session.file;
}

bool OpenFiles::try_lock(const SessionImage& session, const LockRequest& request) {
  if (Granted::as<FileGrant>(session.grant) != nullptr) {
    return grant_server_.try_lock(session.grant, request);
  }
  return read_message<bool>(ask_grant_server({session.grant->address, request}));
}

void OpenFiles::end_locks(const SessionImage& session) {
  if (Granted::as<FileGrant>(session.grant) != nullptr) {
    return grant_server_.end_locks(session.grant);
  }
  ask_grant_server({session.grant->address, EndLocks()});
}

Payload OpenFiles::ask_grant_server(const ToGrantServer& request) {
  const auto& home = request.grant.home;
  if (home == parts_.runtime.id()) throw grant_has_ended();
  // With no sender, the request stays out of the running task's journal.
  const auto promise =
      parts_.runtime.request(nullptr, message_to(GrantServer::address_on(home), request));
  return value_or_throw(Result<Payload>(*promise->wait()));
}

std::function<Attributes()> OpenFiles::settler_of(const struct stat& status) {
  return [file = own_file(key_of(status)), attributes = attributes_of(status)] {
    return file ? value_or_throw(settle(*file->disk)).attributes : attributes;
  };
}

Result<> OpenFiles::settle_below(const fs::path& path) {
  RecallGuard(parts_.delegations).recall({{DelegationTable::every_inode, Mode::read}});
  return settle_each_below(path, settle);
}

Result<> OpenFiles::settle_below_for_cache(const fs::path& path) {
  return settle_each_below(path, &HomeDisk::settle_for_cache);
}

Result<> OpenFiles::settle_each_below(const fs::path& path, const Settle& settle_one) {
  Result<> result;
  for (const auto& file : own_files()) {
    // The kernel gives no path that is longer than PATH_MAX, and such a file may be anywhere.
    if (const auto place = file->disk->disk().path(); !place.empty() && !is_within(place, path)) {
      continue;
    }
    const auto report = settle_one(*file->disk);
    if (const auto failure = report ? report->writeback_errors.latest : report.error();
        failure && result) {
      result = tl::unexpected(failure->within("cannot sync " + file->disk->name()));
    }
  }
  return result;
}

void OpenFiles::settle_all() {
  caches_.close();
  RecallGuard(parts_.delegations).recall({{DelegationTable::every_inode, Mode::read}});
  for (const auto& file : own_files()) {
    if (const auto report = settle(*file->disk); !report) {
      log(Severity::warning, report.error().within("cannot collect " + file->disk->name()).what());
    }
  }
}

void OpenFiles::keep_if_remembered(const Descriptor& directory, const std::string& name) {
  struct stat status{};
  if (kept_.for_use().empty() ||
      ::fstatat(directory.get(), name.c_str(), &status, AT_SYMLINK_NOFOLLOW) != 0)
    return;
  const auto keep = [&](const std::shared_ptr<HomeFile>& file, const FileLocation& location,
                        const char* path) {
    const auto link = kept_.for_use() / location.kept_name();
    std::error_code ignored;
    fs::create_directory(kept_.for_use(), ignored);
    if (::linkat(directory.get(), path, AT_FDCWD, link.c_str(), 0) == 0) {
      file->keep_as(link);
    } else if (errno != EEXIST) {
      keep_open(file);
    }
  };
  if (!S_ISDIR(status.st_mode)) {
    const auto file = own_file(key_of(status));
    if (const auto location = remembered_location(file)) keep(file, *location, name.c_str());
    return;
  }
  // The rename of a directory changes the path of every file below it.
  const auto top = (absolute_path_of(directory) / name).string();
  for (const auto& file : own_files()) {
    const auto location = remembered_location(file);
    if (location && is_at_or_below(location->path, top) && location->is_at(location->path))
      keep(file, *location, location->path.c_str());
  }
}

void OpenFiles::sweep_kept() {
  std::error_code error;
  for (fs::directory_iterator each(kept_.for_use(), error);
       !error && each != fs::directory_iterator(); each.increment(error)) {
    struct stat status{};
    if (::lstat(each->path().c_str(), &status) == 0 && !own_file(key_of(status)))
      ::unlink(each->path().c_str());
  }
}

void OpenFiles::peer_lost(const NodeId& peer, const Error& cause) {
  if (peer) {
    caches_.fail(peer, cause.within("its home is lost"));
    for (const auto& file : own_files()) file->disk->node_lost(peer, cause);
    return;
  }
  caches_.fail({}, cause);
  for (const auto& file : own_files()) file->disk->fail(cause);
  parts_.delegations.shut_down();
  grant_server_.wait();
  parts_.watcher->stop();
  parts_.undo_log->close();
}

std::uint64_t OpenFiles::uncached_bytes(const std::vector<RemoteRef>& grants, const NodeId& node) {
  std::set<const HomeFile*> counted;
  std::uint64_t bytes = 0;
  for (const auto& grant : grants) {
    const auto* granted = Granted::as<FileGrant>(grant);
    if (granted == nullptr || granted->access_mode == O_WRONLY) continue;
    if (counted.insert(granted->file.get()).second) bytes += granted->file->disk->uncached_at(node);
  }
  return bytes;
}

std::size_t OpenFiles::cached_bytes() const {
  const MutexLock lock(parts_.cache_memory->mutex);
  return parts_.cache_memory->budget.used();
}

ReadCounts OpenFiles::cached_reads() const {
  const MutexLock lock(parts_.cache_memory->mutex);
  return parts_.cache_memory->reads;
}

std::size_t OpenFiles::cache_capacity() const {
  const MutexLock lock(parts_.cache_memory->mutex);
  return parts_.cache_memory->budget.capacity();
}

}  // namespace ferry::detail
