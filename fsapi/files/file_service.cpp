#include "fsapi/files/file_service.hpp"

#include <cerrno>

#include "persistence/log.hpp"

namespace ferry::detail {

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

FileService::FileService(Runtime& runtime, std::size_t cache_bytes)
    : runtime_(runtime), budget_(std::make_shared<SharedBudget>(cache_bytes)) {}

SessionImage FileService::open(const std::filesystem::path& path, int flags,
                               std::uint32_t permissions) {
  check_open_flags(flags, path);
  Descriptor descriptor(::open(path.c_str(), system_open_flags(flags), permissions));
  if (!descriptor) throw Error::from_errno(errno, "cannot open " + path.string());
  return grant(std::move(descriptor), flags, path);
}

SessionImage FileService::grant(Descriptor descriptor, int flags, const std::string& name) {
  struct stat status{};
  if (::fstat(descriptor.get(), &status) != 0)
    throw Error::from_errno(errno, "cannot open " + name);
  if (S_ISDIR(status.st_mode)) throw Error::from_errno(EISDIR, "cannot open " + name);
  if (!S_ISREG(status.st_mode)) {
    throw Error(Errc::invalid_argument, "cannot open " + name + ": it is not a regular file",
                EINVAL);
  }

  std::unique_lock lock(mutex_);
  sweep();
  auto& entry = own_[{status.st_dev, status.st_ino}];
  auto file = entry.lock();
  if (!file) entry = file = std::make_shared<HomeFile>(runtime_, name);
  const int access_mode = flags & O_ACCMODE;
  file->disk().offer(std::move(descriptor), access_mode);
  lock.unlock();

  if ((flags & O_TRUNC) != 0) {
    Operation truncate{.kind = Operation::Kind::command, .action = Action::truncate};
    file->blocks()->perform(truncate);
    if (!*truncate.result) throw truncate.result->error().within("cannot open " + name);
  }
  const std::shared_ptr<Granted> granted = std::make_shared<FileGrant>(file, access_mode);
  return {.grant = runtime_.anchors().create(granted),
          .file = file->address(),
          .name = name,
          .access_mode = access_mode,
          .appends = (flags & O_APPEND) != 0,
          .troubles_seen = file->disk().trouble().count};
}

std::shared_ptr<BlockManager> FileService::blocks_for(const SessionImage& session) {
  if (session.file.home == runtime_.id()) {
    // The image may come from another node, which must not gain by rewriting its mode.
    const auto* granted = Granted::as<FileGrant>(session.grant);
    const bool allowed = granted != nullptr && (granted->access_mode == O_RDWR ||
                                                granted->access_mode == session.access_mode);
    return allowed ? granted->file->blocks() : nullptr;
  }
  const std::lock_guard lock(mutex_);
  sweep();
  auto& entry = cached_[session.file];
  auto blocks = entry.lock();
  if (!blocks || blocks->has_failed()) {
    entry = blocks =
        BlockManager::caching(runtime_, session.file, session.grant, budget_, session.name);
  }
  return blocks;
}

Attributes FileService::settled(const struct stat& status) {
  std::unique_lock lock(mutex_);
  const auto found = own_.find({status.st_dev, status.st_ino});
  const auto file = found != own_.end() ? found->second.lock() : nullptr;
  lock.unlock();
  return file ? value_or_throw(file->settle()).attributes : attributes_of(status);
}

void FileService::settle_all() {
  for (const auto& file : own_files()) {
    if (const auto facts = file->settle(); !facts) log(Severity::warning, facts.error().what());
  }
}

void FileService::peer_lost(const NodeId& peer, const Error& cause) {
  std::vector<std::shared_ptr<BlockManager>> orphans;
  {
    const std::lock_guard lock(mutex_);
    for (const auto& [file, weak] : cached_) {
      if (!peer || file.home == peer) orphans.push_back(weak.lock());
    }
  }
  for (const auto& blocks : orphans) {
    if (blocks) blocks->fail(peer ? cause.within("its home is lost") : cause);
  }
  for (const auto& file : own_files()) peer ? file->node_lost(peer) : file->blocks()->fail(cause);
}

std::size_t FileService::cached_bytes() const {
  const std::lock_guard lock(budget_->mutex);
  return budget_->budget.used();
}

std::vector<std::shared_ptr<HomeFile>> FileService::own_files() {
  const std::lock_guard lock(mutex_);
  std::vector<std::shared_ptr<HomeFile>> files;
  for (const auto& [inode, weak] : own_) {
    if (auto file = weak.lock()) files.push_back(std::move(file));
  }
  return files;
}

void FileService::sweep() {
  if (own_.size() + cached_.size() < sweep_at_) return;
  const auto closed = [](const auto& entry) { return entry.second.expired(); };
  std::erase_if(own_, closed);
  std::erase_if(cached_, closed);
  sweep_at_ = 64 + 2 * (own_.size() + cached_.size());
}

}  // namespace ferry::detail
