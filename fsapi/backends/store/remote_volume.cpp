#include "fsapi/backends/store/remote_volume.hpp"

#include <fmt/core.h>

#include <cerrno>

#include "fsapi/backends/store/cache/offline_cache.hpp"
#include "fsapi/backends/store/store_file_system.hpp"
#include "fsapi/service/file_service.hpp"
#include "fsapi/volumes/peer_volume.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

constexpr std::uint32_t usual_umask = 022;

class RemoteVolume final : public ServedVolume {
 public:
  RemoteVolume(Runtime& runtime, RemoteTop top, Access access)
      : ServedVolume(runtime, join_path(top.key, top.top)),
        top_(std::move(top)),
        offline_cache_(*top_.offline_cache),
        access_(access) {}

  [[nodiscard]] std::optional<SavedVolume> save() const override {
    return SavedVolume{.name = top_.top, .access = access_, .source = {top_.key}};
  }

  SessionImage open(const std::string& path, int flags, std::uint32_t permissions,
                    const Consistency& consistency) override {
    check_open_flags(flags, path);
    auto opened = within("open " + path, [&] {
      for (int attempt = 1;; ++attempt) {
        try {
          return offline_cache_.open(file_at(path, flags, permissions), flags);
        } catch (const Error& error) {
          if (error.os_error() != ESTALE || attempt == limits::open_attempts) throw;
        }
      }
    });
    return FileService::of(runtime()).grant(std::move(opened.blob), flags, path, consistency,
                                            std::move(opened.backed));
  }

  std::shared_ptr<Volume> subdirectory(const std::string& path, Access access) override {
    return within("open " + path, [&] {
      if (!offline_cache_.status(resolve(path)).is_directory) refuse(ENOTDIR);
      return open_remote_volume(runtime(),
                                {top_.offline_cache, top_.key, path_below(top_.top, path)},
                                std::min(access, access_));
    });
  }

  std::vector<Listed> list(const std::string& path) override {
    return within("list " + path, [&] {
      std::vector<Listed> entries;
      for (const auto& each : offline_cache_.list(resolve(path), true)) {
        entries.push_back({each.name, attributes_of(settled(runtime(), offline_cache_, each))});
      }
      return entries;
    });
  }

  Attributes stat(const std::string& path) override {
    return within("stat " + path, [&] {
      return attributes_of(
          settled(runtime(), offline_cache_, offline_cache_.status(resolve(path))));
    });
  }

  void make_directory(const std::string& path, std::uint32_t permissions) override {
    within("make directory " + path, [&] {
      if (path_below(top_.top, path) == top_.top) refuse(EEXIST);
      const auto [directory, name] = entry_to_change(path);
      offline_cache_.make(directory, name, true, permissions & ~usual_umask);
    });
  }

  void remove(const std::string& path) override {
    within("remove " + path, [&] {
      const auto [directory, name] = entry_to_change(path);
      offline_cache_.remove(directory, name, std::nullopt);
    });
  }

  void rename(const std::string& from, const std::string& to, IfExists if_exists) override {
    within(fmt::format("rename {} to {}", from, to), [&] {
      const auto [directory, name] = entry_to_change(from);
      const auto [new_directory, new_name] = entry_to_change(to);
      offline_cache_.rename(directory, name, new_directory, new_name,
                            if_exists == IfExists::replace);
    });
  }

  void sync(const std::string& path) override {
    within("sync " + path, [&] {
      resolve(path);
      offline_cache_.sync_names();
    });
  }

  void sync_tree(const std::string& path) override {
    within("sync " + path, [&] {
      sync_remote(runtime(), {top_.offline_cache, top_.key, path_below(top_.top, path)}, true);
    });
  }

  std::shared_ptr<FileSystem> open_tree(
      const std::function<void(const Error&)>& on_warning) override {
    return open_remote_tree(runtime(), top_, on_warning);
  }

 private:
  Ino resolve(const std::string& path) {
    return offline_cache_.resolve(path_below(top_.top, path));
  }

