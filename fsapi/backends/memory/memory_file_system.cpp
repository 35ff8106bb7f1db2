#include "fsapi/backends/memory/memory_file_system.hpp"

#include <cerrno>

#include "fsapi/session/open_files.hpp"
#include "fsapi/session/session.hpp"
#include "fsapi/vfs/open_flags.hpp"

namespace ferry::detail {
namespace {

constexpr auto anyone = MemoryFs::By::anyone;
/// Long enough to count as granted, and too short for the kernel to be allowed to cache.
constexpr std::chrono::milliseconds status_time{15};

}  // namespace

/// It goes straight to memory, unless tasks have the file open: then it is one more session.
class MemoryFileSystem::Handle final : public FileHandle {
 public:
  Handle(MemoryFileSystem& owner, Ino ino)
      : owner_(owner), volume_(*owner.volume_), node_(volume_.open(ino, anyone)) {}
  Handle(const Handle&) = delete;
  Handle& operator=(const Handle&) = delete;
  ~Handle() override { volume_.close(*node_, anyone); }

  [[nodiscard]] Ino ino() const override { return node_->ino; }

  std::size_t read(std::uint64_t offset, std::span<std::byte> buffer) override {
    const std::span characters(reinterpret_cast<char*>(buffer.data()), buffer.size());
    const auto count = volume_.read(*node_, offset, characters, anyone);
    return count ? *count : session().read_at(offset, buffer);
  }

  std::uint64_t write(std::optional<std::uint64_t> offset,
                      std::span<const std::byte> data) override {
    const std::string_view characters(reinterpret_cast<const char*>(data.data()), data.size());
    auto at = volume_.write(node_, offset, characters, anyone);
    if (!at && offset) {
      session().write_at(*offset, data);
      at = offset;
    }
    owner_.notices_.count_own_change(ino());
    return at ? *at : session().append(data).begin;
  }

  void resize(std::uint64_t size) {
    if (!volume_.resize(node_, size, anyone)) session().truncate(size);
  }

  void allocate(int mode, Range range) override {
    if (mode != 0 && mode != FALLOC_FL_KEEP_SIZE) refuse(EOPNOTSUPP);
    if (mode == 0 && range.end > size()) resize(range.end);
  }

  std::uint64_t seek(std::uint64_t offset, bool to_hole) override {
    if (offset >= size()) refuse(ENXIO);
    return to_hole ? size() : offset;
  }

  void flush(std::uint64_t lock_owner) override { volume_.end_locks(node_, &owner_, lock_owner); }
  void sync() override { volume_.check_health(); }
  bool try_lock(const FileLock& lock) override { return volume_.try_lock(node_, &owner_, lock); }
  FileLock test_lock(const FileLock& lock) override {
    return volume_.test_lock(*node_, &owner_, lock);
  }

  SessionFuture open_session(const SessionOptions& options) override {
    return [image = grant(options)] { return image; };
  }

 private:
  std::uint64_t size() { return static_cast<std::uint64_t>(owner_.status(ino()).status.st_size); }

  SessionImage grant(const SessionOptions& options) {
    return owner_.open_files_.grant({}, options.flags(), options.name, options.consistency(),
                                    {.body = open_memory_body(owner_.volume_, ino())});
  }
  Session session() { return {*owner_.runtime_, grant({"a file in memory", O_RDWR})}; }

