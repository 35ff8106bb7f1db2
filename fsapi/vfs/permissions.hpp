// The one permission check, for every file system whose kernel does not make it.
#pragma once

#include <sys/stat.h>
#include <unistd.h>

#include <cstdint>

namespace ferry::detail {

/// How the user of a file system relates to one file.
struct Accessor {
  bool is_root = false;
  bool is_owner = true;
  /// What a user who is neither may do, of R_OK, W_OK and X_OK.
  std::uint32_t other_access = 0;
};

/// Whether a file with the type and permissions `mode` allows all in `wanted`, which is of R_OK,
/// W_OK and X_OK.
inline bool permits(std::uint32_t mode, const Accessor& user, int wanted) {
  std::uint32_t allowed = user.is_owner ? mode >> 6U : user.other_access;
  if (user.is_root) {
    const bool is_executable = S_ISDIR(mode) || (mode & 0111U) != 0;
    allowed = R_OK | W_OK | (is_executable ? X_OK : 0);
  }
  return S_ISLNK(mode) || (static_cast<std::uint32_t>(wanted) & ~allowed & 7U) == 0;
}

/// Clears the bits with which a peer could make a program that runs as the home's user.
inline std::uint32_t allowed_permissions(std::uint32_t type, std::uint32_t mode) {
  return mode & (S_ISDIR(type) ? 03777U : 01777U);
}

/// Whether the owner of a file with `mode` can open it again by its name, to read and to write.
inline bool owner_can_reopen(std::uint32_t mode) { return (~mode & (S_IRUSR | S_IWUSR)) == 0; }

}  // namespace ferry::detail
