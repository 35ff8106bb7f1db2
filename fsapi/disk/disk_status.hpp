// The status of one inode on the home's disk.
#pragma once

#include <optional>

#include "fsapi/vfs/content_version.hpp"
#include "fsapi/vfs/status.hpp"
#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

/// The type that statfs() gives for ZFS, which <linux/magic.h> lacks.
inline constexpr std::uint32_t zfs_magic = 0x2fc12fc1;

/// Whether a file system of that statfs() type is local, and does all as POSIX says.
bool is_posix_disk(std::uint32_t type);

/// Whether a network file system may answer from the kernel's cache, or must ask its server.
enum class Freshness : bool { cached, from_server };

/// The status of `name` in `directory`, or of `directory` itself if `name` is empty. Symlinks are
/// not followed. Nothing if there is no such name. Other failures throw.
std::optional<Status> status_at(int directory, const std::string& name, Freshness freshness);

inline std::optional<Status> status_at(const Descriptor& directory, const std::string& name = {}) {
  return status_at(directory.get(), name, Freshness::cached);
}

/// What one system call tells of an inode.
struct BasicStatus {
  Identity identity;
  struct stat status{};
};

/// As status_at(), without what only a cache needs.
std::optional<BasicStatus> basic_status_at(int directory, const std::string& name = {});

/// A cheaper status_at(), which gives nothing on any failure.
std::optional<Identity> identity_at(int directory, const std::string& name = {});

/// Sets the times that are given, also of a symlink, or throws.
void set_times(const Descriptor& opened, std::optional<Moment> accessed,
               std::optional<Moment> modified);

/// The version of a file that is open for reading, if its bytes cannot change without giving it
/// another. That is not so while a program may be storing into a mapping of it.
std::optional<ContentVersion> reliable_version(int file);

/// Whether two statuses of a file prove that it did not change between them.
bool is_unchanged(const Status& earlier, const Status& later);

}  // namespace ferry::detail
