#include "fsapi/frontends/paths/shown_trees.hpp"

#include <fmt/core.h>

#include "actors/identity/keys.hpp"
#include "actors/recovery/incarnation.hpp"
#include "fsapi/vfs/path_walker.hpp"

namespace ferry::detail {
namespace {

/// An inode that was found this recently may be on its way to the kernel.
constexpr std::chrono::seconds time_to_reach_kernel{10};
constexpr std::size_t least_known_inodes = 1024;

enum class Use : bool { look, change };

}  // namespace

/// A ShownTree, and the tasks that have asked for its path.
class ShownTrees::Tree : public ShownTree {
 public:
  explicit Tree(ShownTree shown) : ShownTree(std::move(shown)) {}

  void add_user(const std::shared_ptr<Incarnation>& task) {
    const MutexLock lock(mutex_);
    is_for_app_ |= !task;
    // An incarnation that nothing else holds has no activation any more.
    std::erase_if(tasks_, [&](const auto& each) { return each == task || each.use_count() == 1; });
    if (task) tasks_.push_back(task);
  }

  /// Runs `step` on the file system, if the tree's users may still do that.
  template <class Step>
  auto run(Use use, const Step& step) try {
    begin(use);
    return step(*file_system);
  } catch (const Error& error) {
    if (error.code() == Errc::unreachable) note_failure();
    throw;
  }

  const std::uint64_t number = random_secret().low;

 private:
  [[nodiscard]] bool is_recorded_here(const Incarnation& task) const {
    return task.is_recorded() && task.actor().home == home;
  }

  void begin(Use use) {
    if (use == Use::change && !is_writable) throw granted_read_only();
    const MutexLock lock(mutex_);
    bool has_user = is_for_app_;
    for (const auto& task : tasks_) {
      if (task->is_over()) continue;
      if (is_recorded_here(*task) && task->is_cut_off())
        throw Error(Errc::unreachable, "its home is away", EIO);
      if (is_recorded_here(*task) && use == Use::change) task->note_write();
      has_user = true;
    }
    if (!has_user) throw Error(Errc::shut_down, "the actor no longer runs here", ESTALE);
  }

  void note_failure() {
    const MutexLock lock(mutex_);
    for (const auto& task : tasks_) {
      if (is_recorded_here(*task)) task->note_failure();
    }
  }

  Mutex mutex_;
  std::vector<std::shared_ptr<Incarnation>> tasks_ FERRY_GUARDED_BY(mutex_);
  bool is_for_app_ FERRY_GUARDED_BY(mutex_) = false;
};

class ShownTrees::Path final : public LocalPath {
 public:
  Path(std::shared_ptr<ShownTrees> trees, std::shared_ptr<Tree> tree, std::string name,
       std::filesystem::path path)
      : trees_(std::move(trees)),
        tree_(std::move(tree)),
        name_(std::move(name)),
        path_(std::move(path)) {}
  Path(const Path&) = delete;
  Path& operator=(const Path&) = delete;
  ~Path() override {
    const MutexLock lock(trees_->mutex_);
    trees_->by_name_.erase(name_);
  }

  std::filesystem::path use(const std::shared_ptr<Incarnation>& task) override {
    tree_->add_user(task);
    return path_;
  }

 private:
  std::shared_ptr<ShownTrees> trees_;
  std::shared_ptr<Tree> tree_;
  std::string name_;
  std::filesystem::path path_;
};

class ShownTrees::Handle final : public FileHandle {
 public:
  Handle(std::shared_ptr<Tree> tree, std::unique_ptr<FileHandle> file, Ino ino)
      : tree_(std::move(tree)), file_(std::move(file)), ino_(ino) {}

  [[nodiscard]] Ino ino() const override { return ino_; }
  std::size_t read(std::uint64_t offset, std::span<std::byte> buffer) override {
    return tree_->run(Use::look, [&](auto&) { return file_->read(offset, buffer); });
  }
  std::uint64_t write(std::optional<std::uint64_t> offset,
                      std::span<const std::byte> data) override {
    has_changed_ = true;
    return tree_->run(Use::change, [&](auto&) { return file_->write(offset, data); });
  }
  void allocate(int mode, Range range) override {
    tree_->run(Use::change, [&](auto&) { file_->allocate(mode, range); });
  }
  std::uint64_t seek(std::uint64_t offset, bool to_hole) override {
    return tree_->run(Use::look, [&](auto&) { return file_->seek(offset, to_hole); });
  }

