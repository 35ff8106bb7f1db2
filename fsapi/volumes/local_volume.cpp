#include "fsapi/volumes/local_volume.hpp"

#include <dirent.h>
#include <fmt/core.h>
#include <linux/openat2.h>
#include <sys/syscall.h>

#include <cerrno>
#include <cstdio>
#include <shared_mutex>

#include "fsapi/files/file_service.hpp"
#include "fsapi/volumes/peer_volume.hpp"

namespace ferry::detail {
namespace {

/// openat2 asks to be tried again when a rename elsewhere might have misled its check of "..".
constexpr int most_attempts = 64;

/// No other node may make a set-user-id file here.
constexpr std::uint32_t plain_permissions = 0777;

/// Changes of names share it, as each is atomic by itself. A listing takes many system calls, and
/// holds it alone. It is one for all volumes, because they can overlap.
std::shared_mutex names_mutex;

void check(int status, const std::string& action) {
  if (status != 0) throw Error::from_errno(errno, action);
}

class LocalVolume final : public Volume, public std::enable_shared_from_this<LocalVolume> {
 public:
  LocalVolume(Runtime& runtime, Descriptor root, std::filesystem::path name, Access access,
              const Consistency& consistency)
      : runtime_(runtime.shared_from_this()),
        root_(std::move(root)),
        name_(std::move(name)),
        access_(access),
        consistency_(consistency) {}

  Runtime& runtime() const override { return *runtime_; }

  VolumeImage image() override { return image({}, {}); }

  VolumeImage image(const Secret& old_grant, const Secret& old_server) {
    const std::lock_guard lock(mutex_);
    if (auto grant = grant_.lock()) return {std::move(grant), server_};
    auto image = serve_volume(shared_from_this(), name_, old_grant, old_server);
    grant_ = image.grant;
    server_ = image.server;
    return image;
  }

  std::optional<SavedVolume> save() const override {
    return SavedVolume{Whereabouts::of(root_.get()), name_, access_, consistency_.policy,
                       consistency_.relaxation};
  }

  SessionImage open(const std::string& path, int flags, std::uint32_t permissions,
                    const Consistency& consistency) override {
    check_open_flags(flags, path);
    const auto action = "cannot open " + path;
    const bool creates = (flags & O_CREAT) != 0;
    if (creates || (flags & O_ACCMODE) != O_RDONLY) check_writable(action);
    auto changing = creates ? std::shared_lock(names_mutex) : std::shared_lock<std::shared_mutex>();
    auto file = resolve(path, system_open_flags(flags), action,
                        creates ? permissions & plain_permissions : 0);
    changing = {};
    return FileService::of(*runtime_).grant(std::move(file), flags, path,
                                            or_else(consistency, consistency_));
  }

  std::shared_ptr<Volume> subdirectory(const std::string& path, Access access) override {
    return std::make_shared<LocalVolume>(*runtime_,
                                         resolve(path, O_PATH | O_DIRECTORY, "cannot open " + path),
                                         name_ / path, std::min(access, access_), consistency_);
  }

  std::vector<Listed> list(const std::string& path) override {
    const auto action = "cannot list " + path;
    const auto directory = resolve(path, O_RDONLY | O_DIRECTORY, action);
    std::vector<Listed> entries;
    for (auto& [name, settle] : snapshot_of(directory, action)) {
      entries.push_back({std::move(name), settle()});
    }
    std::ranges::sort(entries, {}, &Listed::name);
    return entries;
  }

  Attributes stat(const std::string& path) override {
    const auto action = "cannot stat " + path;
    struct stat status{};
    const auto file = resolve(path, O_PATH, action);
    check(::fstat(file.get(), &status), action);
    return FileService::of(*runtime_).settler_of(status)();
  }

  void make_directory(const std::string& path, std::uint32_t permissions) override {
    const auto action = "cannot make directory " + path;
    const auto [parent, leaf] = entry_to_change(path, action);
    const std::shared_lock changing(names_mutex);
    check(::mkdirat(parent.get(), leaf.c_str(), permissions & plain_permissions), action);
  }

  void remove(const std::string& path) override {
    const auto action = "cannot remove " + path;
    const auto [parent, leaf] = entry_to_change(path, action);
    FileService::of(*runtime_).keep_if_remembered(parent, leaf);
    const std::shared_lock changing(names_mutex);
    const int status = ::unlinkat(parent.get(), leaf.c_str(), 0);
    const bool is_directory = status != 0 && errno == EISDIR;
    check(is_directory ? ::unlinkat(parent.get(), leaf.c_str(), AT_REMOVEDIR) : status, action);
  }

  void rename(const std::string& from, const std::string& to, IfExists if_exists) override {
    const auto action = fmt::format("cannot rename {} to {}", from, to);
    const auto [old_parent, old_leaf] = entry_to_change(from, action);
    const auto [new_parent, new_leaf] = entry_to_change(to, action);
    FileService::of(*runtime_).keep_if_remembered(old_parent, old_leaf);
    FileService::of(*runtime_).keep_if_remembered(new_parent, new_leaf);
    const std::shared_lock changing(names_mutex);
    const unsigned flags = if_exists == IfExists::fail ? RENAME_NOREPLACE : 0;
    const int status =
        ::renameat2(old_parent.get(), old_leaf.c_str(), new_parent.get(), new_leaf.c_str(), flags);
    if (status == 0 || errno != EINVAL || flags == 0) return check(status, action);
    // NFS and some FUSE file systems lack the flag, but a link never replaces either.
    if (::linkat(old_parent.get(), old_leaf.c_str(), new_parent.get(), new_leaf.c_str(), 0) != 0) {
      throw Error::from_errno(errno == EEXIST ? EEXIST : EINVAL, action);
    }
    check(::unlinkat(old_parent.get(), old_leaf.c_str(), 0), action);
  }

