#include "fsapi/backends/memory/memory_volume.hpp"

#include <fmt/core.h>

#include <cerrno>
#include <cstdio>

#include "fsapi/backends/memory/checkpointer.hpp"
#include "fsapi/service/file_service.hpp"
#include "fsapi/volumes/peer_volume.hpp"

namespace ferry::detail {
namespace {

constexpr int most_symlinks = 40;
constexpr std::uint32_t usual_umask = 022;

/// No real device has a number so high.
struct stat keyed(struct stat status, const MemoryFs& fs, Ino ino) {
  status.st_dev = reinterpret_cast<std::uintptr_t>(&fs) | dev_t{1} << 63U;
  status.st_ino = ino;
  return status;
}

/// The volume's directory, a NUL, and the path in it.
std::string saved_path(MemoryFs& fs, const std::string& path) {
  return memory_mark + fs.directory().string() + '\0' + path;
}

std::pair<std::shared_ptr<MemoryFs>, Ino> find_saved(Checkpointer& volumes,
                                                     const std::string& saved) {
  const auto nul = saved.find('\0');
  const auto directory = saved.substr(memory_mark.size(), nul - memory_mark.size());
  auto [fs, top] = volumes.open(directory);
  const auto ino = resolve_in(*fs, root_ino,
                              top + "/" + saved.substr(nul + 1) + (saved.back() == '\0' ? "." : ""))
                       .found;
  if (ino == 0) {
    throw Error(Errc::not_found,
                fmt::format("{}/{} has been removed or moved", directory, saved.substr(nul + 1)),
                ENOENT);
  }
  return {std::move(fs), ino};
}

class MemoryBody final : public Body {
 public:
  MemoryBody(std::shared_ptr<MemoryFs> fs, Ino ino) : fs_(std::move(fs)) {
    const auto no_lane = fs_->hold();
    node_ = fs_->open(ino, by);
  }
  MemoryBody(const MemoryBody&) = delete;
  MemoryBody& operator=(const MemoryBody&) = delete;
  ~MemoryBody() override { fs_->close(*node_, by); }

  struct stat status() override { return keyed(fs_->status(node_->ino).status, *fs_, node_->ino); }
  std::uint64_t size() override { return fs_->size_of(*node_); }
  std::size_t read(std::uint64_t offset, std::span<std::byte> buffer) override {
    return *fs_->read(*node_, offset, {reinterpret_cast<char*>(buffer.data()), buffer.size()}, by);
  }
  void write(std::uint64_t offset, std::span<const std::byte> data) override {
    fs_->write(node_, offset, {reinterpret_cast<const char*>(data.data()), data.size()}, by);
  }
  void resize(std::uint64_t size) override { fs_->resize(node_, size, by); }
  void sync() override { fs_->check_health(); }
  void make_durable() override { fs_->sync(); }
  [[nodiscard]] std::filesystem::path directory() const override { return fs_->directory(); }

  std::optional<FileLocation> location() override try {
    const auto path = fs_->path_of(node_->ino);
    return path ? std::optional(FileLocation{saved_path(*fs_, *path)}) : std::nullopt;
  } catch (const Error&) {
    return std::nullopt;  // Its node has stopped, and makes no more checkpoints.
  }

 private:
  static constexpr auto by = MemoryFs::By::session;

  std::shared_ptr<MemoryFs> fs_;
  NodePtr node_;
};

class MemoryVolume final : public ServedVolume {
 public:
  MemoryVolume(Runtime& runtime, std::shared_ptr<MemoryFs> fs, Ino top, Access access)
      : ServedVolume(runtime, memory_mark + fs->directory().string()),
        fs_(std::move(fs)),
        top_(top),
        access_(access) {}

  [[nodiscard]] std::optional<SavedVolume> save() const override {
    return SavedVolume{.location = FileLocation{fs_->directory()},
                       .name = saved_path(*fs_, fs_->path_of(top_).value_or(staging_name)),
                       .access = access_,
                       .source = {memory_mark}};
  }

  SessionImage open(const std::string& path, int flags, std::uint32_t permissions,
                    const Consistency& consistency) override {
    check_open_flags(flags, path);
    const auto ino = within("open " + path, [&] {
      const int mode = flags & O_ACCMODE;
      const bool is_new = (flags & (O_CREAT | O_EXCL)) == (O_CREAT | O_EXCL);
      if (mode != O_RDONLY || (flags & O_CREAT) != 0) check_writable();
      for (;;) {
        const auto [directory, name, found] = resolve_in(*fs_, top_, path, !is_new);
        if (found != 0 && !is_new) {
          fs_->check_access(found, (mode != O_WRONLY ? R_OK : 0) | (mode != O_RDONLY ? W_OK : 0));
          return found;
        }
        if ((flags & O_CREAT) == 0 || found != 0) refuse(found != 0 ? EEXIST : ENOENT);
        if (path.ends_with('/')) refuse(EISDIR);
        try {
          return fs_->make(directory, name, S_IFREG | (permissions & 0777U & ~usual_umask), {});
        } catch (const Error& error) {
          if (error.os_error() != EEXIST) throw;
        }
      }
    });
    return grant_memory_file(runtime(), fs_, ino, flags, path, consistency);
  }

  std::shared_ptr<Volume> subdirectory(const std::string& path, Access access) override {
    return within("open " + path, [&] {
      const auto ino = existing(path);
      if (!S_ISDIR(fs_->status(ino).status.st_mode)) refuse(ENOTDIR);
      return open_memory_volume(runtime(), fs_, ino, std::min(access, access_));
    });
  }

