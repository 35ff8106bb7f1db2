// Keeps one sender's messages to one actor in order, whichever ways they take.
//
// Each message names the one before it, unless that is already answered. Both halves move with
// their actors.
#pragma once

#include <map>

#include "actors/wire/frames.hpp"

namespace ferry::detail {

/// The sender's half.
class Sequencer {
 public:
  explicit Sequencer(Secret sender) : sender_(sender) {}
  explicit Sequencer(const Image& image);
  void save(Image& image) const;

  /// Goes on from numbers that no earlier epoch has used. After a failed move, the instance that
  /// was given up may have sent messages from the same image.
  void enter(Epoch epoch);

  static std::uint64_t first_number_in(Epoch epoch) {
    return static_cast<std::uint64_t>(epoch) << epoch_shift;
  }
  static bool is_of_recorded_task(const MessageId& id) { return id.number >> epoch_shift > 1; }

  /// Sets `id` and `after`. What the home serves is not ordered: it overtakes the mailbox.
  void stamp(Message& message);
  void answered(const Address& to, std::uint64_t number);

  [[nodiscard]] const Secret& sender() const { return sender_; }

 private:
  static constexpr unsigned epoch_shift = 32;

  Secret sender_;
  std::uint64_t sent_ = 0;
  std::map<Address, std::uint64_t> unanswered_;
};

struct Delivery {
  MessagePtr message;
  bool via_home = false;  ///< The home has the message in its log, and must see the answer.
  bool carried = false;   ///< The actor sent it to itself on another node, and nobody waits here.
  std::uint64_t disk_version = 0;  ///< That of the Forward that brought the message, or 0.
  std::shared_ptr<const DirectCaller> caller;  ///< Set if the reply may go there directly.
};

/// The receiver's half.
class Inbox {
 public:
  Inbox() = default;
  explicit Inbox(const Image& image);
  void save(Image& image) const;

  /// Whether this message of its sender, or a later one, has been taken.
  [[nodiscard]] bool has_passed(const MessageId& id) const;

  /// Returns the messages that are now in order: none if `delivery` is early or a repeat.
  std::vector<Delivery> offer(Delivery delivery, Time now);

  /// Removes and returns the early messages that have waited since `cutoff` or longer.
  std::vector<Delivery> drop_early(Time cutoff);

  [[nodiscard]] bool has_early() const { return !early_.empty(); }

 private:
  struct Position {
    std::uint64_t number = 0;
    std::uint64_t used = 0;  ///< For forgetting the senders that have been quiet longest.
  };
  struct Early {
    Delivery delivery;
    Time since;
  };

  void forget_quiet_senders();

  std::map<Secret, Position> taken_;
  std::uint64_t uses_ = 0;
  std::map<MessageId, Early> early_;
};

}  // namespace ferry::detail
