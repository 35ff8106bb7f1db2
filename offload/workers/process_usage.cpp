#include "offload/workers/process_usage.hpp"

#include <fcntl.h>
#include <fmt/core.h>

#include <filesystem>
#include <sstream>

#include "persistence/base/descriptor.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

std::string read_start_of(const fs::path& path) {
  const Descriptor file(::open(path.c_str(), O_RDONLY | O_CLOEXEC));
  std::string text(4096, '\0');
  text.resize(
      static_cast<std::size_t>(std::max<ssize_t>(::read(file.get(), text.data(), text.size()), 0)));
  return text;
}

/// `directory` is that of a process in a /proc. proc(5) describes its files.
void add_usage(const fs::path& directory, ProcessUsage& usage) {
  const auto times = read_start_of(directory / "stat");
  if (times.empty()) return;
  ++usage.processes;
  // After the name come 11 other fields, and then the process's two times and its children's.
  std::istringstream fields(times.substr(times.rfind(')') + 1));
  std::string skipped;
  for (int field = 0; field < 11; ++field) fields >> skipped;
  std::int64_t ticks = 0;
  for (int field = 0; field < 4 && fields >> ticks; ++field)
    usage.cpu_time += ticks * (Duration(std::chrono::seconds(1)) / ::sysconf(_SC_CLK_TCK));

  const auto status = read_start_of(directory / "status");
  for (const std::string_view name : {"\nRssAnon:", "\nRssShmem:", "\nVmSwap:"}) {
    if (const auto at = status.find(name); at != std::string::npos)
      usage.memory_bytes += std::strtoull(&status[at + name.size()], nullptr, 10) * 1024;
  }
}

}  // namespace

ProcessUsage usage_of_process(pid_t process) {
  ProcessUsage usage;
  add_usage(fmt::format("/proc/{}", process), usage);
  return usage;
}

ProcessUsage usage_of_sandbox(pid_t process) {
  ProcessUsage usage;
  std::error_code error;
  for (fs::directory_iterator each(fmt::format("/proc/{}/root/proc", process), error);
       !error && each != fs::directory_iterator(); each.increment(error)) {
    // Process 1 is ferry-launch.
    const auto name = each->path().filename().string();
    if (name != "1" && name.find_first_not_of("0123456789") == std::string::npos)
      add_usage(each->path(), usage);
  }
  // A sandbox may have no /proc.
  return usage.processes > 0 ? usage : usage_of_process(process);
}

}  // namespace ferry::detail
