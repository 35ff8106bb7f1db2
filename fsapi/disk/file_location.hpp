#pragma once

#include <filesystem>

#include "actors/wire/codec.hpp"
#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

/// How a later run finds the same file or directory, and no other that has taken its name.
struct FileLocation {
  std::string path;
  std::uint64_t inode = 0;
  std::int64_t born = 0;  ///< In nanoseconds, or 0 if the file system does not say.
  FERRY_FIELDS(path, inode, born)

  /// Nothing if the file has no name any more.
  static std::optional<FileLocation> of(int descriptor);

  /// Whether `candidate` names this very file, and no other that has taken its place.
  [[nodiscard]] bool is_at(const std::filesystem::path& candidate) const;

  /// Looks for the file at `path`, then in `kept`, then elsewhere in the directory of `path`.
  [[nodiscard]] Result<Descriptor> open(int flags, const std::filesystem::path& kept) const;

  /// The name of the file's link in `kept`.
  [[nodiscard]] std::string kept_name() const;
};

}  // namespace ferry::detail
