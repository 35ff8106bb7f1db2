// Every bound of the actor layer. docs/limits.md says what happens at each.
#pragma once

#include <chrono>
#include <cstddef>

namespace ferry::detail::limits {

inline constexpr std::size_t kib = 1024;
inline constexpr std::size_t mib = 1024 * kib;

// Values
inline constexpr std::size_t message_bytes = 64 * mib;  ///< Arguments, a result, or a state.
inline constexpr std::size_t value_depth = 64;
inline constexpr std::size_t value_elements = 16 * mib;

// Actors
inline constexpr std::size_t actors_per_node = 1'000'000;
inline constexpr std::size_t unanswered_messages = 16 * kib;  ///< From one node to one actor.
inline constexpr std::size_t unanswered_bytes = 64 * mib;
inline constexpr std::size_t mailbox_messages = 256 * kib;  ///< From all other nodes together.
inline constexpr std::size_t queued_moves = 1024;
inline constexpr std::size_t remembered_moves = 256;  ///< For the status page.
inline constexpr std::size_t remembered_senders = 64 * kib;
inline constexpr std::size_t timers_per_actor = 64 * kib;
inline constexpr std::chrono::minutes wait_for_room{10};
inline constexpr std::chrono::minutes wait_for_earlier_message{10};
/// How long where() waits for the messages before it, one of which may move the actor.
inline constexpr std::chrono::milliseconds wait_before_where{100};
inline constexpr std::chrono::seconds shutdown_grace{10};
/// At shutdown, how often the actors without a name are checked for progress.
inline constexpr std::chrono::milliseconds shutdown_progress_interval{1500};
/// At shutdown, the time that a cancelled handler has to return before it is left running.
inline constexpr std::chrono::milliseconds cancelled_handler_grace{200};
/// Calls with a reply handler that one turn may make.
inline constexpr std::size_t reply_handlers_per_turn = 64 * kib;

// Streams
/// An app's Stream accepts so much that has not been read. While as much again waits to be accepted
/// by one reader, the writer takes no further step. At twice that, a yield waits.
inline constexpr std::size_t unread_values = 256;
inline constexpr std::size_t unread_bytes = 4 * mib;

// Functions
inline constexpr int auto_choices = 16;  ///< Nodes that are tried for one call.
inline constexpr std::size_t map_in_flight = 8 * kib;
inline constexpr std::size_t map_nodes = 16;
inline constexpr std::size_t map_actors_per_node = 128;

// Recovery
inline constexpr int pauses_per_checkpoint_interval = 10;  ///< Longer pauses stretch the interval.
inline constexpr std::chrono::seconds longest_counted_pause{30};
inline constexpr std::chrono::hours checkpoint_interval{24 * 365};
inline constexpr std::size_t journal_bytes = 32 * mib;  ///< Then a checkpoint is taken.
inline constexpr std::size_t most_journal_bytes = 1024 * mib;
/// Waits for the home that a handler may put off until its next output. A new file needs two.
inline constexpr std::size_t output_waits = 256;
inline constexpr std::size_t unreported_turns = 16 * kib;
inline constexpr std::size_t least_layered_bytes = 16 * kib;  ///< A smaller state is saved whole.
inline constexpr std::size_t layers = 32;
inline constexpr std::size_t actor_name_length = 255;
inline constexpr std::chrono::seconds full_disk_retry{1};

// Direct calls
/// Behind this many unanswered calls to one task, the journal waits that long for more of them.
inline constexpr std::size_t deep_pipeline = 32;
inline constexpr std::chrono::microseconds gathering_time{200};
/// What a task may have taken directly that its home has not confirmed.
inline constexpr std::size_t unconfirmed_messages = 1024;
inline constexpr std::size_t unconfirmed_bytes = 8 * mib;
inline constexpr std::size_t pool_routes = 64 * kib;

// Workers
inline constexpr std::size_t workers_per_device = 64;
inline constexpr std::size_t workers_per_node = 1024;
inline constexpr std::size_t remembered_crashes = 64;  ///< Messages of one task that have crashed.

// Pools
inline constexpr std::size_t recovery_log_bytes = 8 * mib;  ///< Then a checkpoint is taken.

// Threads that run handlers
inline constexpr std::size_t busy_threads = 256;
inline constexpr std::size_t waiting_threads = 8 * kib;  ///< Waiting for Ferry itself.

// Links
inline constexpr std::size_t packet_fill_bytes = 64 * kib;
inline constexpr std::size_t packet_bytes = 128 * kib;
inline constexpr std::size_t frame_bytes = 256 * mib;  ///< An actor with its mailbox.
inline constexpr std::size_t partial_frame_bytes = 512 * mib;
inline constexpr std::size_t unacknowledged_bytes = 2 * mib;
inline constexpr std::size_t first_window_bytes = 320 * kib;  ///< Until the path is measured.
inline constexpr std::size_t bulk_bytes = 32 * kib;           ///< So much is acknowledged at once.
inline constexpr std::size_t small_frame_bytes = 4 * kib;     ///< It need not wait for the window.
inline constexpr std::size_t compressed_pieces = 8;  ///< In one segment, each of packet_fill_bytes.
/// A link that has compressed nothing for this long frees the memory of its zstd stream.
inline constexpr std::chrono::seconds compression_idle_time{5};
/// Frames from one peer that wait for the runtime. Then the link accepts no more.
inline constexpr std::size_t undelivered_bytes = 16 * mib;
/// Packets that wait for a process of this machine to read them. Later ones are sent again.
inline constexpr std::size_t local_queue_bytes = 16 * mib;
inline constexpr std::size_t nodes_per_device = 4 * kib;  ///< With links to this node at once.
inline constexpr std::size_t addresses_per_family = 4;    ///< So many of a host name's are used.
inline constexpr std::size_t name_lookups = 8;            ///< At once.
inline constexpr std::chrono::seconds default_peer_timeout{14};
inline constexpr std::chrono::seconds connect_timeout{5};
/// Whoever waits for a peer pings it after the first time, and calls it silent after the second.
inline constexpr std::chrono::milliseconds quiet_link_time{200};
inline constexpr std::chrono::milliseconds silent_link_time{800};
inline constexpr std::chrono::seconds longest_ping_interval{6};

// Pairing
inline constexpr std::size_t name_length = 63;
inline constexpr std::size_t open_invites = 1024;
inline constexpr std::size_t queued_joins = 1024;
inline constexpr std::chrono::hours invite_lifetime{24 * 7};
inline constexpr std::chrono::seconds join_timeout{10};

}  // namespace ferry::detail::limits
