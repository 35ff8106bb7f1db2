#pragma once

#include "actors/wire/frames.hpp"

namespace ferry::detail {

/// A call that has had a turn and is not answered yet.
struct OpenCall {
  Address actor;
  MessageId message;
  std::vector<Address> readers;  ///< Of the Yields among its arguments.
  FERRY_FIELDS(actor, message, readers)
};

/// What the running handler has asked for. Its Activation acts on that when the handler returns.
struct TurnState {
  struct LateAnswer {
    OpenCall call;
    Result<Payload> result;
  };

  TurnState() { of_this_thread = this; }
  TurnState(const TurnState&) = delete;
  TurnState& operator=(const TurnState&) = delete;
  ~TurnState() { of_this_thread = nullptr; }

  /// That of the turn that runs on this thread, or null.
  static TurnState* current() { return of_this_thread; }

  /// The one under which the handler's arguments are unpacked.
  const Packing* arguments = nullptr;
  std::vector<Address> readers;  ///< As in OpenCall, for the running call.
  std::unique_ptr<NextStep> next_step;
  bool is_reply_postponed = false;
  std::vector<LateAnswer> late_answers;  ///< To calls that were postponed.
  std::size_t reply_handlers = 0;        ///< How many calls the turn has made that have one.
  bool is_in_once = false;

 private:
  static inline thread_local TurnState* of_this_thread = nullptr;
};

}  // namespace ferry::detail
