#include "fsapi/frontends/paths/single_file.hpp"

#include "actors/runtime/runtime.hpp"
#include "fsapi/session/session.hpp"
#include "fsapi/vfs/file_locks.hpp"

namespace ferry::detail {
namespace {

using Kind = FileLock::Kind;

constexpr Ino file_ino = root_ino + 1;
/// The time and the permissions come from the file's home, and are asked for no more often.
constexpr std::chrono::seconds attribute_lifetime{1};

[[noreturn]] void refuse_names() {
  throw Error(Errc::denied, "only the file was granted, and not its directory", EACCES);
}

class SingleFile final : public FileSystem {
 public:
  SingleFile(Runtime& runtime, SessionImage image, std::string name)
      : runtime_(runtime.shared_from_this()), image_(std::move(image)), name_(std::move(name)) {}

  /// It is made on a thread of the mount, so it belongs to no task, and no rollback undoes its
  /// writes.
  Session& session() {
    std::call_once(session_made_, [&] {
      session_.emplace(*runtime_, image_);
      lock_session_.emplace(*runtime_, image_);
    });
    return *session_;
  }

  /// Waits until the file's home has the writes, or throws.
  void store_writes() { session().close(); }

  // The grant is one owner to the file's home. Its lock is what all owners here hold together.
  bool try_lock(const FileLock& lock) {
    const MutexLock guard(locks_mutex_);
    if (locks_.test(this, lock).kind != Kind::none) return false;
    auto wanted = locks_;
    wanted.take(this, lock);
    if (!take_at_home(locks_, wanted, lock.is_flock)) return false;
    locks_ = std::move(wanted);
    return true;
  }

  // A session cannot ask who has a lock, so this takes the lock for a moment.
  FileLock test_lock(FileLock lock) {
    const MutexLock guard(locks_mutex_);
    if (const auto other = locks_.test(this, lock); other.kind != Kind::none) return other;
    if (image_.access_mode != O_RDWR)
      lock.kind = image_.access_mode == O_RDONLY ? Kind::shared : Kind::exclusive;
    auto wanted = locks_;
    lock.owner = ~lock.owner;
    if (!wanted.take(this, lock)) return {};
    if (!take_at_home(locks_, wanted, false)) return {Kind::exclusive, 0, false, lock.range};
    take_at_home(wanted, locks_, false);
    return {};
  }

  void observe(Observer* /*observer*/) override {}

  Found find(Ino /*directory*/, const std::string& name) override {
    return name == name_ ? Found{file_ino, {}, S_IFREG} : Found();
  }

  Seen status(Ino ino) override {
    Seen seen;
    auto& status = seen.status;
    status.st_nlink = 1;
    status.st_mode = S_IFDIR | S_IRUSR | S_IXUSR;
    if (ino == root_ino) return seen;
    const auto size = session().size();
    const MutexLock lock(attributes_mutex_);
    if (Clock::now() >= attributes_until_) {
      attributes_ = session().attributes();
      attributes_until_ = Clock::now() + attribute_lifetime;
    }
    status.st_mode = S_IFREG | attributes_.permissions;
    status.st_size = static_cast<off_t>(size);
    status.st_blocks = (status.st_size + 511) / 512;
    status.st_mtim = {static_cast<time_t>(attributes_.modified.count()),
                      static_cast<long>(attributes_.modified_fraction.count())};
    status.st_atim = status.st_ctim = status.st_mtim;
    return seen;
  }

  std::vector<Entry> list(Ino /*directory*/) override {
    return {{".", root_ino, S_IFDIR}, {"..", root_ino, S_IFDIR}, {name_, file_ino, S_IFREG}};
  }
  std::vector<EntryWithStatus> list_with_status(Ino /*directory*/) override {
    return {{name_, file_ino, status(file_ino).status}};
  }
  std::string read_link(Ino /*ino*/) override { refuse(EINVAL); }

  void check_access(Ino ino, int wanted) override {
    const int mode = ino == root_ino ? O_RDONLY : image_.access_mode;
    if (((wanted & R_OK) != 0 && mode == O_WRONLY) || ((wanted & W_OK) != 0 && mode == O_RDONLY))
      refuse(EACCES);
  }

  std::pair<Ino, std::string> place_of(Ino /*ino*/) override { return {root_ino, name_}; }
  struct statvfs space() override { return {}; }

  Ino make(Ino /*directory*/, const std::string& /*name*/, std::uint32_t /*mode*/,
           const std::string& /*target*/) override {
    refuse_names();
  }
  void link(Ino /*ino*/, Ino /*directory*/, const std::string& /*name*/) override {
    refuse_names();
  }
  void remove(Ino /*directory*/, const std::string& /*name*/, bool /*is_directory*/) override {
    refuse_names();
  }
  void rename(Ino /*directory*/, const std::string& /*name*/, Ino /*new_directory*/,
              const std::string& /*new_name*/, unsigned /*flags*/) override {
    refuse_names();
  }
  std::unique_ptr<FileHandle> create(Ino /*directory*/, const std::string& /*name*/, int /*flags*/,
                                     std::uint32_t /*permissions*/) override {
    refuse_names();
  }