  MemoryFileSystem& owner_;
  MemoryFs& volume_;
  NodePtr node_;
};

MemoryFileSystem::MemoryFileSystem(std::shared_ptr<Runtime> runtime, OpenFiles& open_files,
                                   std::shared_ptr<MemoryFs> volume, Ino top)
    : runtime_(std::move(runtime)),
      open_files_(open_files),
      volume_(std::move(volume)),
      top_(top) {}

MemoryFileSystem::~MemoryFileSystem() { volume_->observe_moves(this, top_, nullptr); }

std::shared_ptr<MemoryFileSystem> MemoryFileSystem::subtree(Ino directory) const {
  return std::make_shared<MemoryFileSystem>(runtime_, open_files_, volume_, in_volume(directory));
}

// No directory can have the staging name, so a root that has been removed is not found again.
std::string MemoryFileSystem::saved_root() const {
  return saved_path(*volume_, volume_->path_of(top_).value_or(staging_name));
}

void MemoryFileSystem::observe(Observer* observer) {
  notices_.observe(observer);
  volume_->observe_moves(this, top_, observer);
}

FileSystem::Found MemoryFileSystem::find(Ino directory, const std::string& name) {
  const auto [ino, type] = volume_->find_with_type(in_volume(directory), name);
  return {ino, Clock::now(), type};
}

MemoryFs::Status MemoryFileSystem::settled(Ino ino_in_volume) {
  const auto seen = volume_->status(ino_in_volume);
  if (!seen.has_sessions || replayed_at) return seen;
  open_files_.settler_of(with_own_key(seen.status, *volume_, ino_in_volume))();
  return volume_->status(ino_in_volume);
}

FileSystem::Seen MemoryFileSystem::status(Ino ino) {
  const auto seen = settled(in_volume(ino));
  notices_.notice(ino, seen.generation);
  return {seen.status, Clock::now() + status_time};
}

std::vector<FileSystem::Entry> MemoryFileSystem::list(Ino directory) {
  return volume_->list(in_volume(directory));
}

std::vector<FileSystem::EntryWithStatus> MemoryFileSystem::list_with_status(Ino directory) {
  std::vector<EntryWithStatus> entries;
  for (auto& [name, ino] : volume_->children_of(in_volume(directory))) {
    try {
      entries.push_back({std::move(name), ino, settled(ino).status});
    } catch (const Error& error) {
      if (error.os_error() != ENOENT) throw;
    }
  }
  return entries;
}

std::string MemoryFileSystem::read_link(Ino ino) { return volume_->read_link(in_volume(ino)); }

void MemoryFileSystem::check_access(Ino ino, int wanted) {
  volume_->check_access(in_volume(ino), wanted);
}

std::pair<Ino, std::string> MemoryFileSystem::place_of(Ino ino) {
  if (ino == root_ino) return {root_ino, ""};
  auto [parent, name] = volume_->place_of(ino);
  if (parent == root_ino && top_ != root_ino) refuse(ENOENT);
  return {parent == top_ ? root_ino : parent, std::move(name)};
}

struct statvfs MemoryFileSystem::space() { return volume_->space(); }

Ino MemoryFileSystem::make(Ino directory, const std::string& name, std::uint32_t mode,
                           const std::string& target) {
  return volume_->make(in_volume(directory), name, mode, target);
}

void MemoryFileSystem::link(Ino /*ino*/, Ino /*directory*/, const std::string& /*name*/) {
  refuse(EPERM);
}

void MemoryFileSystem::remove(Ino directory, const std::string& name, bool is_directory) {
  volume_->remove(in_volume(directory), name, is_directory);
}

void MemoryFileSystem::rename(Ino directory, const std::string& name, Ino new_directory,
                              const std::string& new_name, unsigned flags) {
  volume_->rename(in_volume(directory), name, in_volume(new_directory), new_name, flags);
}

void MemoryFileSystem::change(Ino ino, const Change& change, bool is_writer) {
  if (change.size && !is_writer) check_access(ino, W_OK);
  if (change.size) Handle(*this, in_volume(ino)).resize(*change.size);
  volume_->change(in_volume(ino), change);
}

std::unique_ptr<FileHandle> MemoryFileSystem::open(Ino ino, int flags) {
  auto file = std::make_unique<Handle>(*this, in_volume(ino));
  check_access(ino, access_needed_by(flags));
  if ((flags & O_TRUNC) != 0) file->resize(0);
  return file;
}

std::unique_ptr<FileHandle> MemoryFileSystem::create(Ino directory, const std::string& name,
                                                     int flags, std::uint32_t permissions) {
  const auto found = (flags & O_EXCL) == 0 ? volume_->find(in_volume(directory), name) : 0;
  if (found != 0) return open(found, flags);
  try {
    return std::make_unique<Handle>(*this, make(directory, name, S_IFREG | permissions, {}));
  } catch (const Error& error) {
    if (error.os_error() != EEXIST || (flags & O_EXCL) != 0) throw;
    return create(directory, name, flags, permissions);
  }
}

void MemoryFileSystem::sync_directory(Ino /*directory*/) { volume_->check_health(); }

void MemoryFileSystem::sync_tree(Ino /*ino*/) {
  const auto collected = open_files_.settle_below(volume_->directory());
  volume_->sync();
  value_or_throw(collected);
}

void MemoryFileSystem::close() { volume_->sync(); }

void MemoryFileSystem::open(std::uint64_t lock_owner, const FastPath::Factory& make) {
  volume_->open_fast_path(this, lock_owner, make);
}

void MemoryFileSystem::catch_up() { volume_->catch_up(); }

std::shared_ptr<void> MemoryFileSystem::suspend() { return volume_->suspend_fast_paths(); }

}  // namespace ferry::detail
