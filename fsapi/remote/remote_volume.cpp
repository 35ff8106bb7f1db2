#include "fsapi/remote/remote_volume.hpp"

#include <fmt/core.h>

#include <cerrno>

#include "fsapi/files/file_service.hpp"
#include "fsapi/remote/hoard/hoard.hpp"
#include "fsapi/remote/remote_tree.hpp"
#include "fsapi/volumes/peer_volume.hpp"
#include "persistence/system/paths.hpp"

namespace ferry::detail {
namespace {

constexpr std::uint32_t usual_umask = 022;

class RemoteVolume final : public ServedVolume {
 public:
  RemoteVolume(Runtime& runtime, RemoteTop top, Access access)
      : ServedVolume(runtime, join_path(top.key, top.top)),
        top_(std::move(top)),
        hoard_(*top_.hoard),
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
          return hoard_.open(file_at(path, flags, permissions), flags);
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
      if (!hoard_.status(resolve(path)).is_directory) refuse(ENOTDIR);
      return open_remote_volume(runtime(), {top_.hoard, top_.key, path_below(top_.top, path)},
                                std::min(access, access_));
    });
  }

  std::vector<Listed> list(const std::string& path) override {
    return within("list " + path, [&] {
      std::vector<Listed> entries;
      for (const auto& each : hoard_.list(resolve(path), true)) {
        entries.push_back({each.name, attributes_of(settled(runtime(), hoard_, each))});
      }
      return entries;
    });
  }

  Attributes stat(const std::string& path) override {
    return within("stat " + path, [&] {
      return attributes_of(settled(runtime(), hoard_, hoard_.status(resolve(path))));
    });
  }

  void make_directory(const std::string& path, std::uint32_t permissions) override {
    within("make directory " + path, [&] {
      if (path_below(top_.top, path) == top_.top) refuse(EEXIST);
      const auto [directory, name] = entry_to_change(path);
      hoard_.make(directory, name, true, permissions & ~usual_umask);
    });
  }

  void remove(const std::string& path) override {
    within("remove " + path, [&] {
      const auto [directory, name] = entry_to_change(path);
      hoard_.remove(directory, name, std::nullopt);
    });
  }

  void rename(const std::string& from, const std::string& to, IfExists if_exists) override {
    within(fmt::format("rename {} to {}", from, to), [&] {
      const auto [directory, name] = entry_to_change(from);
      const auto [new_directory, new_name] = entry_to_change(to);
      hoard_.rename(directory, name, new_directory, new_name, if_exists == IfExists::replace);
    });
  }

  void sync(const std::string& path) override {
    within("sync " + path, [&] {
      resolve(path);
      hoard_.sync_names();
    });
  }

  void sync_tree(const std::string& path) override {
    within("sync " + path, [&] {
      sync_remote(runtime(), {top_.hoard, top_.key, path_below(top_.top, path)}, true);
    });
  }

  std::shared_ptr<Tree> open_tree(const std::function<void(const Error&)>& on_warning) override {
    return open_remote_tree(runtime(), top_, on_warning);
  }

 private:
  Ino resolve(const std::string& path) { return hoard_.resolve(path_below(top_.top, path)); }

  Ino file_at(const std::string& path, int flags, std::uint32_t permissions) {
    if ((flags & O_CREAT) == 0) {
      if ((flags & O_ACCMODE) != O_RDONLY) check_writable();
      return resolve(path);
    }
    if (path.ends_with('/') || path_below(top_.top, path) == top_.top) refuse(EISDIR);
    const auto [directory, name] = entry_to_change(path);
    permissions &= ~usual_umask;
    return (flags & O_EXCL) != 0 ? hoard_.make(directory, name, false, permissions)
                                 : hoard_.find_or_make(directory, name, permissions).first;
  }

  std::pair<Ino, std::string> entry_to_change(const std::string& path) {
    check_writable();
    const auto full = path_below(top_.top, path);
    if (full == top_.top) refuse(EINVAL);
    return {hoard_.resolve(parent_of(full)), leaf_of(full)};
  }

  void check_writable() const {
    if (access_ == Access::read_write) return;
    throw granted_read_only();
  }

  RemoteTop top_;
  Hoard& hoard_;
  Access access_;
};

}  // namespace

std::shared_ptr<Volume> open_remote_volume(Runtime& runtime, RemoteTop top, Access access) {
  return std::make_shared<RemoteVolume>(runtime, std::move(top), access);
}

Pin revive_remote_volume(Runtime& runtime, std::shared_ptr<Hoard> hoard, const SavedVolume& saved,
                         const Address& grant) {
  const auto volume = std::make_shared<RemoteVolume>(
      runtime, RemoteTop{std::move(hoard), *saved.source, saved.name}, saved.access);
  return volume->image(grant.secret, saved.server).grant;
}

void sync_remote(Runtime& runtime, const RemoteTop& top, bool is_by_writer) {
  const auto settled = FileService::of(runtime).settle_below(top.hoard->blob_of(0).parent_path());
  top.hoard->sync(top.top, is_by_writer ? Hoard::Rewrites::send : Hoard::Rewrites::leave);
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
    if (const auto why = top.hoard->flush(top.top)) {
      top.hoard->sync_names();
      const auto count = top.hoard->report(top.top).changes;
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
  auto warnings = top.hoard->advice(top.top);
  for (const auto& conflict : top.hoard->conflicts(top.top)) {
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
