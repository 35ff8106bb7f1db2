#include "fsapi/session/attributes.hpp"

#include <algorithm>

namespace ferry::detail {
namespace {

FileType type_of(mode_t mode) {
  if (S_ISREG(mode)) return FileType::regular;
  if (S_ISDIR(mode)) return FileType::directory;
  return S_ISLNK(mode) ? FileType::symlink : FileType::other;
}

}  // namespace

Attributes attributes_of(const struct stat& status) {
  return {type_of(status.st_mode), static_cast<std::uint64_t>(status.st_size),
          status.st_mode & 07777U, std::chrono::seconds(status.st_mtim.tv_sec),
          std::chrono::nanoseconds(status.st_mtim.tv_nsec)};
}

FileStatus status_of(const Attributes& attributes) {
  constexpr std::chrono::seconds farthest = std::chrono::years(290);  // As far as the clock goes.
  const auto modified = std::clamp(attributes.modified, -farthest, farthest) +
                        attributes.modified_fraction % std::chrono::seconds(1);
  return {attributes.type, attributes.size, attributes.permissions,
          std::chrono::system_clock::time_point(modified)};
}

}  // namespace ferry::detail
