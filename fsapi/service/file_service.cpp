#include "fsapi/service/file_service.hpp"

#include <cerrno>

#include "fsapi/cache/rescuer.hpp"
#include "fsapi/delegations/client/retained_cache.hpp"
#include "fsapi/volumes/volume.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {

Consistency or_else(const Consistency& chosen, const Consistency& otherwise) {
  return {chosen.policy ? chosen.policy : otherwise.policy,
          chosen.relaxation ? chosen.relaxation : otherwise.relaxation};
}

void check_open_flags(int flags, const std::string& name) {
  constexpr int known = O_ACCMODE | O_CREAT | O_EXCL | O_TRUNC | O_APPEND | O_CLOEXEC;
  const auto refuse = [&](const char* why) {
    throw Error(Errc::invalid_argument, fmt::format("cannot open {}: {}", name, why), EINVAL);
  };
  if (name.find('\0') != std::string::npos) refuse("its path has a NUL byte");
  if ((flags & ~known) != 0 || (flags & O_ACCMODE) == O_ACCMODE) {
    refuse("the flags are O_RDONLY, O_WRONLY or O_RDWR, with O_CREAT, O_EXCL, O_TRUNC or O_APPEND");
  }
  if ((flags & O_ACCMODE) == O_RDONLY && (flags & (O_TRUNC | O_APPEND)) != 0) {
    refuse("O_TRUNC and O_APPEND need O_WRONLY or O_RDWR");
  }
}

int system_open_flags(int flags) {
  return (flags & ~(O_TRUNC | O_APPEND)) | O_CLOEXEC | O_NOCTTY | O_NONBLOCK;
}

FileService::FileService(Runtime& runtime, Store& store, std::size_t cache_bytes)
    : runtime_(runtime),
      caches_(runtime, cache_bytes),
      old_leases_(runtime, store),
      undo_log_(std::make_shared<UndoLog>(store)) {}

void FileService::configure(const Settings& settings) {
  check_relaxation(settings.consistency.relaxation);
  consistency_ = settings.consistency;
  mirrors_ = Mirrors(settings.mirrors);
  kept_ = HeldPath(settings.kept);
  descriptors_.emplace(runtime_.ref_table(), kept_.for_use());
  sources_ = settings.sources;
  memory_ = settings.memory;
  mounts_ = settings.mounts;
  shelf_ = std::make_shared<Shelf>(caches_.budget());
  rescuer_ = std::make_shared<Rescuer>(caches_.budget(), settings.rescued);
}

SessionImage FileService::open(const std::filesystem::path& path, int flags,
                               std::uint32_t permissions) {
  check_open_flags(flags, path);
  within("open " + path.string(), [&] { mounts_.check_and_remember(path); });
  Descriptor descriptor;
  {
    Gate::Pass pass(gate_);
    pass.wait_for(AT_FDCWD, path, (flags & O_CREAT) != 0 ? Mode::write : Mode::read);
    descriptor = Descriptor(::open(path.c_str(), system_open_flags(flags), permissions));
    if (!descriptor) throw Error::from_errno(errno, "cannot open " + path.string());
  }
  return grant(std::move(descriptor), flags, path, {});
}

SessionImage FileService::grant(Descriptor descriptor, int flags, const std::string& name,
                                const Consistency& consistency, Backed backed) try {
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

  // The inode of a new file may have been that of an incomplete one.
  if ((flags & O_EXCL) != 0) incomplete_files_->note_repair(descriptor.get(), everything);

  SessionImage session{.name = name,
                       .access_mode = flags & O_ACCMODE,
                       .appends = (flags & O_APPEND) != 0,
                       .relaxation = relaxation.value_or(std::chrono::milliseconds(0))};
  if (!backed.backing && !backed.body)
    mirrors_.mark(session, descriptor, static_cast<std::uint64_t>(status.st_size));
  old_leases_.wait_out();
  std::optional<Gate::Pass> pass(gate_);
  pass->wait_for({{key_of(status), session.access_mode == O_RDONLY ? Mode::read : Mode::write}});
  const auto file = share(status, std::move(descriptor), session, backed);
  pass.reset();
  auto& home = *file->disk;
  value_or_throw(home.catch_up());
  if (policy) {
    value_or_throw(
        home.command(Action::set_scheme, static_cast<std::uint64_t>(scheme_of(*policy))));
  }
  if ((flags & O_TRUNC) != 0) value_or_throw(home.command(Action::truncate));

  const std::shared_ptr<Granted> granted =
      std::make_shared<FileGrant>(file, session.access_mode, std::move(backed.writing));
  session.grant = runtime_.ref_table().create(granted);
  if (backed.backing && session.access_mode == O_RDONLY)
    session.source = {backed.backing->source()};
  session.file = home.authority();
  session.errors_seen = home.disk().writeback_errors().count;
  return session;
} catch (const Error& error) {
  throw error.within("cannot open " + name);
}