  // No later call could tell a library of a failure, and its handler's caller expects the file to
  // be home. So unlike on a mount, a close waits for that.
  void flush(std::uint64_t lock_owner) override {
    file_->flush(lock_owner);
    if (auto* cached = file_->delegated(); cached != nullptr && has_changed_.exchange(false))
      tree_->run(Use::look, [&](auto&) { cached->write_back()(); });
  }
  void sync() override {
    tree_->run(Use::look, [&](auto&) { file_->sync(); });
  }
  void abandon() override { file_->abandon(); }

  bool try_lock(const FileLock& lock) override {
    if (lock.kind == FileLock::Kind::none) return file_->try_lock(lock);
    return tree_->run(Use::look, [&](auto&) { return file_->try_lock(lock); });
  }
  FileLock test_lock(const FileLock& lock) override {
    return tree_->run(Use::look, [&](auto&) { return file_->test_lock(lock); });
  }
  SessionFuture open_session(const SessionOptions& /*options*/) override { refuse(EOPNOTSUPP); }
  WalIndexHandle* wal_index() override { return file_->wal_index(); }

  void note_change() { has_changed_ = true; }

 private:
  const std::shared_ptr<Tree> tree_;
  const std::unique_ptr<FileHandle> file_;
  const Ino ino_;
  std::atomic<bool> has_changed_ = false;
};

std::unique_ptr<LocalPath> ShownTrees::show(ShownTree tree,
                                            const std::filesystem::path& mount_point,
                                            const std::string& name) {
  auto shown = std::make_shared<Tree>(std::move(tree));
  const auto directory = fmt::format("{:016x}", shown->number);
  const auto path = name.empty() ? mount_point / directory : mount_point / directory / name;
  const MutexLock lock(mutex_);
  by_name_[directory] = shown;
  return std::make_unique<Path>(shared_from_this(), std::move(shown), directory, path);
}

void ShownTrees::observe(Observer* observer) {
  const MutexLock lock(mutex_);
  observer_ = observer;
}

ShownTrees::Inner ShownTrees::inner(Ino ino) {
  if (ino == root_ino) refuse(EACCES);
  const MutexLock lock(mutex_);
  const auto found = known_.find(ino);
  auto tree = found != known_.end() ? found->second.tree.lock() : nullptr;
  if (!tree) refuse(ESTALE);
  return {std::move(tree), found->second.ino};
}

Ino ShownTrees::outer(const std::shared_ptr<Tree>& tree, Ino ino) {
  const MutexLock lock(mutex_);
  if (known_.size() >= forget_at_) forget_unused();
  auto& number = outer_[{tree->number, ino}];
  if (number == 0) number = ++last_ino_;
  known_[number] = {tree, tree->number, ino, Clock::now()};
  return number;
}

void ShownTrees::forget_unused() {
  const auto old = Clock::now() - time_to_reach_kernel;
  std::erase_if(known_, [&](const auto& entry) FERRY_REQUIRES(mutex_) {
    const auto& [number, known] = entry;
    const bool is_unused = known.tree.expired() || (known.found_at < old && observer_ != nullptr &&
                                                    !observer_->uses(number));
    if (is_unused) outer_.erase({known.tree_number, known.ino});
    return is_unused;
  });
  forget_at_ = least_known_inodes + 2 * known_.size();
}

FileSystem::Found ShownTrees::find(Ino directory, const std::string& name) {
  if (directory == root_ino) {
    MutexLock lock(mutex_);
    const auto tree = by_name_.contains(name) ? by_name_.at(name).lock() : nullptr;
    lock.unlock();
    return tree ? Found{outer(tree, tree->root), {}, S_IFDIR} : Found();
  }
  const auto in = inner(directory);
  const auto found = in.tree->run(Use::look, [&](auto& files) { return files.find(in.ino, name); });
  return {found.ino != 0 ? outer(in.tree, found.ino) : 0, {}, found.type};
}

FileSystem::Seen ShownTrees::status(Ino ino) {
  Seen seen;
  if (ino == root_ino) {
    seen.status.st_mode = S_IFDIR | S_IXUSR;
    seen.status.st_nlink = 1;
  } else {
    const auto of = inner(ino);
    seen.status = of.tree->run(Use::look, [&](auto& files) { return files.status(of.ino); }).status;
    if (!of.tree->is_writable && !S_ISLNK(seen.status.st_mode)) seen.status.st_mode &= ~0222U;
  }
  // All trees have one device number, so their own inode numbers could clash.
  seen.status.st_ino = ino;
  return seen;
}

std::vector<FileSystem::Entry> ShownTrees::list(Ino directory) {
  const auto of = inner(directory);
  return of.tree->run(Use::look, [&](auto& files) { return files.list(of.ino); });
}

// The kernel would follow any target on this machine, with the rights of the process.
std::string ShownTrees::read_link(Ino ino) {
  const auto link = inner(ino);
  return link.tree->run(Use::look, [&](FileSystem& files) {
    const auto [directory, name] = files.place_of(link.ino);
    const auto walked = as_result(
        [&] { return walk_from(files, {.root = link.tree->root, .start = directory}, name); });
    if (walked && walked->exit) throw outside_the_grant();
    return files.read_link(link.ino);
  });
}

void ShownTrees::check_access(Ino ino, int wanted) {
  if (ino == root_ino && (wanted & (R_OK | W_OK)) == 0) return;
  const auto of = inner(ino);
  if ((wanted & W_OK) != 0 && !of.tree->is_writable) throw granted_read_only();
  of.tree->run(Use::look, [&](auto& files) { files.check_access(of.ino, wanted); });
}

// The kernel asks the root of a mount, so no tree's disk can be told.
struct statvfs ShownTrees::space() {
  struct statvfs space{};
  space.f_bsize = space.f_frsize = 4096;
  space.f_namemax = NAME_MAX;
  return space;
}

Ino ShownTrees::make(Ino directory, const std::string& name, std::uint32_t mode,
                     const std::string& target) {
  const auto in = inner(directory);
  return outer(in.tree, in.tree->run(Use::change, [&](auto& files) {
    return files.make(in.ino, name, mode, target);
  }));
}

void ShownTrees::link(Ino ino, Ino directory, const std::string& name) {
  const auto file = inner(ino);
  const auto in = inner(directory);
  if (file.tree != in.tree) refuse(EXDEV);
  in.tree->run(Use::change, [&](auto& files) { files.link(file.ino, in.ino, name); });
}

void ShownTrees::remove(Ino directory, const std::string& name, bool is_directory) {
  const auto in = inner(directory);
  in.tree->run(Use::change, [&](auto& files) { files.remove(in.ino, name, is_directory); });
}

void ShownTrees::rename(Ino directory, const std::string& name, Ino new_directory,
                        const std::string& new_name, unsigned flags) {
  const auto from = inner(directory);
  const auto to = inner(new_directory);
  if (from.tree != to.tree) refuse(EXDEV);
  to.tree->run(Use::change,
               [&](auto& files) { files.rename(from.ino, name, to.ino, new_name, flags); });
}

void ShownTrees::change(Ino ino, const Change& change, bool is_writer) {
  const auto of = inner(ino);
  of.tree->run(Use::change, [&](auto& files) { files.change(of.ino, change, is_writer); });
}

std::unique_ptr<FileHandle> ShownTrees::wrap(const std::shared_ptr<Tree>& tree,
                                             std::unique_ptr<FileHandle> file,
                                             const std::string& name, int flags) {
  const auto ino = outer(tree, file->ino());
  if (WalIndexes::is_index_name(name))
    file = wal_indexes_->wrap(std::move(file), tree->file_system, WalIndexes::Mapping::kernel);
  auto handle = std::make_unique<Handle>(tree, std::move(file), ino);
  if ((flags & O_ACCMODE) != O_RDONLY || (flags & O_CREAT) != 0) handle->note_change();
  return handle;
}

std::unique_ptr<FileHandle> ShownTrees::open(Ino ino, int flags) {
  const auto of = inner(ino);
  const bool changes = (flags & O_ACCMODE) != O_RDONLY || (flags & O_TRUNC) != 0;
  return of.tree->run(changes ? Use::change : Use::look, [&](FileSystem& files) {
    const auto name = as_result([&] { return files.place_of(of.ino).second; });
    return wrap(of.tree, files.open(of.ino, flags), name.value_or(""), flags);
  });
}

std::unique_ptr<FileHandle> ShownTrees::create(Ino directory, const std::string& name, int flags,
                                               std::uint32_t permissions) {
  const auto in = inner(directory);
  return in.tree->run(Use::change, [&](FileSystem& files) {
    return wrap(in.tree, files.create(in.ino, name, flags, permissions), name, flags | O_CREAT);
  });
}

void ShownTrees::sync_directory(Ino directory) {
  const auto of = inner(directory);
  of.tree->run(Use::look, [&](auto& files) { files.sync_directory(of.ino); });
}

// FUSE asks for none of these three.
std::vector<FileSystem::EntryWithStatus> ShownTrees::list_with_status(Ino /*directory*/) {
  refuse(EOPNOTSUPP);
}
std::pair<Ino, std::string> ShownTrees::place_of(Ino /*ino*/) { refuse(EOPNOTSUPP); }
void ShownTrees::sync_tree(Ino /*ino*/) { refuse(EOPNOTSUPP); }

}  // namespace ferry::detail
