#include "actors/runtime/function.hpp"

#include <fmt/core.h>

#include "actors/base/limits.hpp"
#include "actors/runtime/activation.hpp"
#include "ferry/detail/untyped.hpp"

namespace ferry::detail {

void check_options(const RunOptions& options, const ActorType& type) {
  const auto refuse = [&](const std::string& why) {
    throw Error(Errc::invalid_argument, fmt::format("cannot run {}: {}", type.name, why));
  };
  if (is_system_type(type.name)) refuse("names that start with ferry. are Ferry's own");
  if (options.node.empty()) refuse("the node's name is empty");
  if (options.restart_limit == 0) refuse("a restart_limit is at least 1");
  if (options.in_flight == 0 || options.in_flight > limits::map_in_flight)
    refuse(fmt::format("in_flight is from 1 to {}", limits::map_in_flight));
}

std::shared_ptr<Promise> start_function_actor(Runtime& runtime, const ActorType& type,
                                              const RunOptions& options, const std::string& node,
                                              std::string_view handler, Payload arguments) {
  ActorSettings settings{.checkpoint_interval = SpawnOptions().checkpoint_interval,
                         .restart_limit = options.restart_limit,
                         .on_host_loss = {options.on_host_loss},
                         .is_function = {node != home_name}};
  const auto actor = runtime.spawn(type, type.restore({"\xc0", {}}), {.settings = settings});
  if (node == auto_name)
    runtime.run_in_activation(actor, [](Activation& activation) { activation.measure(); });

  auto promise = std::make_shared<Promise>(actor.actor, running_task());
  Message message{
      .to = actor.actor, .handler = std::string(handler), .arguments = std::move(arguments)};
  promise->set_message(runtime.send_ahead(actor, node == home_name ? "" : node, std::move(message),
                                          completing(promise)));
  return promise;
}

void stop_function_actor(Runtime& runtime, const Address& actor) {
  runtime.send(nullptr, {.to = actor, .handler = std::string(stop_handler)}, nullptr);
}

UntypedFuture run_function(Runtime& runtime, const ActorType& type, const RunOptions& options,
                           Payload arguments) {
  check_options(options, type);
  value_or_throw(check_size(arguments, "the message"));
  prepare_output();
  const auto since = runtime.timer_clock().now();
  auto promise = start_function_actor(runtime, type, options, options.node, function_handler,
                                      std::move(arguments));
  stop_function_actor(runtime, promise->actor());
  if (options.timeout) set_deadline(runtime, promise, since, *options.timeout, type.name);
  return {runtime.shared_from_this(), std::move(promise)};
}

}  // namespace ferry::detail