  std::vector<Listed> list(const std::string& path) override {
    return within("list " + path, [&] {
      std::vector<Listed> entries;
      for (auto& [name, ino] : fs_->children_of(existing(path))) {
        try {
          entries.push_back({std::move(name), attributes_of(settled(runtime(), *fs_, ino).status)});
        } catch (const Error& error) {
          if (error.os_error() != ENOENT) throw;
        }
      }
      return entries;
    });
  }

  Attributes stat(const std::string& path) override {
    return within("stat " + path,
                  [&] { return attributes_of(settled(runtime(), *fs_, existing(path)).status); });
  }

  void make_directory(const std::string& path, std::uint32_t permissions) override {
    within("make directory " + path, [&] {
      const auto entry = entry_to_change(path, EEXIST);
      fs_->make(entry.directory, entry.name, S_IFDIR | (permissions & 0777U & ~usual_umask), {});
    });
  }

  void remove(const std::string& path) override {
    within("remove " + path, [&] {
      const auto entry = entry_to_change(path, EINVAL);
      fs_->remove(entry.directory, entry.name, std::nullopt);
    });
  }

  void rename(const std::string& from, const std::string& to, IfExists if_exists) override {
    within(fmt::format("rename {} to {}", from, to), [&] {
      const auto old_entry = entry_to_change(from, EINVAL);
      const auto new_entry = entry_to_change(to, EINVAL);
      fs_->rename(old_entry.directory, old_entry.name, new_entry.directory, new_entry.name,
                  if_exists == IfExists::fail ? RENAME_NOREPLACE : 0);
    });
  }

  void sync(const std::string& path) override {
    within("sync " + path, [&] {
      existing(path);
      fs_->check_health();
    });
  }

  void sync_tree(const std::string& path) override {
    within("sync " + path, [&] {
      existing(path);
      const auto settled = FileService::of(runtime()).settle_below(fs_->directory());
      fs_->sync();
      value_or_throw(settled);
    });
  }

  std::shared_ptr<FileSystem> open_tree(
      const std::function<void(const Error&)>& /*on_warning*/) override {
    return open_memory_tree(runtime(), fs_, top_);
  }

 private:
  Ino existing(const std::string& path) {
    const auto ino = resolve_in(*fs_, top_, path).found;
    return ino != 0 ? ino : (refuse(ENOENT), 0);
  }

  Resolved entry_to_change(const std::string& path, int if_unnamed) {
    check_writable();
    auto entry = resolve_in(*fs_, top_, path, false);
    if (entry.name == ".") refuse(if_unnamed);
    return entry;
  }

  void check_writable() const {
    if (access_ != Access::read_write) throw granted_read_only();
  }

  std::shared_ptr<MemoryFs> fs_;
  Ino top_;
  Access access_;
};

}  // namespace

std::shared_ptr<Volume> open_memory_volume(Runtime& runtime, std::shared_ptr<MemoryFs> fs, Ino top,
                                           Access access) {
  return std::make_shared<MemoryVolume>(runtime, std::move(fs), top, access);
}

Resolved resolve_in(MemoryFs& fs, Ino top, const std::string& path, bool follows_last) {
  if (path.empty() || path.find('\0') != std::string::npos) refuse(path.empty() ? ENOENT : EINVAL);
  Resolved at{top, ".", top};
  auto rest = path;
  for (int symlinks = 0; !rest.empty();) {
    if (rest.starts_with('/')) throw outside_the_grant();
    if (at.found == 0) refuse(ENOENT);
    const auto name = rest.substr(0, rest.find('/'));
    rest.erase(0, rest.find_first_not_of('/', name.size()));
    if (name == "." || name == "..") {
      if (!S_ISDIR(fs.status(at.found).status.st_mode)) refuse(ENOTDIR);
      if (name == ".." && at.found == top) throw outside_the_grant();
      const auto ino = name == "." ? at.found : fs.place_of(at.found).first;
      at = {ino, ".", ino};
      continue;
    }
    at = {at.found, name, fs.find(at.found, name)};
    if (at.found == 0 || (rest.empty() && !follows_last) ||
        !S_ISLNK(fs.status(at.found).status.st_mode))
      continue;
    if (++symlinks > most_symlinks) refuse(ELOOP);
    rest.insert(0, fs.read_link(at.found) + (rest.empty() ? "" : "/"));
    at.found = at.directory;
  }
  if (path.ends_with('/') && at.found != 0 && !S_ISDIR(fs.status(at.found).status.st_mode))
    refuse(ENOTDIR);
  return at;
}

SessionImage grant_memory_file(Runtime& runtime, const std::shared_ptr<MemoryFs>& fs, Ino ino,
                               int flags, const std::string& name, const Consistency& consistency) {
  auto body = within("open " + name, [&] { return std::make_shared<MemoryBody>(fs, ino); });
  return FileService::of(runtime).grant({}, flags, name, consistency, {.body = std::move(body)});
}

MemoryFs::Status settled(Runtime& runtime, MemoryFs& fs, Ino ino) {
  const auto seen = fs.status(ino);
  if (!seen.has_sessions || replayed_at) return seen;
  FileService::of(runtime).settler_of(keyed(seen.status, fs, ino))();
  return fs.status(ino);
}

std::shared_ptr<Body> reopen_memory_file(Checkpointer& volumes, const FileLocation& location) {
  auto [fs, ino] = find_saved(volumes, location.path);
  return std::make_shared<MemoryBody>(std::move(fs), ino);
}

RemoteRef revive_memory_volume(Runtime& runtime, Checkpointer& volumes, const SavedVolume& saved,
                               const Address& grant) {
  auto [fs, ino] = find_saved(volumes, saved.name);
  return std::make_shared<MemoryVolume>(runtime, std::move(fs), ino, saved.access)
      ->image(grant.secret, saved.server)
      .grant;
}

}  // namespace ferry::detail
