#pragma once

namespace ferry::detail {

/// Unmaps the read-only pages of Ferry's libraries. Starting has touched most of them, for the
/// loader's tables, static constructors and RocksDB's recovery, and little of that runs again. The
/// pages stay in the page cache and come back at a touch, but the kernel now reclaims the unused
/// ones first, and does not count them when it chooses a process to kill.
void release_start_up_pages();

}  // namespace ferry::detail
