#pragma once

#include <map>
#include <set>

#include "actors/wire/frames.hpp"

namespace ferry::detail {

/// What a FailoverProxy remembers of one task.
struct ProxiedTask {
  /// FailoverProxy describes these states.
  enum class State : std::uint8_t { attached, detached, waiting };
  /// How far a direct transfer to a co-member has come.
  enum class TransferStage : std::uint8_t { not_yet, has_reported_turns, offered, passed };

  struct Arrival {
    std::uint64_t number = 0;
    MessagePtr message;
  };

  RecoveryRecord record;  ///< Its `messages` are empty: they are in the map below.
  State state = State::attached;
  std::map<MessageId, Arrival>
      messages;  ///< Every message that the record's image has not handled.
  std::uint64_t arrivals = 0;
  std::vector<Reply> answers;    ///< What the task has answered since the record's image.
  std::size_t bytes = 0;         ///< The size of `messages` and `answers` since that image.
  std::vector<StateLayer> root;  ///< The layers on which the instance makes its deltas.
  bool home_has_root = true;

  /// The Handover as the Host sent it, until the home has answered.
  std::optional<Handover> handover;
  ImagePtr handed_over;  ///< The image of `handover`, with all its layers and messages.
  Time frozen_at;
  NodeId transfer_to;
  TransferStage transfer_stage{};

  std::size_t unanswered_sends = 0;  ///< Messages that the task has sent, and has no reply to.
  std::set<MessageId> unconfirmed;   ///< What it has taken directly, until its home confirms that.
  bool is_leaving = false;           ///< The home has asked for a Handover, in order to move it.
  bool is_starting = false;
  bool is_stuck = false;  ///< Only the home can go on with the task.
  bool is_suspended = false;

  void keep(const MessagePtr& message);
  /// Adds the layers and messages that the Host has left out of `image`.
  [[nodiscard]] ImagePtr completed(const Image& image) const;
  /// The record's image. If the task was spawned as detached, `edit` changes its blocks first.
  [[nodiscard]] ImagePtr image_with(const std::function<void(SavedBlocks&)>& edit) const;
  /// Makes `handed_over` the record's image.
  void advance();
  /// The messages that the record's image has not taken yet, in the order of their arrival.
  [[nodiscard]] std::vector<MessagePtr> messages_to_come() const;
  /// Whether the task has sent or taken something that its home may never hear of.
  [[nodiscard]] bool is_in_doubt() const { return unanswered_sends > 0 || !unconfirmed.empty(); }
  /// Whether the home would refuse whatever this copy of the task did alone.
  [[nodiscard]] bool needs_home() const {
    return record.lineage.has_side_effects && record.lineage.mark == 0;
  }
};

}  // namespace ferry::detail
