// What /proc says about another process.
#pragma once

#include <sys/types.h>

#include <filesystem>
#include <fstream>
#include <map>
#include <string>

namespace ferry::bench {

/// 0 if the process or thread has ended.
inline double status_field(const std::filesystem::path& directory, const std::string& label) {
  std::ifstream status(directory / "status");
  for (std::string line; std::getline(status, line);) {
    if (line.starts_with(label)) return std::stod(line.substr(label.size()));
  }
  return 0;
}

inline double resident_megabytes(pid_t process) {
  const auto kibibytes = status_field("/proc/" + std::to_string(process), "VmRSS:");
  if (kibibytes == 0) throw std::runtime_error("a server ended while it was being measured");
  return kibibytes * 1024 / 1e6;
}

/// By thread, because the kernel's sum for a process is not readable from outside it.
using ContextSwitches = std::map<std::string, double>;

inline ContextSwitches context_switches(pid_t process) {
  ContextSwitches switches;
  for (const auto& thread :
       std::filesystem::directory_iterator("/proc/" + std::to_string(process) + "/task")) {
    switches[thread.path()] = status_field(thread, "voluntary_ctxt_switches:") +
                              status_field(thread, "nonvoluntary_ctxt_switches:");
  }
  return switches;
}

/// A thread that ended in between woke at least once.
inline double switches_between(ContextSwitches before, const ContextSwitches& after) {
  double sum = 0;
  for (const auto& [thread, count] : after) {
    sum += std::max(0.0, count - before[thread]);
    before.erase(thread);
  }
  return sum + static_cast<double>(before.size());
}

}  // namespace ferry::bench
