#pragma once

#include <nlohmann/json_fwd.hpp>
#include <string>

namespace ferry::cli {

/// The result of ferry locker `verb`.
void print_locker(const std::string& verb, const nlohmann::ordered_json& result);

}  // namespace ferry::cli
