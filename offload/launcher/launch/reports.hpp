// How ferry-launch sends its reports.
#pragma once

#include "offload/launcher/launch/protocol.hpp"
#include "offload/launcher/launch/system_call.hpp"
#include "persistence/base/unix_socket.hpp"

namespace ferry::launch {

inline void send_report(const detail::Descriptor& node, Report report, int passed = -1) {
  detail::send_all(node, {reinterpret_cast<const char*>(&report), sizeof report}, passed);
}

inline void report_failure(const detail::Descriptor& node, Report::Kind kind,
                           const Failure& failure) {
  Report report{kind, failure.code().value()};
  failure.step.copy(report.step.data(), report.step.size() - 1);
  send_report(node, report);
}

}  // namespace ferry::launch
