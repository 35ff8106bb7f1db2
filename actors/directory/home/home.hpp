#pragma once

#include <set>

#include "actors/directory/effects.hpp"
#include "actors/directory/home/journal.hpp"
#include "actors/identity/names.hpp"

namespace ferry::detail {

struct Placement {
  Address actor;
  std::string type;
  NodeId host;
  Epoch epoch{};
  bool moving = false;
  std::size_t queued = 0;
  std::string name;
  std::optional<Error> obstacle;  ///< Set if it is saved and cannot run.
};

/// Migration and recovery, the home's half: it alone decides where each of its actors is.
///
///   settled --move--> [knocking] --> recalling --Handover--> saving --stored--> offering
///    |  ^                                                                        ^  |  |
///    |  +----------------------------------Verdict-------------------------------|--+  |
///    +--host lost, or home restarted--> rewinding ------------stored-------------+     |
///                                           ^-----------------refused, lost------------+
///
/// A checkpoint is a move to where the actor is. The old host keeps the actor frozen until the home
/// dismisses it, so a failed move resumes the very same object. Letters go again from the journal
/// to each new host, so no host ever forwards one. This node's Host is spoken to like any other.
class Home {
 public:
  Home(NodeId self, const Names& names, Effects& effects)
      : self_(self), names_(names), effects_(effects) {}

  /// Records an actor that was just spawned here. Its name must be free.
  void adopt(const Address& actor, const std::string& type, const Terms& terms);
  /// Brings back the actors of an earlier run.
  void restore(const std::vector<Saved>& actors);
  /// Forgets all, so that nothing that fails now goes into a journal: the next run tries it again.
  void close();

  void on(const NodeId& peer, const Post& post);
  void on(const NodeId& peer, Answer answer);
  void on(const NodeId& peer, Progress progress);
  void on(const NodeId& peer, const Outgoing& outgoing);
  void on(const NodeId& peer, const Measured& measured);
  void on(const NodeId& peer, const Handover& handover);
  void on(const NodeId& peer, const Verdict& verdict);
  void on(const NodeId& peer, const Ended& ended);
  /// Returns false if it is not for an Outgoing letter.
  bool take_reply(const Reply& reply);

  void stored(const Address& actor, const std::optional<Error>& failure);
  void placed(const effect::Place& place, const std::optional<Error>& failure);
  void peer_up(const NodeId& peer);
  void peer_lost(const NodeId& peer, const Error& cause);

  [[nodiscard]] std::vector<Placement> placements() const;
  [[nodiscard]] std::optional<Placement> placement_of(const Address& actor) const;
  /// Empty if no actor has that name.
  [[nodiscard]] Address named(const std::string& name) const;

 private:
  enum class Phase : std::uint8_t {
    settled,
    knocking,
    recalling,
    saving,
    offering,
    rewinding,
    erasing,
    asleep
  };

  struct Move {
    enum class Kind : std::uint8_t { move, checkpoint, park, recovery };
    Kind kind = Kind::move;
    std::string name;
    std::optional<Received> request;  ///< Empty if nobody waits for it.
    NodeId destination;
    std::optional<Error> failure;  ///< Set once it is being rolled back.
  };

  struct Record : Head {
    Phase phase = Phase::settled;
    ImagePtr image;  ///< Of its checkpoint.
    Journal journal;
    std::size_t checkpoint_at_bytes = 0;
    std::list<Move> moves;  ///< The first is under way, unless settled.
    std::vector<Received> watchers;
    bool is_measured = false;
    std::optional<Error> fate;  ///< Why it is asleep or being erased, unless all is well.
    // From a Handover until the move has settled:
    ImagePtr handed_over;
    NodeId frozen_on;  ///< Empty if that node is lost.
    Epoch frozen_epoch{};

    [[nodiscard]] bool is_recorded() const { return detail::is_recorded(type, epoch); }
    [[nodiscard]] bool has_host() const {
      return phase != Phase::saving && phase < Phase::rewinding;
    }
  };

  // letters.cpp: to and from the actors.
  Record* find(const Address& actor);
  Record* current(const NodeId& peer, const Address& actor, Epoch epoch);
  [[nodiscard]] Reply reply_for_ended(const Letter& letter) const;
  [[nodiscard]] static std::optional<Error> refusal_of(const Record& record, const Letter& letter);
  void serve(Record& record, const Received& request);
  void write(Record& record, JournalEntry entry);
  void forward(const Record& record, const Journal::Incoming& letter);
  void pass_on(const Record& record, const LetterPtr& letter);
  void notify_watcher(const Record& watcher, const Letter& watch, const Reply& reply);
  void fail_letters(Record& record, const Error& cause);
  void send(const NodeId& peer, Frame frame);

  // moves.cpp: moves and checkpoints.
  void start_next_move(Record& record);
  [[nodiscard]] Result<NodeId> resolve(const Record& record, const Move& move) const;
  Result<ImagePtr> take_custody(Record& record, const Image& handed_over);
  void save(Record& record);
  void saved(Record& record, const std::optional<Error>& failure);
  void offer(Record& record);
  void resume(Record& record);
  void settle(Record& record, const std::optional<Error>& failure);
  void report(const Record& record, const Move& move, const std::optional<Error>& failure);
  [[nodiscard]] bool is_up(const NodeId& node) const { return node == self_ || up_.contains(node); }
  [[nodiscard]] static Placement placement_of(const Record& record);

  // recovery.cpp: losses, restarts and ends.
  void on_loss(Record& record, const NodeId& peer, const Error& cause);
  void roll_back(Record& record, const Error& cause);
  void recover(Record& record);
  void rewind(Record& record);
  void rewound(Record& record, const std::optional<Error>& failure);
  void wake(Record& record);
  void put_to_sleep(Record& record, const std::optional<Error>& cause);
  void erase(Record& record, const std::optional<Error>& cause);
  void end(Record& record);

  NodeId self_;
  const Names& names_;
  Effects& effects_;
  std::map<Address, Record> records_;
  std::map<std::string, Address> by_name_;
  std::map<LetterId, Address> senders_;  ///< Of the Outgoing letters that have no reply.
  std::set<NodeId> up_;
  /// Why the latest actors to be lost were, for callers that come later.
  std::list<std::pair<Address, Error>> lost_;
};

}  // namespace ferry::detail