  Ino file_at(const std::string& path, int flags, std::uint32_t permissions) {
    if ((flags & O_CREAT) == 0) {
      if ((flags & O_ACCMODE) != O_RDONLY) check_writable();
      return resolve(path);
    }
    if (path.ends_with('/') || path_below(top_.top, path) == top_.top) refuse(EISDIR);
    const auto [directory, name] = entry_to_change(path);
    permissions &= ~usual_umask;
    return (flags & O_EXCL) != 0 ? offline_cache_.make(directory, name, false, permissions)
                                 : offline_cache_.find_or_make(directory, name, permissions).first;
  }

  std::pair<Ino, std::string> entry_to_change(const std::string& path) {
    check_writable();
    const auto full = path_below(top_.top, path);
    if (full == top_.top) refuse(EINVAL);
    return {offline_cache_.resolve(parent_of(full)), leaf_of(full)};
  }

  void check_writable() const {
    if (access_ == Access::read_write) return;
    throw granted_read_only();
  }

  RemoteTop top_;
  OfflineCache& offline_cache_;
  Access access_;
};

}  // namespace

std::shared_ptr<Volume> open_remote_volume(Runtime& runtime, RemoteTop top, Access access) {
  return std::make_shared<RemoteVolume>(runtime, std::move(top), access);
}

Pin revive_remote_volume(Runtime& runtime, std::shared_ptr<OfflineCache> offline_cache,
                         const SavedVolume& saved, const Address& grant) {
  const auto volume = std::make_shared<RemoteVolume>(
      runtime, RemoteTop{std::move(offline_cache), *saved.source, saved.name}, saved.access);
  return volume->image(grant.secret, saved.server).grant;
}

void sync_remote(Runtime& runtime, const RemoteTop& top, bool is_by_writer) {
  const auto settled =
      FileService::of(runtime).settle_below(top.offline_cache->blob_of(0).parent_path());
  top.offline_cache->sync(
      top.top, is_by_writer ? OfflineCache::Rewrites::send : OfflineCache::Rewrites::leave);
  value_or_throw(settled);
}

std::string path_below(const std::string& top, const std::string& path) {
  if (path.empty()) refuse(ENOENT);
  if (path.find('\0') != std::string::npos) refuse(EINVAL);
  if (path.size() >= PATH_MAX) refuse(ENAMETOOLONG);
  const auto plain = without_slash(std::filesystem::path(path).lexically_normal());
  if (path.starts_with('/') || plain == ".." || plain.starts_with("../")) {
    throw outside_the_grant();
  }
  return plain == "." ? top : join_path(top, plain);
}

std::vector<std::string> hand_in(const RemoteTop& top, const std::string& spelling,
                                 std::chrono::nanoseconds since) {
  std::vector<std::string> warnings;
  try {
    if (const auto why = top.offline_cache->flush(top.top)) {
      top.offline_cache->sync_names();
      const auto count = top.offline_cache->report(top.top).changes;
      warnings.push_back(fmt::format("{} change{} to {} kept here until ferry sync: {}", count,
                                     count == 1 ? "" : "s", spelling, why->what()));
    }
  } catch (const Error& error) {
    throw Error(error.code(),
                fmt::format("cannot send {}: {}; it is kept here for ferry sync or ferry discard",
                            spelling, error.what()),
                error.os_error());
  }
  for (auto& warning : warnings_below(top, since)) warnings.push_back(std::move(warning));
  return warnings;
}

std::vector<std::string> warnings_below(const RemoteTop& top, std::chrono::nanoseconds since) {
  auto warnings = top.offline_cache->advice(top.top);
  for (const auto& conflict : top.offline_cache->conflicts(top.top)) {
    if (conflict.time < since) continue;
    if (conflict.is_incomplete == true) {
      warnings.push_back(
          fmt::format("{} was not written whole, so it keeps its old version; the "
                      "part that was written is {} (see ferry conflicts)",
                      leaf_of(conflict.path), leaf_of(conflict.copy)));
      continue;
    }
    warnings.push_back(fmt::format(
        "{} was changed in the store too{} (see ferry conflicts)", leaf_of(conflict.path),
        conflict.copy.empty()
            ? ""
            : fmt::format("; {} copy is {}", conflict.has_client_won ? "the store's" : "this",
                          leaf_of(conflict.copy))));
  }
  return warnings;
}

}  // namespace ferry::detail
