// Both ends of ferry invite and ferry join.
#pragma once

#include "actors/identity/roster.hpp"
#include "actors/wire/packet.hpp"

namespace ferry::detail {

/// `listening_on` may be empty; the joiner must then know the address.
std::string make_invitation(Roster& roster, const std::string& listening_on,
                            std::chrono::seconds lifetime,
                            const PeerRights& rights = PeerRights::all());

/// The inviter's answer to a packet that came with a key that is not a peer's. For a Join it
/// waits for the disk.
Packet answer_stranger(Roster& roster, const NodeId& key, const Packet& packet);

struct JoinRequest {
  std::string token;
  std::string peer_name;
  std::string address;  ///< Replaces those in the token.
  std::string own_name;
};

struct Joined {
  PeerRecord peer;
  std::vector<MemberCard>
      co_members;  ///< Other members of its pool, which are not in the roster yet.
};

/// Blocks until the inviter has answered, and adds it to `roster`. Failures throw.
Joined join(Roster& roster, const JoinRequest& request);

}  // namespace ferry::detail
