#include "offload/jobs/server/job_program.hpp"

#include <fmt/format.h>

#include <list>

#include "fsapi/frontends/fuse/mount.hpp"
#include "fsapi/frontends/preload/host.hpp"
#include "persistence/base/log.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

/// A program gets only a few of the node's variables, because the others may hold secrets.
std::vector<std::string> environment_for(const Program& program, bool is_confined) {
  std::map<std::string, std::string> entries{{"PWD", "PWD=" + program.directory}};
  for (const std::string name :
       {"PATH", "HOME", "USER", "LOGNAME", "SHELL", "LANG", "TZ", "TMPDIR"}) {
    if (const char* value = std::getenv(name.c_str())) entries[name] = name + "=" + value;
  }
  if (is_confined) {
    entries["HOME"] = "HOME=/tmp";
    entries["PATH"] = "PATH=/usr/local/bin:/usr/bin:/bin";
    entries.erase("TMPDIR");
  }
  for (const auto& entry : program.environment) entries[entry.substr(0, entry.find('='))] = entry;
  std::vector<std::string> environment;
  environment.reserve(entries.size());
  for (auto& [name, entry] : entries) environment.push_back(std::move(entry));
  return environment;
}

/// One name for each path of the device, so that no job can put a symlink on the way to another's.
std::string scratch_name_for(const std::string& path) {
  std::string name;
  for (const char each : path.substr(1))
    name += each == '/' ? "%2F" : each == '%' ? "%25" : std::string(1, each);
  return name;
}

std::vector<Confinement::Binding> make_scratch(const JobProgram& job) {
  std::vector<Confinement::Binding> bindings;
  for (const auto& share : job.request.shares) {
    for (const auto& below : share.scratch) {
      const auto path = join_path(share.directory, below);
      const auto kept_at = job.scratch / scratch_name_for(path);
      std::error_code error;
      fs::create_directories(kept_at, error);
      if (error)
        throw Error::from_errno(error.value(), "cannot keep the scratch directory " + path);
      bindings.push_back({kept_at, path});
    }
  }
  return bindings;
}

Launcher::Command command_of(const JobProgram& job) {
  const auto& program = job.request.program;
  return {.arguments = program.arguments,
          .environment = environment_for(program, job.confinement.has_value()),
          .directory = program.directory,
          .umask = program.umask,
          .confinement = job.confinement,
          .scratch = make_scratch(job),
          .has_terminal = program.terminal.has_value(),
          .node_name = job.request.node_name};
}

}  // namespace

JobProgram::Ending JobProgram::run(const std::vector<MappedTree>& trees,
                                   const OpenStreams& open_streams,
                                   const Supervise& supervise) const {
  auto command = command_of(*this);
  if (!request.program.wants_preload) {
    auto with_mounts = command;
    for (const auto& each : trees) with_mounts.mounts.push_back(each.directory);
    std::list<Mount> mounts;  // They outlast the launcher, whose programs may wait for them.
    Launcher launcher(with_mounts, open_streams());
    for (const auto& each : trees) {
      const auto device = launcher.take_device();
      if (!device) {
        log(Severity::info, "serving a program by preload: " + std::string(device.error().what()));
        break;
      }
      mounts.emplace_back(each.tree, *device);
    }
    if (mounts.size() == trees.size()) {
      Ending ending{supervise(launcher)};
      for (const auto& path : launcher.discarded()) {
        ending.warnings.push_back(fmt::format(
            "{} is not shared, so what the program wrote there is gone (give --share for it)",
            path));
      }
      return ending;
    }
  }
  if (!command.scratch.empty())
    throw Error(Errc::denied, "scratch directories need FUSE and user namespaces on that node");
  PreloadHost host(trees, rescuer, wal_indexes);
  add_preload(command.environment, host.setting());
  Launcher launcher(command, open_streams());
  const int status = supervise(launcher);
  return {status, host.stop()};
}

}  // namespace ferry::detail
