#pragma once

#include <filesystem>

#include "ferry/directory.hpp"
#include "fsapi/vfs/file_system.hpp"
#include "fsapi/vfs/local_path.hpp"

namespace ferry::detail {

class OfflineLog;

/// What a ferry::Directory is: a file system, a root in it, and an access mode. It is a
/// LocalSubtree on the directory's home, and a PeerSubtree elsewhere. Any thread may call it.
/// Failures throw.
class Subtree {
 public:
  struct Root {
    std::shared_ptr<FileSystem> file_system;
    Ino ino = root_ino;
  };
  using OnWarning = std::function<void(const Error&)>;

  Subtree(std::shared_ptr<Runtime> runtime, Access access)
      : runtime_(std::move(runtime)), access_(access) {}
  Subtree(const Subtree&) = delete;
  Subtree& operator=(const Subtree&) = delete;
  virtual ~Subtree() = default;

  [[nodiscard]] Runtime& runtime() const { return *runtime_; }
  /// The directory's home may allow less than this.
  [[nodiscard]] Access access() const { return access_; }
  /// For the files that are opened through it, unless their opener chooses.
  [[nodiscard]] virtual Consistency consistency() const { return {}; }

  virtual Root root() = 0;
  /// Tells it that an inode has gone stale, which may have been the root.
  virtual void notice_stale_inode() {}
  /// Tells it that its home could not be reached. Returns whether root() now has another way.
  virtual bool notice_lost_home() { return false; }
  /// For another node's directory that is not in use yet: gives its cache a log. `name` is its URL.
  /// With `can_work_offline`, a call does not wait long for a silent home.
  virtual void log_to(const std::shared_ptr<OfflineLog>& /*log*/, const std::string& /*name*/,
                      bool /*can_work_offline*/) {}

  /// The grant by which it travels, and the `ferry.directory` actor on its home.
  virtual ServedGrant grant() = 0;
  /// The subtree of `directory`, which `path` leads to in `from`.
  virtual std::shared_ptr<Subtree> below(const Root& from, Ino directory, const std::string& path,
                                         Access access) = 0;

  /// Has the directory's home start a server for one cache.
  virtual ServedGrant connect() = 0;
  /// For a mount or a program: a file system of its own, whose root is this directory. Null unless
  /// this is a store or memory volume of this node: use a cache of connect() then. `on_warning`
  /// hears of changes that have to wait at its close, and must not call the file system.
  virtual std::shared_ptr<FileSystem> open_for_programs(const OnWarning& /*on_warning*/) {
    return nullptr;
  }
  /// The directory of this node's disk that holds its files, if there is one.
  [[nodiscard]] virtual std::optional<std::filesystem::path> path_on_disk() const {
    return std::nullopt;
  }

  [[nodiscard]] LazyLocalPath& local_path() { return local_path_; }

 private:
  std::shared_ptr<Runtime> runtime_;
  Access access_;
  LazyLocalPath local_path_;
};

}  // namespace ferry::detail
