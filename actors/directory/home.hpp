#pragma once

#include <list>
#include <map>
#include <set>

#include "actors/directory/effects.hpp"
#include "actors/identity/names.hpp"

namespace ferry::detail {

struct Placement {
  Address actor;
  std::string type;
  NodeId host;
  Epoch epoch{};
  bool moving = false;
  std::size_t queued = 0;
};

/// Migration, the home's half: it alone decides where each of its actors is.
///
///   settled --move--> [knocking] --> recalling --Handover--> saving --saved--> offering
///      ^                                                       ^                 |
///      |                                                       +--refused, lost--+
///      +----------------------------------Verdict--------------------------------+
///
/// The old host keeps the actor frozen until the home dismisses it, so a failed move resumes the
/// very same object. Each letter stays in the home's log until it is answered, and goes again to
/// each new host, so no host ever forwards one. This node's own Host is spoken to like any other.
class Home {
 public:
  Home(NodeId self, const Names& names, Effects& effects)
      : self_(self), names_(names), effects_(effects) {}

  /// Records an actor that was just spawned here.
  void adopt(const Address& actor, const std::string& type);

  void on(const NodeId& peer, const Post& post);
  void on(const NodeId& peer, Answer answer);
  void on(const NodeId& peer, const Handover& handover);
  void on(const NodeId& peer, const Verdict& verdict);
  void on(const NodeId& peer, const Ended& ended);

  void saved(const Address& actor, Epoch epoch, const std::optional<Error>& failure);
  void peer_up(const NodeId& peer);
  void peer_lost(const NodeId& peer, const Error& cause);

  [[nodiscard]] std::vector<Placement> placements() const;

 private:
  enum class Phase : std::uint8_t { settled, knocking, recalling, saving, offering };

  struct Logged {
    LetterPtr letter;
    NodeId reply_to;
  };

  struct Move {
    std::string name;
    std::optional<Logged> request;  ///< Empty if the actor itself asked.
    NodeId destination;
    std::optional<Error> failure;  ///< Set once it is being rolled back.
  };

  struct Record {
    Address actor;
    std::string type;
    Epoch epoch = Epoch::first;
    NodeId host;
    Phase phase = Phase::settled;
    bool on_disk = false;
    std::map<LetterId, Logged> log;
    std::list<Move> moves;  ///< The first is under way, unless settled.
    // While saving and offering:
    ImagePtr image;
    NodeId frozen_on;  ///< Empty if that node is lost.
    Epoch frozen_epoch{};
  };

  Record* current(const NodeId& peer, const Address& actor, Epoch epoch);
  void start_next_move(Record& record);
  [[nodiscard]] Result<NodeId> resolve(const Record& record, const Move& move) const;
  void take_custody(Record& record, const ImagePtr& image);
  void place(Record& record, const NodeId& host);
  void roll_back(Record& record, const Error& cause);
  void resume(Record& record);
  void settle(Record& record, const std::optional<Error>& failure);
  void report(const Record& record, const Move& move, const std::optional<Error>& failure);
  void forward_log(const Record& record);
  void on_loss(Record& record, const NodeId& peer, const Error& cause);
  void end(Record& record, const Error& cause);
  [[nodiscard]] bool is_up(const NodeId& node) const { return node == self_ || up_.contains(node); }
  void send(const NodeId& peer, Frame frame);

  NodeId self_;
  const Names& names_;
  Effects& effects_;
  std::map<Address, Record> records_;
  std::set<NodeId> up_;
  /// Why the latest actors to be lost were, for callers that come later.
  std::list<std::pair<Address, Error>> lost_;
};

}  // namespace ferry::detail
