// A function runs in an actor of its own, so it needs nothing of the protocols that a call does
// not.
#pragma once

#include "actors/runtime/calls.hpp"
#include "ferry/run_options.hpp"

namespace ferry::detail {

/// The handler of every FunctionActor.
inline constexpr std::string_view function_handler = "run";

/// Throws unless the options can be used for `type`.
void check_options(const RunOptions& options, const ActorType& type);

/// Spawns an actor for the function `type`, and sends it its first message. The actor and the
/// message leave for `node` together. If they cannot go there, the message fails.
std::shared_ptr<Promise> start_function_actor(Runtime& runtime, const ActorType& type,
                                              const RunOptions& options, const std::string& node,
                                              std::string_view handler, Payload arguments);

/// Ends the actor after the messages sent so far.
void stop_function_actor(Runtime& runtime, const Address& actor);

}  // namespace ferry::detail
