#pragma once

#include "actors/protocol/pool/tenants.hpp"

namespace ferry::detail {

/// On a member of a pool, it stands between the Host and the homes of its tasks. From what passes
/// it keeps a Dossier on each, which is enough for another member to go on with the task.
///
///   Offer, Unpack --> attached --home lost--> detached --needs its home, home is back--> waiting
///                        | Recall to a fellow    ^ take_over()                              |
///                        `--> Consign, Passed                     Comeback, whenever it can <'
///
/// For a detached task the deputy plays the home: it takes its checkpoints and its answers. Nothing
/// that such a task does counts until the home has adopted it, so a copy too many does no harm.
///
/// On any other node, and for any other actor, it only passes things on.
class Deputy {
 public:
  Deputy(NodeId self, const Names& names, Host& host, const Tenants& tenants, Effects& effects)
      : self_(self), names_(names), host_(host), tenants_(tenants), effects_(effects) {}

  // From a task's home.
  void on(const Offer& offer);
  void on(const Unpack& unpack);
  void on(const Forward& forward, Time now);
  void on(const Recall& recall);
  void on(const Resume& resume, Time now);
  void on(const Dismiss& dismiss);
  void on(const Cancel& cancel);
  void on(const Returned& returned);
  // From a fellow.
  void on(const NodeId& fellow, Consign consign);
  void on(const NodeId& fellow, const Consigned& consigned);

  /// Sees each frame that leaves the node, and may change it. Returns false to hold it back.
  bool lets_pass(effect::Send& send, Time now);

  /// From an instance, before it reports the end of a turn or that it is frozen.
  void relied(const Instance& instance, Reliance reliance);

  void peer_up(const NodeId& peer);
  void peer_lost(const NodeId& peer, Time now);
  /// Forgets all without a word, so that what is stored stays.
  void close();

  /// After an effect::Keep. Nothing if the task has left.
  [[nodiscard]] std::optional<Dossier> dossier_of(const Address& actor) const;
  /// Goes on with what another member, or an earlier run of this one, has stored.
  void take_over(Dossier dossier, Time now);
  /// Brings a detached task to rest, with all that it has done in its dossier.
  void suspend(const Address& actor);
  /// Ends this copy of a task, unless it is attached.
  void drop(const Address& actor);

  enum class State : std::uint8_t { attached, detached, waiting };
  [[nodiscard]] std::optional<State> state_of(const Address& actor) const;
  /// Whether it is a task's message to itself, which needs no home.
  [[nodiscard]] bool is_own(const Address& actor, const MessageId& message) const;
  /// The tasks that have no instance.
  [[nodiscard]] std::vector<Placement> waiting() const;

 private:
  struct Ward {
    struct Arrival {
      std::uint64_t number = 0;
      MessagePtr message;
    };

    Dossier dossier;  ///< Without its messages.
    State state = State::attached;
    std::map<MessageId, Arrival> messages;  ///< All that the image has not handled.
    std::uint64_t arrivals = 0;
    std::vector<Reply> answers;  ///< Since the image.
    std::size_t bytes = 0;       ///< Of both.
    std::vector<Layer> root;     ///< What the instance makes its deltas on.
    bool home_has_root = true;

    /// As the Host sent it and with its whole image, until the home has answered.
    std::optional<Handover> handover;
    ImagePtr handed_over;
    Time frozen_at;
    NodeId pass_to;
    enum class Passing : std::uint8_t { not_yet, has_told_turns, consigned, passed } passing{};

    std::size_t unreturned = 0;  ///< Messages that it has sent.
    bool is_leaving = false;     ///< Its home has recalled it for a move.
    bool is_starting = false;
    bool is_stuck = false;  ///< Only its home can go on with it.
    bool is_suspended = false;

    void keep(const MessagePtr& message);
    [[nodiscard]] ImagePtr completed(const Image& image) const;
    /// Makes what was handed over its image.
    void advance();
    [[nodiscard]] std::vector<MessagePtr> messages_to_come() const;
    [[nodiscard]] bool is_hopeless() const {
      return dossier.descent.is_entangled && dossier.descent.mark == 0;
    }
  };
  struct Consignment {
    NodeId from;
    Dossier dossier;
  };

  // attached.cpp: while the home is there.
  Ward* find(const Address& actor);
  Ward& admit(Dossier dossier);
  void activate(Ward& ward);
  bool lets_pass(Ward& ward, Handover& handover, Time now);
  bool lets_pass(Ward& ward, const Outgoing& outgoing);
  bool lets_pass(Ward& ward, const Verdict& verdict);
  void note(Ward& ward, const Answer& answer);
  void note(Ward& ward, const Progress& progress);
  void consign(Ward& ward);
  void hand_over_instead(Ward& ward);
  void grow(Ward& ward, std::size_t bytes);
  void touch(const Ward& ward);
  void erase(const Address& actor);
  void send(const NodeId& peer, Frame frame);

  // detached.cpp: while it is not.
  void detach(Ward& ward);
  void restart(Ward& ward, Time now);
  void checkpoint(Ward& ward);
  void deliver_messages(const Ward& ward, Time now);
  void stall(Ward& ward);
  void rest(Ward& ward);
  void seek_home(Ward& ward);

  NodeId self_;
  const Names& names_;
  Host& host_;
  const Tenants& tenants_;
  Effects& effects_;
  std::map<Address, Ward> wards_;
  std::map<Address, Consignment> consignments_;
  std::map<MessageId, Address> unreturned_;
  std::set<NodeId> up_;
};

}  // namespace ferry::detail
