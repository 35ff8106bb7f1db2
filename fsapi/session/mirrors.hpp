#pragma once

#include <filesystem>

#include "fsapi/session/home/disk_file.hpp"
#include "fsapi/vfs/session_image.hpp"

namespace ferry::detail {

bool is_within(const std::filesystem::path& path, const std::filesystem::path& top);

/// Trees that nobody writes, and that the user declares to be the same on other nodes. A file in
/// one that both nodes declare is read where the task is, and never crosses the link.
class Mirrors {
 public:
  Mirrors() = default;
  /// Throws if a tree does not exist.
  explicit Mirrors(const std::vector<std::filesystem::path>& trees);

  [[nodiscard]] bool empty() const { return trees_.empty(); }

  /// On the file's home: notes in `session` that it may be read from a copy.
  void mark(SessionImage& session, const Descriptor& file, std::uint64_t size) const;

  /// Elsewhere: this node's copy, or null if it has none of that size.
  [[nodiscard]] std::unique_ptr<DiskFile> open(const SessionImage& session) const;

 private:
  [[nodiscard]] bool contain(const std::filesystem::path& path) const;

  std::vector<std::filesystem::path> trees_;
};

}  // namespace ferry::detail
