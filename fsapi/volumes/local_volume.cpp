#include "fsapi/volumes/local_volume.hpp"

#include <fmt/core.h>

#include <cerrno>
#include <cstdio>
#include <shared_mutex>

#include "fsapi/backends/disk/tree_server.hpp"
#include "fsapi/disk/disk_paths.hpp"
#include "fsapi/disk/disk_status.hpp"
#include "fsapi/service/file_service.hpp"
#include "fsapi/volumes/peer_volume.hpp"

namespace ferry::detail {
namespace {

/// No other node may make a set-user-id file here.
constexpr std::uint32_t plain_permissions = 0777;

/// Changes of names share it, as each is atomic by itself. A listing takes many system calls, and
/// holds it alone. It is one for all volumes, because they can overlap.
std::shared_mutex names_mutex;

void check(int status, const std::string& action) {
  if (status != 0) throw Error::from_errno(errno, action);
}

class LocalVolume final : public ServedVolume {
 public:
  LocalVolume(Runtime& runtime, Descriptor root, const std::filesystem::path& name, Access access,
              const Consistency& consistency)
      : ServedVolume(runtime, name),
        root_(std::move(root)),
        access_(access),
        consistency_(consistency) {}

  std::optional<SavedVolume> save() const override {
    return SavedVolume{FileLocation::of(root_.get()), name_, access_, consistency_.policy,
                       consistency_.relaxation};
  }

  SessionImage open(const std::string& path, int flags, std::uint32_t permissions,
                    const Consistency& consistency) override {
    check_open_flags(flags, path);
    const auto action = "cannot open " + path;
    const bool creates = (flags & O_CREAT) != 0;
    if (creates || (flags & O_ACCMODE) != O_RDONLY) check_writable(action);
    auto pass = pass_to(path, creates ? Mode::write : Mode::read);
    auto changing = creates ? std::shared_lock(names_mutex) : std::shared_lock<std::shared_mutex>();
    auto file = resolve(path, system_open_flags(flags), action,
                        creates ? permissions & plain_permissions : 0);
    changing = {};
    pass = nullptr;
    return FileService::of(*runtime_).grant(std::move(file), flags, path,
                                            or_else(consistency, consistency_));
  }

  std::shared_ptr<Volume> subdirectory(const std::string& path, Access access) override {
    const auto pass = pass_to(path, Mode::read);
    return std::make_shared<LocalVolume>(
        *runtime_, resolve(path, O_PATH | O_DIRECTORY, "cannot open " + path),
        std::filesystem::path(name_) / path, std::min(access, access_), consistency_);
  }

  std::vector<Listed> list(const std::string& path) override {
    const auto action = "cannot list " + path;
    std::vector<Listed> entries;
    for (auto& [name, settle] : snapshot_of(path, action)) {
      entries.push_back({std::move(name), settle()});
    }
    std::ranges::sort(entries, {}, &Listed::name);
    return entries;
  }

  Attributes stat(const std::string& path) override {
    const auto action = "cannot stat " + path;
    struct stat status{};
    auto pass = pass_to(path, Mode::read);
    const auto file = resolve(path, O_PATH, action);
    check(::fstat(file.get(), &status), action);
    pass = nullptr;
    return FileService::of(*runtime_).settler_of(status)();
  }

  void make_directory(const std::string& path, std::uint32_t permissions) override {
    const auto action = "cannot make directory " + path;
    const auto pass = pass_to(path, Mode::write);
    const auto [parent, leaf] = entry_to_change(path, action);
    const std::shared_lock changing(names_mutex);
    check(::mkdirat(parent.get(), leaf.c_str(), permissions & plain_permissions), action);
  }

  void remove(const std::string& path) override {
    const auto action = "cannot remove " + path;
    const auto pass = pass_to(path, Mode::write);
    const auto [parent, leaf] = entry_to_change(path, action);
    FileService::of(*runtime_).keep_if_remembered(parent, leaf);
    const std::shared_lock changing(names_mutex);
    const int status = ::unlinkat(parent.get(), leaf.c_str(), 0);
    const bool is_directory = status != 0 && errno == EISDIR;
    check(is_directory ? ::unlinkat(parent.get(), leaf.c_str(), AT_REMOVEDIR) : status, action);
  }

