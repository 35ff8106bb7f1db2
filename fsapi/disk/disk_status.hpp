// Looking at one inode on the home's disk.
#pragma once

#include "fsapi/delegations/messages.hpp"
#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

/// The type that statfs() gives for ZFS, which <linux/magic.h> lacks.
inline constexpr std::uint32_t zfs_magic = 0x2fc12fc1;

/// Whether a network file system may answer from the kernel's cache, or must ask its server.
enum class Freshness : bool { cached, from_server };

/// Of `name` in `directory`, or of `directory` itself if that is empty. Symlinks are not followed.
/// Nothing if it is not there. Other failures throw.
std::optional<Status> status_at(int directory, const std::string& name, Freshness freshness);

inline std::optional<Status> status_at(const Descriptor& directory, const std::string& name = {}) {
  return status_at(directory.get(), name, Freshness::cached);
}

/// A cheaper status_at(), which gives nothing on any failure.
std::optional<Identity> identity_at(int directory, const std::string& name = {});

/// Whether two statuses of a file prove that it did not change between them.
bool is_unchanged(const Status& earlier, const Status& later);

}  // namespace ferry::detail
