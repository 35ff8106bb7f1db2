#pragma once

#include <list>
#include <map>
#include <set>

#include "actors/directory/home.hpp"
#include "actors/directory/ordering.hpp"

namespace ferry::detail {

/// Migration, the host's half: the actors that are on this node, and their mailboxes.
///
///   Offer --> starting --activated--> running --Recall, wish--> freezing --frozen--> frozen
///                                        ^                                           |    |
///                                        +------------------Resume-------------------+ Dismiss
class Host {
 public:
  Host(NodeId self, Effects& effects) : self_(self), effects_(effects) {}

  /// Takes in an actor that was just spawned here. `sender` must be new.
  Instance adopt(const Address& actor, const std::string& type, const Secret& sender);

  /// Takes a letter from a sender on this node, if its actor is running here.
  bool accept(const LetterPtr& letter, Time now);

  void on(const Forward& forward, Time now);
  void on(const Offer& offer);
  void on(const Recall& recall);
  void on(const Resume& resume);
  void on(const Dismiss& dismiss);

  // What an instance reports.
  void activated(const Instance& instance, const std::optional<Error>& failure);
  /// Answers the oldest letter that is not yet answered.
  void handled(const Instance& instance, Result<Payload> result);
  void wish(const Instance& instance, std::string node);
  void frozen(const Instance& instance, Result<Snapshot> snapshot);
  void ended(const Instance& instance);

  /// Null if the instance no longer counts.
  Stamps* stamps_of(const Instance& instance);
  Stamps* stamps_of(const Secret& sender);

  /// Discards the actors whose home is `home`, or all if it is empty.
  void evict(const NodeId& home);

  void tick(Time now);
  [[nodiscard]] Time deadline() const { return deadline_; }
  [[nodiscard]] std::size_t size() const { return residents_.size(); }
  [[nodiscard]] std::vector<Placement> placements() const;

 private:
  enum class Phase : std::uint8_t { starting, running, freezing, frozen };

  struct Resident {
    Instance instance;
    std::string type;
    Epoch epoch = Epoch::first;
    Phase phase = Phase::running;
    Stamps stamps;
    Inbox inbox;
    std::list<Delivery> mailbox;  ///< Taken in order, and not yet answered.
    std::optional<std::string> wish;
  };

  Resident* find(const Address& actor);
  Resident* find(const Instance& instance);
  Resident& add(Resident resident);
  void discard(Resident& resident, const NodeId& moved_to = {});
  void take(Resident& resident, Delivery delivery, Time now);
  void deliver_all(const Resident& resident);
  void freeze(Resident& resident);
  void thaw(Resident& resident);
  void answer(const Resident& resident, const Delivery& delivery, Reply reply);
  void tell_home(const Resident& resident, Frame frame);

  NodeId self_;
  Effects& effects_;
  std::map<Address, Resident> residents_;
  std::unordered_map<Secret, Resident*> by_sender_;
  std::uint64_t instances_ = 0;
  Time deadline_ = never;
};

}  // namespace ferry::detail
