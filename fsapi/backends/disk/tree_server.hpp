#pragma once

#include <filesystem>

#include "ferry/directory.hpp"
#include "fsapi/delegations/messages.hpp"
#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

/// Starts the actor that serves the tree below `root` to one cache, for as long as any node has the
/// image's grant. The directory `hidden`, if any, is left out of it.
TreeImage serve_tree(Runtime& runtime, const Descriptor& root, const std::string& name,
                     Access access, const std::filesystem::path& hidden = {});

/// Ends it now, whoever has `grant`.
void withdraw_tree(const RemoteRef& grant);

}  // namespace ferry::detail
