#include <cerrno>

#include "fsapi/backends/memory/memory_volume.hpp"
#include "fsapi/service/file_service.hpp"
#include "fsapi/vfs/change_notices.hpp"

namespace ferry::detail {
namespace {

constexpr auto anyone = MemoryFs::By::anyone;
/// Long enough to count as granted, and too short for the kernel to be allowed to cache.
constexpr std::chrono::milliseconds status_time{15};

class MemoryTree final : public FileSystem, private Lanes {
 public:
  MemoryTree(Runtime& runtime, std::shared_ptr<MemoryFs> fs, Ino top)
      : runtime_(runtime.shared_from_this()), fs_(std::move(fs)), top_(top) {}

  void observe(Observer* observer) override { notices_.observe(observer); }
  Lanes* lanes() override { return this; }

  Found find(Ino directory, const std::string& name) override {
    return {fs_->find(own(directory), name), Clock::now()};
  }
  Seen status(Ino ino) override {
    const auto seen = settled(*runtime_, *fs_, own(ino));
    notices_.notice(ino, seen.generation);
    return {seen.status, Clock::now() + status_time};
  }
  std::vector<Entry> list(Ino directory) override { return fs_->list(own(directory)); }
  std::string read_link(Ino ino) override { return fs_->read_link(own(ino)); }
  void check_access(Ino ino, int wanted) override { fs_->check_access(own(ino), wanted); }
  struct statvfs space() override { return fs_->space(); }

  std::pair<Ino, std::string> place_of(Ino ino) override {
    if (ino == root_ino) return {root_ino, ""};
    auto [parent, name] = fs_->place_of(ino);
    if (parent == root_ino && top_ != root_ino) refuse(ENOENT);
    return {parent == top_ ? root_ino : parent, std::move(name)};
  }

  Ino make(Ino directory, const std::string& name, std::uint32_t mode,
           const std::string& target) override {
    return fs_->make(own(directory), name, mode, target);
  }
  void link(Ino /*ino*/, Ino /*directory*/, const std::string& /*name*/) override { refuse(EPERM); }
  void remove(Ino directory, const std::string& name, bool is_directory) override {
    fs_->remove(own(directory), name, is_directory);
  }
  void rename(Ino directory, const std::string& name, Ino new_directory,
              const std::string& new_name, unsigned flags) override {
    fs_->rename(own(directory), name, own(new_directory), new_name, flags);
  }

  void change(Ino ino, const Change& change, bool is_writer) override {
    if (change.size && !is_writer) check_access(ino, W_OK);
    if (change.size) File(*this, own(ino)).resize(*change.size);
    fs_->change(own(ino), change);
  }

  std::unique_ptr<FileHandle> open(Ino ino, int flags) override {
    const int mode = flags & O_ACCMODE;
    const bool empties = (flags & O_TRUNC) != 0;
    auto file = std::make_unique<File>(*this, own(ino));
    check_access(ino, (mode != O_WRONLY ? R_OK : 0) | (mode != O_RDONLY || empties ? W_OK : 0));
    if (empties) file->resize(0);
    return file;
  }

  std::unique_ptr<FileHandle> create(Ino directory, const std::string& name, int flags,
                                     std::uint32_t permissions) override {
    const auto found = (flags & O_EXCL) == 0 ? fs_->find(own(directory), name) : 0;
    if (found != 0) return open(found, flags);
    try {
      return std::make_unique<File>(*this, make(directory, name, S_IFREG | permissions, {}));
    } catch (const Error& error) {
      if (error.os_error() != EEXIST || (flags & O_EXCL) != 0) throw;
      return create(directory, name, flags, permissions);
    }
  }

  std::string get_xattr(Ino /*ino*/, const std::string& /*name*/) override { refuse(ENOTSUP); }
  std::string list_xattrs(Ino /*ino*/) override { return {}; }
  void set_xattr(Ino /*ino*/, const std::string& /*name*/,
                 const std::optional<std::string>& /*value*/, int /*flags*/) override {
    refuse(ENOTSUP);
  }

  void sync_directory(Ino /*directory*/) override { fs_->check_health(); }
  void close() override { fs_->sync(); }

 private:
  /// It goes straight to memory, unless tasks have the file: then it is one more session.
  class File final : public FileHandle {
   public:
    File(MemoryTree& tree, Ino ino) : tree_(tree), fs_(*tree.fs_), node_(fs_.open(ino, anyone)) {}
    File(const File&) = delete;
    File& operator=(const File&) = delete;
    ~File() override { fs_.close(*node_, anyone); }

    [[nodiscard]] Ino ino() const override { return node_->ino; }

    std::size_t read(std::uint64_t offset, std::span<std::byte> buffer) override {
      const auto count =
          fs_.read(*node_, offset, {reinterpret_cast<char*>(buffer.data()), buffer.size()}, anyone);
      return count ? *count : session().read_at(offset, buffer);
    }

    std::uint64_t write(std::optional<std::uint64_t> offset,
                        std::span<const std::byte> data) override {
      auto at = fs_.write(node_, offset, {reinterpret_cast<const char*>(data.data()), data.size()},
                          anyone);
      if (!at && offset) session().write_at(*(at = offset), data);
      tree_.notices_.count_own_change(ino());
      return at ? *at : session().append(data).begin;
    }

    void resize(std::uint64_t size) {
      if (!fs_.resize(node_, size, anyone)) session().truncate(size);
    }

    void allocate(int mode, Range range) override {
      if (mode != 0 && mode != FALLOC_FL_KEEP_SIZE) refuse(EOPNOTSUPP);
      if (mode == 0 && range.end > size()) resize(range.end);
    }

    std::uint64_t seek(std::uint64_t offset, bool to_hole) override {
      if (offset >= size()) refuse(ENXIO);
      return to_hole ? size() : offset;
    }

    void flush(std::uint64_t lock_owner) override { fs_.end_locks(node_, &tree_, lock_owner); }
    void sync() override { fs_.check_health(); }
    bool try_lock(const FileLock& lock) override { return fs_.try_lock(node_, &tree_, lock); }
    FileLock test_lock(const FileLock& lock) override {
      return fs_.test_lock(*node_, &tree_, lock);
    }

   private:
    std::uint64_t size() { return static_cast<std::uint64_t>(tree_.status(ino()).status.st_size); }
    Session session() {
      return {*tree_.runtime_,
              grant_memory_file(*tree_.runtime_, tree_.fs_, ino(), O_RDWR, "a file in memory")};
    }

    MemoryTree& tree_;
    MemoryFs& fs_;
    NodePtr node_;
  };

  void open(std::uint64_t lock_owner,
            const std::function<std::shared_ptr<Lane>(const Terms&)>& make) override {
    fs_->open_lane(this, lock_owner, make);
  }
  void catch_up() override { fs_->catch_up(); }
  std::shared_ptr<void> hold() override { return fs_->hold(); }

  [[nodiscard]] Ino own(Ino ino) const { return ino == root_ino ? top_ : ino; }

  std::shared_ptr<Runtime> runtime_;
  std::shared_ptr<MemoryFs> fs_;
  Ino top_;
  ChangeNotices notices_;
};

}  // namespace

std::shared_ptr<FileSystem> open_memory_tree(Runtime& runtime, std::shared_ptr<MemoryFs> fs,
                                             Ino top) {
  return std::make_shared<MemoryTree>(runtime, std::move(fs), top);
}

}  // namespace ferry::detail
