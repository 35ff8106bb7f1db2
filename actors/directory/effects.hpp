// What the directory's state machines ask of the world. Carry them out in order.
#pragma once

#include "actors/wire/frames.hpp"

namespace ferry::detail {

/// One stay of an actor on this node. A later stay of the same actor has another number.
struct Instance {
  Address actor;
  std::uint64_t number = 0;
};

/// What a home keeps on disk about an actor that has moved.
struct Checkpoint {
  Address actor;
  Epoch epoch{};
  NodeId host;
  ImagePtr image;
  FERRY_FIELDS(actor, epoch, host, image)
};

namespace effect {

struct Send {
  NodeId peer;
  Frame frame;
};

/// A letter that was posted on this node has its reply.
struct Complete {
  Reply reply;
};

/// Rebuild the actor, then report activated().
struct Activate {
  Instance instance;
  std::string place;
  ImagePtr image;
};

/// Run the handler, after those delivered before, then report handled().
struct Deliver {
  Instance instance;
  LetterPtr letter;
};

/// After the running handler, drop the letters delivered so far, and report frozen().
struct Freeze {
  Instance instance;
};

/// Undo Freeze. The letters that were dropped are delivered again.
struct Thaw {
  Instance instance;
};

/// Destroy the instance after its running handler. Nothing that it reports counts any more.
struct Discard {
  Instance instance;
  NodeId moved_to;
};

/// Write it durably, then report saved().
struct Save {
  Checkpoint checkpoint;
};

struct Erase {
  Address actor;
};

/// A failure that has no caller to tell.
struct Warn {
  std::string message;
};

}  // namespace effect

using Effect =
    std::variant<effect::Send, effect::Complete, effect::Activate, effect::Deliver, effect::Freeze,
                 effect::Thaw, effect::Discard, effect::Save, effect::Erase, effect::Warn>;
using Effects = std::vector<Effect>;

inline Reply failure_of(const Letter& letter, const Error& error) {
  return {letter.to, letter.id, error, {}};
}

inline Error gone(const Address& actor) {
  return {Errc::actor_gone, "actor " + short_name(actor) + " has stopped"};
}

}  // namespace ferry::detail
