#pragma once

#include <filesystem>
#include <set>

#include "fsapi/frontends/preload/protocol.hpp"
#include "fsapi/vfs/file_system.hpp"

namespace ferry::detail {

struct MappedTree {
  std::filesystem::path directory;  ///< Absolute. No symlink leads to it.
  std::shared_ptr<FileSystem> tree;
};

/// Closes each file system. Returns `failure`, or else the first failure to close.
std::optional<Error> close_all(const std::vector<MappedTree>& trees, std::optional<Error> failure);

/// The trees of one run at their places among this machine's paths. Directories above them that
/// this machine lacks are made up, empty but for the way down. Any thread may call it.
class Maps {
 public:
  using Subject = preload::Subject;

  explicit Maps(std::vector<MappedTree> trees);
  Maps(const Maps&) = delete;
  Maps& operator=(const Maps&) = delete;
  ~Maps();

  /// The roots, in the order of Subject::map.
  [[nodiscard]] std::vector<std::string> directories() const;
  /// Throws EROFS for what is made up.
  [[nodiscard]] FileSystem& tree_of(const Subject& subject) const;
  [[nodiscard]] const std::shared_ptr<FileSystem>& shared_tree_of(const Subject& subject) const {
    return trees_.at(subject.map).tree;
  }
  [[nodiscard]] bool is_made_up(const Subject& subject) const {
    return subject.map >= trees_.size();
  }

  /// Null if the subject's file system has no fast path.
  [[nodiscard]] FastPaths* fast_paths_of(const Subject& subject) const {
    return is_made_up(subject) ? nullptr : tree_of(subject).fast_paths();
  }
  void catch_up_fast_paths() const;
  void end_fast_paths() const;

  /// Fills in `reply` as for Op::resolve, and returns its bytes.
  std::string resolve(Subject start, std::string path, int flags, preload::Reply& reply) const;
  [[nodiscard]] struct stat status_of(const Subject& subject) const;
  [[nodiscard]] std::filesystem::path path_of(const Subject& subject) const;
  [[nodiscard]] std::vector<FileSystem::Entry> list(const Subject& subject) const;
  /// Keeps `directory` known to its file system, as a program may come back to it by number alone.
  void remember(const Subject& directory);

 private:
  class Remembered;

  [[nodiscard]] Subject made_up_child(const Subject& directory, const std::string& name) const;

  std::vector<MappedTree> trees_;
  std::vector<std::filesystem::path> made_up_;
  std::vector<std::unique_ptr<Remembered>> remembered_;
};

}  // namespace ferry::detail
