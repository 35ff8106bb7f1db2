// The FUSE mount behind a node's local paths is used by the very process that serves it. The kernel
// would deadlock such a process in two ways, so the mount's device is in a process of its own,
// which relays requests and replies:
//
//   A process that is killed or has crashed still waits for the answers to its last requests, and
//   for the flush of each open file. The relay sees that, and ends the mount.
//
//   munmap() waits for its dirty pages to be written, and holds the lock on the process's memory
//   map meanwhile, so no thread can allocate in order to write them. The relay answers such writes
//   itself, and passes them on ahead of all later requests.
#pragma once

#include <fcntl.h>

#include <cerrno>
#include <filesystem>

#include "persistence/base/descriptor.hpp"

namespace ferry::launch {

/// The two ends of a Unix socket of that type. It throws Failure.
std::pair<detail::Descriptor, detail::Descriptor> make_sockets(int type);

/// /dev/fuse, or else an empty descriptor and the errno.
struct FuseDevice {
  detail::Descriptor descriptor{::open("/dev/fuse", O_RDWR | O_CLOEXEC)};
  int error = descriptor ? 0 : errno;
};

/// Mounts on `directory`, with the help of fusermount3 if that takes more rights than this process
/// has, and reports to `node`. It then relays, until the mount or the process `server` ends, and
/// unmounts. Returns false, and keeps the device, if it could not mount.
bool run_relay(const detail::Descriptor& node, FuseDevice& device,
               const std::filesystem::path& directory, pid_t server);

}  // namespace ferry::launch
