// What one ZeroMQ message holds: [wire version, [kind, body], from, to, via].
#pragma once

#include "actors/wire/pool_card.hpp"

namespace ferry::detail {

inline constexpr std::uint32_t wire_version = 7;

/// A piece of a frame. The pieces of one channel come in order; those of different channels mix.
struct Chunk {
  std::uint64_t channel = 0;
  std::uint64_t frame_size = 0;
  std::string bytes;
  FERRY_FIELDS(channel, frame_size, bytes)
};

/// The unit that a Link numbers, acknowledges and replays.
struct Segment {
  std::uint64_t from_session = 0;
  std::uint64_t to_session = 0;  ///< 0 until the sender has heard from the receiver.
  std::uint64_t number = 0;      ///< How many segments with data were sent before this one.
  std::uint64_t received = 0;    ///< How many have arrived in the other direction.
  bool ping = false;             ///< Asks for any segment in return.
  bool replay = false;           ///< Asks for all after `received` again.
  bool goodbye = false;          ///< The sender is shutting down.
  std::vector<Chunk> chunks;
  bool pong = false;       ///< Answers a ping.
  std::uint64_t rate = 0;  ///< Bytes a second that the sender has measured its own way, or 0.
  /// In place of `chunks`: pieces of the sender's zstd stream, each of which holds chunks.
  std::vector<std::string> compressed;
  bool is_metered = false;  ///< The sender pays for the link by the byte.
  FERRY_FIELDS(from_session, to_session, number, received, ping, replay, goodbye, chunks, pong,
               rate, compressed, is_metered)

  /// Only such a segment takes up a number.
  [[nodiscard]] bool has_data() const { return !chunks.empty() || !compressed.empty(); }
};

/// Kind 0 in every wire version, so that any two versions can at least refuse each other.
struct Refusal {
  std::string reason;
  Later<int> os_error;  ///< Set if the refuser's operating system failed, as on a full disk.
  FERRY_FIELDS(reason, os_error)
};

/// Sent on a connection made with an invite's key.
struct Join {
  std::string public_key;
  std::string name;
  FERRY_FIELDS(public_key, name)
};

struct Welcome {
  std::string name;                     ///< What the inviter now calls the joiner.
  Later<std::vector<MemberCard>> pool;  ///< The inviter, then some other members of its pool.
  FERRY_FIELDS(name, pool)
};

/// From a node that relays packets: whether it has a session with `node`.
struct Reachability {
  NodeId node;
  bool is_up = false;
  bool has_ended = false;  ///< Its process is gone, and not only out of reach.
  FERRY_FIELDS(node, is_up, has_ended)
};

/// Goes with the first segment to a peer, and arrives there as a LinkProbe. Frames must wait a
/// round trip longer, for a session, but this may be lost or repeated with no harm.
struct MoveHint {
  std::string type;
  Secret program;
  FERRY_FIELDS(type, program)
};

using Packet = std::variant<Refusal, Segment, Join, Welcome, Reachability, MoveHint>;

/// Which nodes a packet is between. A connection itself tells only the device at its other end.
struct Envelope {
  NodeId from;  ///< Empty for the main node of the device that has sent the packet.
  NodeId to;    ///< Empty for the node that receives the packet.
  NodeId via;   ///< The node of the sender's device that has relayed the packet, if any.
};

std::string encode_packet(const Packet& packet, const Envelope& envelope = {});

/// Fails with Errc::version_mismatch for any packet of another version.
Result<Packet> decode_packet(std::string_view bytes, Envelope* envelope = nullptr);

/// Whether `bytes` is a refusal in any wire version. One is never answered with another.
bool is_refusal(std::string_view bytes);

}  // namespace ferry::detail
