#pragma once

#include <sys/resource.h>

#include "actors/runtime/runtime.hpp"
#include "ferry/node.hpp"
#include "fsapi/service/directories.hpp"
#include "tests/programs/device.hpp"

namespace ferry::test {

/// `ferry serve` in user and mount namespaces of its own. It shares `top` as "docs", once `setup`
/// has run there.
class ConfinedHome {
 public:
  explicit ConfinedHome(const std::string& setup)
      : process_(Words{"unshare", "-Urm"} +
                 shell(top.path(), setup + "\ncd /; exec \"$1\" serve --listen 127.0.0.1:0 --data "
                                           "\"$2\" --share docs=\"$0\"") +
                 Words{FERRY_PROGRAM, data_.path()}) {
    process_.first_line();
  }

  [[nodiscard]] std::string invite() const {
    const auto token = run({FERRY_PROGRAM, "invite", "--data", data_.path()}).out;
    return token.substr(0, token.find('\n'));
  }

  /// `top` with the mounts that the node sees there.
  [[nodiscard]] std::filesystem::path inside() const {
    return "/proc/" + std::to_string(process_.id()) + "/root" + top.path().string();
  }

  Scratch top;

 private:
  Scratch data_;
  Process process_;
};

/// A node in this process with a cache of the share "docs", as a mount has, and calls on it by
/// path.
class CachedShare {
 public:
  explicit CachedShare(const std::string& token, const std::string& address = {},
                       std::size_t most_inodes = detail::limits::cached_inodes) {
    node.join(token, "cloud", address);
    directory = node.open_volume("ferry://cloud/docs");
    const auto subtree = detail::subtree_of(directory);
    auto& directories = subtree->runtime().extension<detail::DirectoriesOwner>().directories();
    tree = directories.open_cache(
        "docs", [subtree] { return subtree->connect(); }, nullptr, most_inodes);
  }

  /// 0 if there is nothing at `path`.
  [[nodiscard]] detail::Ino find(const std::filesystem::path& path) const {
    auto ino = detail::root_ino;
    for (const auto& name : path) ino = ino != 0 ? tree->find(ino, name).ino : 0;
    return ino;
  }
  [[nodiscard]] std::unique_ptr<detail::FileHandle> create(
      const std::filesystem::path& path) const {
    return tree->create(find(path.parent_path()), path.filename(), O_WRONLY | O_TRUNC, 0644);
  }
  void write(const std::filesystem::path& path, const std::string& text) const {
    const auto file = create(path);
    file->write(0, std::as_bytes(std::span(text)));
    file->flush(0);
  }
  [[nodiscard]] std::string read(const std::filesystem::path& path) const {
    std::string text(1 << 20, '\0');
    text.resize(tree->open(find(path), O_RDONLY)->read(0, std::as_writable_bytes(std::span(text))));
    return text;
  }
  void make_directory(const std::filesystem::path& path) const {
    tree->make(find(path.parent_path()), path.filename(), S_IFDIR | 0755, {});
  }
  void remove(const std::filesystem::path& path) const {
    tree->remove(find(path.parent_path()), path.filename(), false);
  }
  void rename(const std::filesystem::path& from, const std::filesystem::path& to) const {
    tree->rename(find(from.parent_path()), from.filename(), find(to.parent_path()), to.filename(),
                 0);
  }
  /// Waits until the home has answered every change, and returns the failure, or "" if none failed.
  [[nodiscard]] std::string sync() const {
    const auto synced = detail::as_result([&] { tree->sync_directory(detail::root_ino); });
    return synced ? "" : synced.error().what();
  }

  Node node{{.temporary = true}};
  Directory directory;
  std::shared_ptr<detail::FileSystem> tree;
};

/// Sets the soft limit of another process.
inline void set_limit(pid_t process, decltype(RLIMIT_FSIZE) resource, rlim_t value) {
  rlimit limit{};
  ASSERT_EQ(::prlimit(process, resource, nullptr, &limit), 0);
  limit.rlim_cur = std::min(value, limit.rlim_max);
  ASSERT_EQ(::prlimit(process, resource, &limit, nullptr), 0);
}

/// The contents of the files below `directory` that were rescued as `name`.
inline std::vector<std::string> rescued_as(const std::filesystem::path& directory,
                                           const std::string& name) {
  std::vector<std::string> contents;
  std::error_code missing;
  for (const auto& entry : std::filesystem::recursive_directory_iterator(directory, missing)) {
    if (entry.path().stem() == name && entry.is_regular_file())
      contents.push_back(read_file(entry.path()));
  }
  return contents;
}

}  // namespace ferry::test