  void rename(const std::string& from, const std::string& to, IfExists if_exists) override {
    const auto action = fmt::format("cannot rename {} to {}", from, to);
    collect_writes(from, action);
    const auto pass = pass_to(from, Mode::write);
    pass->wait_for(root_.get(), to, Mode::write);
    const auto [old_parent, old_leaf] = entry_to_change(from, action);
    const auto [new_parent, new_leaf] = entry_to_change(to, action);
    if (if_exists != IfExists::fail && identity_at(new_parent.get(), new_leaf)) {
      const auto& incomplete = FileService::of(*runtime_).incomplete_files();
      if (const auto gap = incomplete->gap_in(old_parent.get(), old_leaf))
        throw gap->within(action);
    }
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
    pass_to(path, Mode::read);
    check(::fsync(resolve(path, O_RDONLY | O_DIRECTORY, action).get()), action);
  }

  void sync_tree(const std::string& path) override {
    const auto action = "cannot sync " + path;
    pass_to(path, Mode::read);
    const auto top = resolve(path, O_RDONLY | O_NONBLOCK | O_NOCTTY, action);
    std::error_code ignored;
    const auto settled = FileService::of(*runtime_).settle_below(
        std::filesystem::read_symlink(top.proc_path(), ignored));
    // Files that are already closed, and the names of all, are only in the kernel's hands.
    check(::syncfs(top.get()), action);
    value_or_throw(settled);
  }

  TreeImage lend_tree() override { return serve_tree(*runtime_, root_, name_, access_); }

 private:
  /// Mounts may have changes on the way there that the disk lacks, or caches that must end first.
  std::unique_ptr<Gate::Pass> pass_to(const std::string& path, Mode mode) const {
    auto pass = std::make_unique<Gate::Pass>(FileService::of(*runtime_).gate());
    pass->wait_for(root_.get(), path, access_ == Access::read_write ? mode : Mode::read);
    return pass;
  }

  /// Brings home what other nodes have written to the file at `path`, if it is open, so that it
  /// takes no other file's place before its bytes are stored.
  void collect_writes(const std::string& path, const std::string& action) const {
    const auto opened = open_beneath(root_, path, O_PATH | O_NOFOLLOW);
    struct stat status{};
    if (!opened || ::fstat(opened.get(), &status) != 0) return;
    const auto file = FileService::of(*runtime_).own_file(key_of(status));
    if (!file || !file->disk->disk().has_writer()) return;
    const auto known_errors = file->disk->disk().writeback_errors().count;
    const auto facts = file->disk->command(Action::settle);
    if (!facts) throw facts.error().within(action);
    if (facts->writeback_errors.count > known_errors)
      throw facts->writeback_errors.latest->within(action);
  }

  Descriptor resolve(const std::string& path, int flags, const std::string& action,
                     std::uint32_t permissions = 0) const {
    if (path.find('\0') != std::string::npos) throw Error::from_errno(EINVAL, action);
    if (auto opened = open_beneath(root_, path, flags, permissions)) return opened;
    if (errno == EXDEV) {
      throw outside_the_grant().within(action);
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
    throw granted_read_only().within(action);
  }

  using Entries = std::vector<std::pair<std::string, std::function<Attributes()>>>;

  Entries snapshot_of(const std::string& path, const std::string& action) const {
    const auto pass = pass_to(path, Mode::read);
    const auto directory = resolve(path, O_RDONLY | O_DIRECTORY, action);
    if (pass->has_rivals()) pass->wait_for(needs_to_list(directory));
    Entries entries;
    const std::lock_guard listing(names_mutex);
    for (auto& [name, number] : names_in(directory, action)) {
      struct stat status{};
      if (::fstatat(directory.get(), name.c_str(), &status, AT_SYMLINK_NOFOLLOW) == 0) {
        entries.emplace_back(std::move(name), FileService::of(*runtime_).settler_of(status));
      } else if (errno != ENOENT) {
        throw Error::from_errno(errno, action);
      }
    }
    return entries;
  }

  Descriptor root_;
  Access access_;
  Consistency consistency_;
};

}  // namespace

std::shared_ptr<Volume> open_local_volume(Runtime& runtime, const std::filesystem::path& path,
                                          Access access, const Consistency& consistency) {
  Descriptor root(::open(path.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC));
  if (!root) throw Error::from_errno(errno, "cannot open directory " + path.string());
  return std::make_shared<LocalVolume>(runtime, std::move(root), path, access, consistency);
}

RemoteRef revive_local_volume(Runtime& runtime, const SavedVolume& saved, const Address& grant) {
  if (!saved.location) throw Error(Errc::not_found, saved.name + " was removed while it was open");
  auto root = value_or_throw(saved.location->open(O_PATH | O_DIRECTORY, {}));
  const auto volume =
      std::make_shared<LocalVolume>(runtime, std::move(root), saved.name, saved.access,
                                    Consistency{saved.policy, saved.relaxation});
  return volume->image(grant.secret, saved.server).grant;
}

}  // namespace ferry::detail