  void sync(const std::string& path) override {
    const auto action = "cannot sync " + path;
    check(::fsync(resolve(path, O_RDONLY | O_DIRECTORY, action).get()), action);
  }

  void sync_tree(const std::string& path) override {
    const auto action = "cannot sync " + path;
    const auto top = resolve(path, O_RDONLY | O_NONBLOCK | O_NOCTTY, action);
    std::error_code ignored;
    const auto settled = FileService::of(*runtime_).settle_below(
        std::filesystem::read_symlink(top.proc_path(), ignored));
    // Files that are already closed, and the names of all, are only in the kernel's hands.
    check(::syncfs(top.get()), action);
    value_or_throw(settled);
  }

 private:
  Descriptor resolve(const std::string& path, int flags, const std::string& action,
                     std::uint32_t permissions = 0) const {
    if (path.find('\0') != std::string::npos) throw Error::from_errno(EINVAL, action);
    open_how how{static_cast<std::uint64_t>(flags | O_CLOEXEC), permissions,
                 RESOLVE_BENEATH | RESOLVE_NO_MAGICLINKS};
    for (int attempt = 0; attempt < most_attempts; ++attempt) {
      const auto opened = ::syscall(SYS_openat2, root_.get(), path.c_str(), &how, sizeof how);
      if (opened >= 0) return Descriptor(static_cast<int>(opened));
      if (errno != EAGAIN && errno != EINTR) break;
    }
    if (errno == EXDEV) {
      throw Error(Errc::denied, action + ": it is outside the directory that was granted", EACCES);
    }
    if (errno == ENOSYS) throw Error(Errc::io, action + ": that needs Linux 5.6 or later", ENOSYS);
    throw Error::from_errno(errno, action);
  }

  /// The directory that holds `path`, and its last name, which is a plain one.
  std::pair<Descriptor, std::string> entry_to_change(std::string path,
                                                     const std::string& action) const {
    check_writable(action);
    while (path.size() > 1 && path.ends_with('/')) path.pop_back();
    const auto start = path.rfind('/') + 1;
    auto leaf = path.substr(start);
    if (leaf.empty() || leaf == "." || leaf == ".." || leaf.find('\0') != std::string::npos) {
      resolve(path, O_PATH, action);
      throw Error::from_errno(EINVAL, action);
    }
    return {resolve(start == 0 ? "." : path.substr(0, start), O_PATH | O_DIRECTORY, action),
            std::move(leaf)};
  }

  void check_writable(const std::string& action) const {
    if (access_ == Access::read_write) return;
    throw Error(Errc::denied, action + ": the directory was granted read-only", EROFS);
  }

  using Entries = std::vector<std::pair<std::string, std::function<Attributes()>>>;

  Entries snapshot_of(const Descriptor& directory, const std::string& action) const {
    Entries entries;
    const std::lock_guard listing(names_mutex);
    for (auto& name : names_in(directory, action)) {
      struct stat status{};
      if (::fstatat(directory.get(), name.c_str(), &status, AT_SYMLINK_NOFOLLOW) == 0) {
        entries.emplace_back(std::move(name), FileService::of(*runtime_).settler_of(status));
      } else if (errno != ENOENT) {
        throw Error::from_errno(errno, action);
      }
    }
    return entries;
  }

  static std::vector<std::string> names_in(const Descriptor& directory, const std::string& action) {
    std::vector<std::string> names;
    alignas(dirent64) std::array<char, 32 * limits::kib> buffer{};
    while (const auto size = ::getdents64(directory.get(), buffer.data(), buffer.size())) {
      if (size < 0) throw Error::from_errno(errno, action);
      for (ssize_t position = 0; position < size;) {
        const auto* entry = reinterpret_cast<const dirent64*>(buffer.data() + position);
        position += entry->d_reclen;
        const std::string_view name = entry->d_name;
        if (name != "." && name != "..") names.emplace_back(name);
      }
      if (names.size() > limits::directory_entries) {
        throw Error(Errc::limit,
                    fmt::format("{}: it has over {} entries", action, limits::directory_entries));
      }
    }
    return names;
  }

  std::shared_ptr<Runtime> runtime_;
  Descriptor root_;
  std::filesystem::path name_;
  Access access_;
  Consistency consistency_;
  std::mutex mutex_;
  std::weak_ptr<const Anchor> grant_;
  Address server_;
};

}  // namespace

std::shared_ptr<Volume> open_local_volume(Runtime& runtime, const std::filesystem::path& path,
                                          Access access, const Consistency& consistency) {
  Descriptor root(::open(path.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC));
  if (!root) throw Error::from_errno(errno, "cannot open directory " + path.string());
  return std::make_shared<LocalVolume>(runtime, std::move(root), path, access, consistency);
}

Pin revive_local_volume(Runtime& runtime, const SavedVolume& saved, const Address& grant) {
  if (!saved.whereabouts)
    throw Error(Errc::not_found, saved.name + " was removed while it was open");
  auto root = value_or_throw(saved.whereabouts->open(O_PATH | O_DIRECTORY, {}));
  const auto volume =
      std::make_shared<LocalVolume>(runtime, std::move(root), saved.name, saved.access,
                                    Consistency{saved.policy, saved.relaxation});
  return volume->image(grant.secret, saved.server).grant;
}

}  // namespace ferry::detail
