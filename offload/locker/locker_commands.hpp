#pragma once

#include <nlohmann/json_fwd.hpp>

#include "offload/caller.hpp"

namespace ferry::detail {

class Station;

/// The result of ferry locker, whose second word is the request's "verb". Failures throw.
nlohmann::ordered_json work_on_locker(const Station& station, const nlohmann::ordered_json& request,
                                      const Interrupted& interrupted);

}  // namespace ferry::detail
