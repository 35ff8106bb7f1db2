#include "persistence/base/log.hpp"

#include <spdlog/sinks/stdout_color_sinks.h>
#include <spdlog/spdlog.h>

#include <cstdlib>

#include "ferry/printable.hpp"

namespace ferry::detail {
namespace {

spdlog::level::level_enum level_of(Severity severity) {
  if (severity == Severity::info) return spdlog::level::info;
  return severity == Severity::warning ? spdlog::level::warn : spdlog::level::err;
}

spdlog::level::level_enum chosen_level(Severity otherwise) {
  const char* name = std::getenv("FERRY_LOG");
  if (name == nullptr) return level_of(otherwise);
  // spdlog takes a word that it does not know for "off".
  const auto level = spdlog::level::from_str(name);
  return level != spdlog::level::off || std::string_view(name) == "off" ? level
                                                                        : level_of(otherwise);
}

spdlog::logger& logger() {
  // Never destroyed, as a Node may outlive other statics.
  static const auto* const instance = new std::shared_ptr<spdlog::logger>([] {
    if (auto registered = spdlog::get("ferry")) return registered;
    auto made = spdlog::stderr_color_mt("ferry");
    made->set_pattern("%Y-%m-%d %T %n %^%l%$: %v");
    made->set_level(chosen_level(Severity::warning));
    return made;
  }());
  return **instance;
}

}  // namespace

void log(Severity severity, std::string_view message) {
  logger().log(level_of(severity), "{}", printable(message));
}

void log_from(Severity severity) { logger().set_level(chosen_level(severity)); }

}  // namespace ferry::detail
