// The process's end of a fast path. ../../fast_path_memory.hpp says how one works.
#pragma once

#include "fsapi/frontends/preload/library/channel.hpp"

namespace ferry::preload {

/// As Call::perform(), by way of the fast path where that can answer.
long perform_by_fast_path(Call& call);
/// In the child of a fork.
void forget_fast_path();

// A descriptor that was opened in the fast path is a socket that the node does not know, so its
// close is taken for the last. Before it can get a copy, it must be connected to the node.

/// A new descriptor with that handle, or -1.
int open_unshared(std::uint64_t handle);
/// Returns whether it was unshared.
bool forget_unshared(std::uint64_t handle);
void share(int descriptor);
void share_all();

/// After `descriptor` has been made. libc writes to its standard streams past this library, and a
/// fast path must not overtake that.
void expose_if_standard(int descriptor);

}  // namespace ferry::preload
