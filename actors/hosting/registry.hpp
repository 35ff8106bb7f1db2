// The actor types that this process can receive.
#pragma once

#include <filesystem>

#include "ferry/detail/behavior.hpp"
#include "persistence/base/result.hpp"

namespace ferry::detail {

/// The error speaks of this node as "it", for the node that asked. Only an actor's home may upgrade
/// it: upgraded elsewhere, it could not come back.
Result<const ActorType*> find_type(const std::string& name, std::uint32_t version, bool is_home);

/// Empty until this process has made an actor of the type.
std::string fingerprint_of(const std::string& name);

/// Fails, and says what differs, unless this process's type `name` has that fingerprint or none.
/// The error speaks of this node as "it".
Result<> check_fingerprint(const std::string& name, const std::string& fingerprint);

/// Fails if two different structs were given `name`.
Result<> check_unambiguous(const std::string& name);

/// The types that apps have registered, without Ferry's own.
std::vector<const ActorType*> registered_types();

/// Registers the types in a shared library, for the life of the process.
Result<> load_actor_library(const std::filesystem::path& path);

}  // namespace ferry::detail
