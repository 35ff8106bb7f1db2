// What nodes say to each other about actors. docs/protocol.md shows the exchanges.
#pragma once

#include "actors/clock.hpp"
#include "actors/wire/codec.hpp"

namespace ferry::detail {

/// Counts an actor's placements. Only its home raises it.
enum class Epoch : std::uint64_t { first = 1 };

inline Epoch next(Epoch epoch) { return Epoch{static_cast<std::uint64_t>(epoch) + 1}; }

/// Handlers that the runtime serves for every actor. No C++ function has such a name.
inline constexpr std::string_view move_handler = "#move";
inline constexpr std::string_view stop_handler = "#stop";
inline constexpr std::string_view where_handler = "#where";

struct LetterId {
  Secret sender;
  std::uint64_t number = 0;  ///< Counts all of the sender's letters, to any actor.
  auto operator<=>(const LetterId&) const = default;
  FERRY_FIELDS(sender, number)
};

/// One message to an actor. Each gets one Reply, a tell too.
struct Letter {
  Address to;
  LetterId id;
  std::uint64_t after = 0;  ///< The sender's letter that the actor must take first, or 0.
  std::string handler;
  Payload arguments;
  FERRY_FIELDS(to, id, after, handler, arguments)
};
using LetterPtr = std::shared_ptr<const Letter>;

struct Timer {
  std::uint64_t id = 0;
  Duration remaining{};
  std::string handler;
  Payload arguments;
  FERRY_FIELDS(id, remaining, handler, arguments)
};

/// The part of an actor that its own code makes.
struct Snapshot {
  std::string type;
  std::uint32_t version = 0;
  Payload state;
  std::vector<Timer> timers;
  std::uint64_t timers_started = 0;
  FERRY_FIELDS(type, version, state, timers, timers_started)
};

/// The last letter to `to` that has no reply yet.
struct Unanswered {
  Address to;
  std::uint64_t number = 0;
  FERRY_FIELDS(to, number)
};

/// All of an actor between two messages: what moves, and what a checkpoint holds.
struct Image {
  Snapshot snapshot;
  Secret sender;
  std::uint64_t letters_sent = 0;
  std::vector<Unanswered> unanswered;
  std::vector<LetterId> taken;     ///< The last letter taken from each sender.
  std::vector<LetterPtr> mailbox;  ///< Taken, and not yet handled.
  FERRY_FIELDS(snapshot, sender, letters_sent, unanswered, taken, mailbox)
};
using ImagePtr = std::shared_ptr<const Image>;

// Between a sender's node and the actor's home.

struct Post {
  LetterPtr letter;
  FERRY_FIELDS(letter)
};

struct Reply {
  Address actor;
  LetterId id;
  std::optional<Error> error;
  Payload result;
  FERRY_FIELDS(actor, id, error, result)
};

// From the home to a host. A host obeys only the actor's home.

struct Forward {
  Epoch epoch{};
  LetterPtr letter;
  FERRY_FIELDS(epoch, letter)
};

struct Offer {
  Address actor;
  Epoch epoch{};
  std::string place;  ///< What the home calls the host.
  ImagePtr image;
  FERRY_FIELDS(actor, epoch, place, image)
};

/// Asks for a Handover.
struct Recall {
  Address actor;
  Epoch epoch{};
  FERRY_FIELDS(actor, epoch)
};

/// After a Handover: the move failed, so go on under this epoch.
struct Resume {
  Address actor;
  Epoch epoch{};
  FERRY_FIELDS(actor, epoch)
};

/// Any instance of this epoch or an older one is not the actor.
struct Dismiss {
  Address actor;
  Epoch epoch{};
  NodeId moved_to;  ///< Set if that is why.
  FERRY_FIELDS(actor, epoch, moved_to)
};

// From a host to the home. The home believes only the host of the current epoch.

struct Answer {
  Epoch epoch{};
  Reply reply;
  FERRY_FIELDS(epoch, reply)
};

/// Answers an Offer.
struct Verdict {
  Address actor;
  Epoch epoch{};
  std::optional<Error> refusal;
  FERRY_FIELDS(actor, epoch, refusal)
};

/// Has the image of an actor that is now frozen, or else says why it could not be packed.
struct Handover {
  Address actor;
  Epoch epoch{};
  std::optional<ImagePtr> image;
  std::optional<Error> failure;
  std::optional<std::string> wish;  ///< Where the actor itself asked to go.
  FERRY_FIELDS(actor, epoch, image, failure, wish)
};

struct Ended {
  Address actor;
  Epoch epoch{};
  FERRY_FIELDS(actor, epoch)
};

// Between any two nodes.

/// Gives back one pin that came in an earlier frame.
struct Unpin {
  Address anchor;
  FERRY_FIELDS(anchor)
};

/// Means nothing, but makes a link that is down connect or time out.
struct Knock {
  Address actor;
  FERRY_FIELDS(actor)
};

using Frame = std::variant<Post, Reply, Forward, Offer, Recall, Resume, Dismiss, Answer, Verdict,
                           Handover, Ended, Unpin, Knock>;

/// Frames about one actor share a channel, and so keep their order.
std::uint64_t channel_of(const Frame& frame);

Payload encode_frame(const Frame& frame);
Result<Frame> decode_frame(std::string_view bytes, PinSource pins);

}  // namespace ferry::detail
