// Every bound of the file layer. docs/limits.md says what happens at each.
#pragma once

#include <cstdint>

#include "actors/base/limits.hpp"

namespace ferry::detail::limits {

inline constexpr std::uint64_t file_bytes = std::uint64_t{1} << 62U;
inline constexpr std::size_t atomic_bytes = 1 * mib;  ///< Larger reads and writes go in pieces.
inline constexpr std::size_t directory_entries = 200'000;

inline constexpr std::size_t block_bytes = 64 * kib;  ///< Cached, fetched and evicted as one.
inline constexpr std::size_t read_ahead_piece_bytes = 256 * kib;
inline constexpr std::size_t read_ahead_bytes = 4 * mib;
inline constexpr std::size_t least_cache_bytes = 16 * mib;

inline constexpr std::size_t write_back_bytes = 256 * kib;  ///< This much is sent home at once.
inline constexpr std::chrono::seconds write_back_delay{2};  ///< Less is sent after this.
inline constexpr std::size_t unstored_bytes = 8 * mib;      ///< Of one file; then writers wait.
inline constexpr std::size_t tracked_ranges = 4 * kib;

inline constexpr std::size_t pushed_bytes = 256 * kib;  ///< Sent unasked with one grant.
inline constexpr std::size_t carried_bytes = 32 * mib;  ///< Clean bytes that move with a cache.
inline constexpr std::chrono::seconds warm_time{30};    ///< A cache outlasts its last session.
inline constexpr std::size_t warm_files = 64;
inline constexpr std::chrono::hours relaxation{24};

inline constexpr std::size_t holders_per_file = 4 * kib;
inline constexpr std::size_t requests_per_file = 64 * kib;
inline constexpr std::chrono::seconds longest_lease{10};
/// A file is delegated to a cache only once its sessions have left it alone for this long.
inline constexpr std::chrono::seconds session_idle_time{1};
/// How often a cache that waits for an answer checks that the File actor is still there.
inline constexpr std::chrono::seconds file_probe_interval{1};

// Trees: mounts, ferry run and ferry exec
inline constexpr std::size_t listed_ahead_entries = 2 * kib;  ///< Sent with a name or a listing.
inline constexpr std::size_t small_file_bytes = 64 * kib;     ///< Prefetched with its neighbours.
inline constexpr std::size_t first_prefetch_bytes = 1 * mib;  ///< How far ahead, at first.
inline constexpr std::size_t prefetch_bytes = 16 * mib;       ///< And at most.
inline constexpr std::size_t metered_prefetch_bytes = 128 * kib;
inline constexpr std::size_t listings_ahead = 32;
inline constexpr std::size_t remembered_reads = 8 * kib;  ///< Files, for a job's next run.
inline constexpr std::size_t unanswered_calls = 4 * kib;
/// The requests that a home holds back, so that new files share one sync of the undo log.
inline constexpr std::size_t batched_requests = 64;
inline constexpr std::size_t cached_inodes = 128 * kib;  ///< Then those not in use are forgotten.
inline constexpr std::size_t known_inodes = 8 * mib;
/// A directory on disk forgets the inodes that the API has not used for this long.
inline constexpr std::chrono::seconds idle_inode_time{2};
inline constexpr std::size_t tree_depth = 2 * kib;       ///< Of a path that ferry run spells out.
inline constexpr std::size_t retained_files = 64 * kib;  ///< Kept from one run for the next.
inline constexpr std::uint64_t spare_bytes =
    64 * mib;  ///< With less free, changes are not deferred.
inline constexpr std::chrono::seconds caution_time{30};  ///< Nor for this long after one failed.
inline constexpr std::uint64_t safe_file_bytes = std::uint64_t{1} << 40U;  ///< Nor past this size.
/// After this long without an operation, the API's cache gives back its exclusive delegations.
inline constexpr std::chrono::seconds exclusive_idle_time{1};
inline constexpr std::chrono::milliseconds lock_retry{100};
/// With more files open, a change is not deferred if the home must keep a descriptor for it.
inline constexpr std::size_t surely_held_files = 16;
/// How long the home tries a deferred change again that lacks a descriptor or memory.
inline constexpr std::chrono::seconds resource_wait{10};

// The content cache
inline constexpr std::size_t shortest_chunk_bytes = 4 * kib;
inline constexpr std::size_t longest_chunk_bytes = 64 * kib;
inline constexpr std::uint64_t section_bytes = 4 * mib;
inline constexpr std::size_t chunks_per_section = 2 * section_bytes / shortest_chunk_bytes;
inline constexpr std::size_t cache_entry_bytes = 2 * mib;
inline constexpr std::size_t unkept_bytes = 32 * mib;  ///< With more on its way to disk, it skips.
/// It writes nothing unless the disk has this much free, or a quarter of a smaller disk.
inline constexpr std::uint64_t cache_free_bytes = 1024 * mib;
inline constexpr std::uint64_t cache_free_inodes = 64 * kib;
/// A node hashes to save bytes only if it does that this many times as fast as the link sends.
inline constexpr double least_hashing_speed = 2;
/// Below this, it also spares itself the hashing that is unlikely to pay.
inline constexpr double ample_hashing_speed = 8;
inline constexpr std::uint64_t always_kept_bytes =
    64 * mib;  ///< Of a file, on however fast a link.
/// A home remembers the recipes of files from this size up. A smaller one is hashed as fast.
inline constexpr std::uint64_t remembered_recipe_bytes = 128 * kib;
inline constexpr std::uint64_t described_bytes = 256 * mib;  ///< What one query may have hashed.
/// How far bytes may have moved between two versions of a file, and still be found in the other.
inline constexpr std::uint64_t basis_reach_bytes = 64 * mib;
inline constexpr std::uint64_t hashed_range_bytes = 64 * mib;  ///< Of one query.
inline constexpr std::size_t indexed_chunks = 64 * kib;
/// Under range leases, a smaller file is fetched without a look into the cache.
inline constexpr std::uint64_t least_cached_session_bytes = 16 * kib;

// Changes on the home's disk
inline constexpr std::chrono::seconds poll_interval{1};  ///< Where inotify does not report them.
inline constexpr std::chrono::milliseconds poll_time{
    100};  ///< The most that one tree's poll takes.
/// How many files the home remembers as lacking a write, and for how long.
inline constexpr std::size_t incomplete_files = 4 * kib;
inline constexpr std::chrono::minutes incomplete_time{10};

// A task that was spawned as detached
inline constexpr std::uint64_t task_read_bytes =
    64 * mib;  ///< What it keeps of files that it reads.
inline constexpr std::uint64_t task_block_bytes = 128 * mib;  ///< With what it has written.

// Remote volumes
inline constexpr std::uint64_t stream_bytes = 32 * mib;  ///< Fetched ahead of a reader.
inline constexpr std::uint64_t weak_stream_bytes = 256 * kib;
inline constexpr std::chrono::seconds send_delay{
    1};  ///< After a close, so that a rename can follow.
inline constexpr std::chrono::seconds flushed_send_delay{5};  ///< After an fsync of an open file.
inline constexpr std::chrono::seconds quiet_send_delay{30};   ///< After its last write.
inline constexpr std::chrono::minutes longest_send_pause{5};  ///< After the store has refused it.
inline constexpr std::chrono::minutes pin_interval{10};
/// A cached file up to this size is hashed, so that a mere touch in the store is no conflict.
inline constexpr std::uint64_t hashed_bytes = 64 * mib;
inline constexpr std::size_t queued_prefetches = 1 * kib;  ///< Further opens prefetch nothing.
inline constexpr int open_attempts = 16;  ///< While others keep replacing the file.
inline constexpr std::size_t background_listings = 4;
/// Caches evict to keep this much of their disk free, or an eighth of a smaller disk.
inline constexpr std::uint64_t kept_free_bytes = 256 * mib;
/// Writers leave this much of the disk to the log of changes.
inline constexpr std::uint64_t log_room_bytes = 1 * mib;

}  // namespace ferry::detail::limits