  // A truncation comes with a new time, which the home sets by itself.
  void change(Ino ino, const Change& change, bool /*is_writer*/) override {
    if (ino == root_ino || !change.size) refuse(EPERM);
    session().truncate(*change.size);
  }

  std::unique_ptr<FileHandle> open(Ino ino, int flags) override;
  void sync_directory(Ino /*directory*/) override {}
  void sync_tree(Ino /*ino*/) override { session().sync(); }
  void close() override {}

 private:
  /// Changes the grant's locks from what `from` holds to what `to` holds. One change of one owner
  /// makes at most one range stronger, so a refusal leaves all as it was.
  bool take_at_home(const FileLocks& from, const FileLocks& to, bool is_flock) {
    const auto exclusive = to.held_exclusively(is_flock);
    const auto shared = to.held(is_flock) - exclusive;
    const auto was_exclusive = from.held_exclusively(is_flock);
    const auto was_held = from.held(is_flock);
    const std::array<std::pair<Kind, RangeSet>, 3> changes{
        {{Kind::exclusive, exclusive - was_exclusive},
         {Kind::shared, shared - (was_held - was_exclusive)},
         {Kind::none, was_held - to.held(is_flock)}}};
    std::vector<FileLock> steps;
    for (const auto& [kind, ranges] : changes) {
      for (const auto& range : ranges.inside()) steps.push_back({kind, 0, is_flock, range});
    }
    if (steps.empty()) return true;
    store_writes();
    for (auto step = steps.begin(); step != steps.end(); ++step) {
      if (lock_session_->try_lock(*step)) continue;
      for (auto done = steps.begin(); done != step; ++done) undo(*done, was_held);
      return false;
    }
    return true;
  }

  void undo(FileLock taken, const RangeSet& was_held) {
    const auto range = taken.range;
    for (const auto& part : was_held.outside(range))
      lock_session_->try_lock({Kind::none, 0, taken.is_flock, part});
    for (const auto& part : was_held.inside(range))
      lock_session_->try_lock({Kind::shared, 0, taken.is_flock, part});
  }

  const std::shared_ptr<Runtime> runtime_;
  const SessionImage image_;
  const std::string name_;
  std::once_flag session_made_;
  std::optional<Session> session_;
  /// Another session, because closing one that has locked ends all locks of its grant.
  std::optional<Session> lock_session_;
  Mutex attributes_mutex_;
  Attributes attributes_ FERRY_GUARDED_BY(attributes_mutex_);
  Time attributes_until_ FERRY_GUARDED_BY(attributes_mutex_);
  Mutex locks_mutex_;
  FileLocks locks_ FERRY_GUARDED_BY(locks_mutex_);
};

class SingleFileHandle final : public FileHandle {
 public:
  explicit SingleFileHandle(SingleFile& file) : file_(file) {}

  [[nodiscard]] Ino ino() const override { return file_ino; }
  std::size_t read(std::uint64_t offset, std::span<std::byte> buffer) override {
    return file_.session().read_at(offset, buffer);
  }
  std::uint64_t write(std::optional<std::uint64_t> offset,
                      std::span<const std::byte> data) override {
    if (!offset) return file_.session().append(data).begin;
    file_.session().write_at(*offset, data);
    return *offset;
  }
  void allocate(int /*mode*/, Range /*range*/) override { refuse(EOPNOTSUPP); }
  // It shows no holes.
  std::uint64_t seek(std::uint64_t offset, bool to_hole) override {
    const auto size = file_.session().size();
    if (offset >= size) refuse(ENXIO);
    return to_hole ? size : offset;
  }
  void flush(std::uint64_t lock_owner) override {
    const auto stored = as_result([&] { file_.store_writes(); });
    file_.try_lock({.owner = lock_owner});
    value_or_throw(stored);
  }
  void sync() override { file_.session().sync(); }
  bool try_lock(const FileLock& lock) override { return file_.try_lock(lock); }
  FileLock test_lock(const FileLock& lock) override { return file_.test_lock(lock); }
  SessionFuture open_session(const SessionOptions& /*options*/) override { refuse(EOPNOTSUPP); }

 private:
  SingleFile& file_;
};

std::unique_ptr<FileHandle> SingleFile::open(Ino ino, int flags) {
  const int mode = flags & O_ACCMODE;
  check_access(ino, (mode != O_WRONLY ? R_OK : 0) | (mode != O_RDONLY ? W_OK : 0));
  if ((flags & O_TRUNC) != 0) session().truncate(0);
  return std::make_unique<SingleFileHandle>(*this);
}

}  // namespace

std::shared_ptr<FileSystem> single_file_system(Runtime& runtime, SessionImage image,
                                               std::string name) {
  return std::make_shared<SingleFile>(runtime, std::move(image), std::move(name));
}

}  // namespace ferry::detail
