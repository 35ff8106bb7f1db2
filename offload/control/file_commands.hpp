#pragma once

#include <nlohmann/json_fwd.hpp>

#include "offload/caller.hpp"

namespace ferry::detail {

class Station;

/// The result of a command for which works_on_files() holds. Failures throw.
nlohmann::ordered_json work_on_files(const Station& station, const nlohmann::ordered_json& request,
                                     const Interrupted& interrupted);

/// The node's remote volumes and their cache.
nlohmann::ordered_json describe_remotes(const Station& station);
/// Its memory volumes, and what of each a crash would lose.
nlohmann::ordered_json describe_memory(const Station& station);

}  // namespace ferry::detail
