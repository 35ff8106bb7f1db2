#pragma once

#include "actors/runtime/runtime.hpp"
#include "offload/pool/messages.hpp"

namespace ferry::detail::pool {

/// Starts the actor that tells a home where the tasks are that it has lost sight of.
void serve_finder(Runtime& runtime, std::function<TaskLocation(const Address&)> find);

}  // namespace ferry::detail::pool
