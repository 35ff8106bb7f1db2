#pragma once

#include <string>

#include "ferry/detail/behavior.hpp"

namespace ferry::detail {

/// Starts a File actor: the adapter around one file's Authority. It takes ToFile messages.
///
/// It moves by itself to a node that may read and write the file and is its only user, and comes
/// back when that ends. There it answers what needs no disk without a round trip.
Address spawn_file_actor(Runtime& runtime, const std::string& name, const Address& disk,
                         bool as_successor);

}  // namespace ferry::detail
