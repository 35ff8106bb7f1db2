// Confines a program with three walls, each of which would keep it from the user's files.
//
//   Namespaces give it a root of its own, and show it no other process and no network.
//   Landlock limits it to the paths in that root, even through a descriptor that leads outside.
//   Seccomp refuses the system calls with which it could change either, or reach rare kernel code.
//
// Failures throw Failure.
#pragma once

#include <filesystem>
#include <vector>

#include "persistence/base/descriptor.hpp"

namespace ferry::launch {

struct Sandbox {
  struct Binding {
    std::filesystem::path from;
    std::filesystem::path to;
  };
  std::string scratch_bytes;  ///< The size of /tmp, in digits.
  bool allows_network = false;
  std::vector<Binding> readable;  ///< Besides the system's programs and libraries.
  std::vector<std::filesystem::path> hidden;
  std::vector<std::filesystem::path> mounts;  ///< For FUSE.
  bool has_relay = false;  ///< Whether a relay may mount on sandbox_relay_directory later.
};

/// Enters the namespaces. It returns in a child process that is the first of its process namespace,
/// while the caller only waits for that child and then exits.
void enter(const Sandbox& sandbox);

/// Replaces the root. Returns the devices of the FUSE mounts.
std::vector<detail::Descriptor> build_root(const Sandbox& sandbox);

/// Takes the calling process's privileges for good. Call it just before the program starts.
void restrict_self(const Sandbox& sandbox);

}  // namespace ferry::launch