std::shared_ptr<HomeFile> FileService::share(const struct stat& status, Descriptor descriptor,
                                             const SessionImage& session, const Backed& backed) {
  keep_open(own_file(key_of(status)));
  std::unique_lock lock(mutex_);
  if (own_.size() >= sweep_at_) {
    std::erase_if(own_, [](const auto& entry) { return entry.second.expired(); });
    sweep_at_ = 64 + 2 * own_.size();
  }
  auto& entry = own_[key_of(status)];
  auto file = entry.lock();
  const bool is_new = !file;
  if (is_new) {
    entry = file = std::make_shared<HomeFile>(runtime_, session.name);
    file->disk->disk().owner = file;
    file->disk->disk().undo_log = undo_log_;
    file->disk->disk().backing = backed.backing;
    file->disk->disk().body = backed.body;
  }
  // A file that has descriptors already may close this one, and a close can wait for the disk.
  if (!is_new) lock.unlock();
  if (descriptor) file->disk->disk().offer(std::move(descriptor), session.access_mode);
  if (is_new) lock.unlock();
  if (is_new && !backed.body) descriptors_->add(file);
  return file;
}

void FileService::keep_open(const std::shared_ptr<HomeFile>& file) {
  if (file && file->disk->disk().unpark()) descriptors_->add(file);
}

std::shared_ptr<BlockManager> FileService::attach(const SessionImage& session) {
  if (session.file.home != runtime_.id()) return caches_.attach(session);
  // The image may come from another node, which must not gain by rewriting its mode.
  const auto* granted = Granted::as<FileGrant>(session.grant);
  const bool allowed = granted != nullptr && (granted->access_mode == O_RDWR ||
                                              granted->access_mode == session.access_mode);
  if (!allowed) return nullptr;
  granted->file->disk->attach();
  keep_open(granted->file);
  return granted->file->disk;
}

std::unique_ptr<DiskFile> FileService::open_mirror(const SessionImage& session) const {
  return session.file.home != runtime_.id() ? mirrors_.open(session) : nullptr;
}

Address FileService::authority_of(const SessionImage& session) const {
  const auto* granted = Granted::as<FileGrant>(session.grant);
  return granted != nullptr ? granted->file->disk->authority() : session.file;
}

std::shared_ptr<HomeFile> FileService::own_file(const InodeKey& inode) {
  std::unique_lock lock(mutex_);
  const auto found = own_.find(inode);
  auto file = found != own_.end() ? found->second.lock() : nullptr;
  lock.unlock();
  if (!file || !file->disk->disk().is_gone()) return file;
  const std::lock_guard again(mutex_);
  if (own_[inode].lock() == file) own_.erase(inode);
  return nullptr;
}

std::function<Attributes()> FileService::settler_of(const struct stat& status) {
  return [file = own_file(key_of(status)), attributes = attributes_of(status)] {
    return file ? value_or_throw(file->disk->command(Action::settle)).attributes : attributes;
  };
}

Result<> FileService::settle_below(const std::filesystem::path& path) {
  Gate::Pass(gate_).wait_for({{DelegationTable::every_inode, Mode::read}});
  Result<> result;
  for (const auto& file : own_files()) {
    // The kernel gives no path that is longer than PATH_MAX, and such a file may be anywhere.
    if (const auto place = file->disk->disk().path(); !place.empty() && !is_within(place, path)) {
      continue;
    }
    const auto facts = file->disk->command(Action::settle);
    if (const auto failure = facts ? facts->writeback_errors.latest : facts.error();
        failure && result) {
      result = tl::unexpected(failure->within("cannot sync " + file->disk->name()));
    }
  }
  return result;
}

void FileService::settle_all() {
  caches_.close();
  Gate::Pass(gate_).wait_for({{DelegationTable::every_inode, Mode::read}});
  for (const auto& file : own_files()) {
    if (const auto facts = file->disk->command(Action::settle); !facts) {
      log(Severity::warning, facts.error().within("cannot collect " + file->disk->name()).what());
    }
  }
}

std::shared_ptr<FileService::OnLoss> FileService::on_loss_of(const NodeId& peer, OnLoss callback) {
  auto held = std::make_shared<OnLoss>(std::move(callback));
  const std::lock_guard lock(mutex_);
  std::erase_if(on_loss_, [](const auto& entry) { return entry.second.expired(); });
  on_loss_.emplace(peer, held);
  return held;
}

void FileService::peer_lost(const NodeId& peer, const Error& cause) {
  std::unique_lock lock(mutex_);
  const auto on_loss = on_loss_;
  lock.unlock();
  for (const auto& [node, weak] : on_loss) {
    if (const auto callback = weak.lock(); callback && (!peer || node == peer)) (*callback)(cause);
  }
  caches_.fail(peer, peer ? cause.within("its home is lost") : cause);
  for (const auto& file : own_files()) peer ? file->disk->node_lost(peer) : file->disk->fail(cause);
  if (peer) return;
  gate_.open_for_good();
  watcher_->stop();
  undo_log_->close();
}

std::size_t FileService::cached_bytes() const {
  const std::lock_guard lock(caches_.budget()->mutex);
  return caches_.budget()->budget.used();
}

ReadCounts FileService::cached_reads() const {
  const std::lock_guard lock(caches_.budget()->mutex);
  return caches_.budget()->reads;
}

std::vector<std::shared_ptr<HomeFile>> FileService::own_files() {
  const std::lock_guard lock(mutex_);
  std::vector<std::shared_ptr<HomeFile>> files;
  for (const auto& [inode, weak] : own_) {
    if (auto file = weak.lock()) files.push_back(std::move(file));
  }
  return files;
}

}  // namespace ferry::detail
