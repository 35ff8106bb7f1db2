#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "ferry/file.hpp"

namespace ferry {
class Directory;
namespace detail {
class Subtree;
std::shared_ptr<Subtree> subtree_of(const Directory& directory);
}  // namespace detail

enum class Access : std::uint8_t { read_only, read_write };

/// What a rename does when the new name is taken.
enum class IfExists : std::uint8_t { replace, fail };

struct DirectoryEntry {
  std::string name;
  FileStatus status;  ///< Of a symlink itself, not of its target.
};

/// A grant on one tree of files. Paths are relative to it, and cannot leave it by "..", by an
/// absolute path or by a symlink. Like a File, it works on any node, in an actor's state or in a
/// message. It can be copied and used from any thread. Failures throw ferry::Error.
class Directory {
 public:
  Directory() = default;
  explicit Directory(std::shared_ptr<detail::Subtree> subtree) : subtree_(std::move(subtree)) {}

  /// Opens a regular file. `flags` is O_RDONLY, O_WRONLY or O_RDWR, with any of O_CREAT, O_EXCL,
  /// O_TRUNC and O_APPEND. The umask of the directory's home applies to `permissions`.
  [[nodiscard]] File open(const std::string& path, int flags = O_RDONLY,
                          std::uint32_t permissions = 0666) const;

  /// A grant on a part of this one, with no more access than this one has.
  [[nodiscard]] Directory subdirectory(const std::string& path,
                                       Access access = Access::read_write) const;

  /// The same grant, with `consistency` for the files that are opened through it.
  [[nodiscard]] Directory with(const Consistency& consistency) const;

  /// Sorted by name.
  [[nodiscard]] std::vector<DirectoryEntry> list(const std::string& path = ".") const;

  /// These two follow a symlink at `path`.
  [[nodiscard]] FileStatus stat(const std::string& path) const;
  [[nodiscard]] bool exists(const std::string& path) const;

  void make_directory(const std::string& path, std::uint32_t permissions = 0777) const;

  /// Makes `path` a symlink to `target`, which may be any text. Stores have no symlinks.
  void make_symlink(const std::string& target, const std::string& path) const;
  /// The target of the symlink at `path`.
  [[nodiscard]] std::string read_symlink(const std::string& path) const;
  /// Like stat(), but of a symlink itself.
  [[nodiscard]] FileStatus stat_symlink(const std::string& path) const;

  /// As chmod, except that a file never gets the set-user-id or set-group-id bit.
  void set_permissions(const std::string& path, std::uint32_t permissions) const;
  void set_modified(const std::string& path, std::chrono::system_clock::time_point time) const;

  /// Removes a file, a symlink or an empty directory. A file that is open goes on working.
  void remove(const std::string& path) const;

  /// The rename is atomic.
  void rename(const std::string& from, const std::string& to,
              IfExists if_exists = IfExists::replace) const;

  /// Returns once the names in the directory at `path` would survive a power cut.
  void sync(const std::string& path = ".") const;

  /// Returns once all that any node has written below `path` would survive a power cut. Throws if a
  /// write to a file that is still open there could not be stored.
  void sync_tree(const std::string& path = ".") const;

  /// As File::local_path(), for the whole tree. It lasts as long as this Directory, or any copy of
  /// it on this node. A symlink that leads out of the tree cannot be followed.
  [[nodiscard]] std::filesystem::path local_path() const;

  [[nodiscard]] bool is_open() const { return subtree_ != nullptr; }

  template <class Packer>
  void msgpack_pack(Packer& packer) const {
    const auto bytes = pack();
    const auto length = static_cast<std::uint32_t>(bytes.size());
    packer.pack_bin(length).pack_bin_body(bytes.data(), length);
  }
  void msgpack_unpack(const msgpack::object& object);

 private:
  friend std::shared_ptr<detail::Subtree> detail::subtree_of(const Directory& directory);
  [[nodiscard]] std::string pack() const;
  [[nodiscard]] detail::Subtree& subtree() const;

  std::shared_ptr<detail::Subtree> subtree_;
  Consistency consistency_;
};

}  // namespace ferry
