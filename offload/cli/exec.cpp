#include "offload/cli/exec.hpp"

#include <fmt/ranges.h>
#include <sys/stat.h>

#include <cstring>

#include "ferry/placement.hpp"
#include "fsapi/session/mirrors.hpp"
#include "offload/cli/job_follower.hpp"
#include "offload/cli/output.hpp"
#include "offload/cli/programs.hpp"
#include "offload/config/project_file.hpp"
#include "offload/jobs/device/own_jobs.hpp"
#include "persistence/base/processes.hpp"

namespace ferry::cli {
namespace {

namespace fs = std::filesystem;
using detail::DirectoryMap;
using detail::JobRequest;
using detail::Project;
using Role = detail::Following::Role;

constexpr detail::TerminalSize usual_terminal{24, 80};

std::optional<Project> approved_project(const fs::path& data, const fs::path& directory) {
  auto project = detail::find_project(directory);
  if (!project || detail::is_approved(data, *project)) return project;
  throw Error(Errc::denied,
              fmt::format("{} is not approved, and it {} (read it, and then run ferry approve)",
                          project->file.string(), fmt::join(project->privileges, ", ")));
}

bool is_same_file(int one, int other) {
  struct stat first{};
  struct stat second{};
  return ::fstat(one, &first) == 0 && ::fstat(other, &second) == 0 &&
         first.st_dev == second.st_dev && first.st_ino == second.st_ino;
}

detail::Program program_of(const ExecOptions& options, const std::optional<Project>& project,
                           const std::string& directory) {
  detail::Program program{options.program, {}, directory};
  const auto terminal = own_terminal();
  if (options.has_terminal.value_or(terminal && !options.detaches))
    program.terminal = terminal.value_or(usual_terminal);
  auto variables = project ? project->environment : std::vector<std::string>();
  if (program.terminal) variables.insert(variables.begin(), {"TERM", "COLORTERM"});
  std::ranges::copy(options.environment, std::back_inserter(variables));
  for (const auto& entry : variables) {
    if (entry.find('=') != std::string::npos) {
      program.environment.push_back(entry);
    } else if (const char* value = std::getenv(entry.c_str())) {
      program.environment.push_back(entry + "=" + value);
    }
  }
  ::umask(program.umask = ::umask(0));
  program.merges_output =
      options.detaches ? program.terminal.has_value() : is_same_file(STDOUT_FILENO, STDERR_FILENO);
  program.wants_preload = options.wants_preload;
  program.is_confined = options.is_confined;
  program.prefetches = options.prefetches;
  return program;
}

/// Gives the map that has the project's root the project's exclusions and scratch directories.
void apply_project(const Project& project, DirectoryMap& map) {
  const auto below = project.root.lexically_relative(map.directory);
  const auto from_top = [&](const std::string& path) {
    return (below / path).lexically_normal().string();
  };
  for (const auto& pattern : project.excluded) {
    const bool is_anchored = pattern.find('/') < pattern.find_last_not_of('/');
    map.excluded.patterns.push_back(
        is_anchored ? "/" + from_top(pattern.substr(pattern.starts_with('/') ? 1 : 0)) : pattern);
  }
  for (const auto& path : project.scratch) {
    // The server's directory needs one here to take the place of.
    const auto here = project.root / path;
    if (fs::weakly_canonical(here) != here || map.excluded.covers(from_top(path))) {
      throw Error(
          Errc::invalid_argument,
          fmt::format("cannot use {} as a scratch directory: it is excluded, or behind a symlink",
                      here.string()));
    }
    if (std::error_code error; !fs::create_directories(here, error) && error)
      throw Error::from_errno(error.value(), "cannot make the scratch directory " + here.string());
    map.scratch.push_back(from_top(path));
    map.excluded.patterns.push_back("/" + from_top(path) + "/*");
  }
}

std::vector<DirectoryMap> maps_for(const ExecOptions& options,
                                   const std::optional<Project>& project,
                                   const fs::path& directory) {
  std::set<fs::path> directories{directory};
  for (const auto& share : options.shares) directories.insert(real_path(share, "share"));
  if (project) {
    directories.insert(real_path(project->root, "share"));
    for (const auto& share : project->shares) directories.insert(real_path(share, "share"));
  }
  std::vector<DirectoryMap> maps;
  for (const auto& each : directories) {
    if (!maps.empty() && detail::is_within(each, maps.back().directory)) continue;
    maps.push_back({each});
    if (project && detail::is_within(project->root, each)) apply_project(*project, maps.back());
  }
  return maps;
}

/// Finds the paths in the arguments that go up by "..", as in ../build, -B../build or --out=../x.
void warn_of_unshared_paths(const JobRequest& request) {
  for (const auto& argument : request.program.arguments) {
    const auto start = argument.find("..");
    if (start == std::string::npos || argument.find_first_of(" \n") != std::string::npos) continue;
    const auto path = argument.substr(start);
    const bool starts_path =
        start == 0 || argument[start - 1] == '=' || (start == 2 && argument[0] == '-');
    if (!starts_path || (path != ".." && !path.starts_with("../"))) continue;
    const auto target = (fs::path(request.program.directory) / path).lexically_normal();
    const auto has_it = [&](const DirectoryMap& map) {
      return detail::is_within(target, map.directory);
    };
    if (std::ranges::any_of(request.maps, has_it)) continue;
    complain(
        fmt::format("{} is not shared: the program does not see this machine's {}, and what it "
                    "writes there does not come back (give --share, or make a {})",
                    path, target.string(), detail::project_file_name));
  }
}

std::vector<Forward> forwards_of(const std::vector<std::string>& texts) {
  std::vector<Forward> forwards;
  forwards.reserve(texts.size());
  for (const auto& text : texts) forwards.push_back(detail::value_or_throw(parse_forward(text)));
  return forwards;
}

int run_here(detail::Program program, const ExecOptions& options) {
  if (options.detaches || options.is_confined) {
    throw Error(
        Errc::unreachable,
        "no server answers, and only a server can detach or confine a job (see ferry doctor)");
  }
  complain("no server answers, so the program runs here");
  for (auto& entry : program.environment) ::putenv(entry.data());
  ::execvp(program.arguments.at(0).c_str(), detail::pointers_to(program.arguments).data());
  const int error = errno;
  complain(
      fmt::format("cannot run {} on this machine: {}", program.arguments[0], std::strerror(error)));
  return error == ENOENT ? 127 : 126;
}

}  // namespace

int exec(const fs::path& data, const ExecOptions& options) {
  refuse_under_preload("exec");
  const auto directory = real_path(".", "share");
  const auto project = approved_project(data, directory);
  const auto node = options.node.empty() && project ? project->node : options.node;
  if (node.empty()) {
    throw BadUsage(
        fmt::format("--on is required, unless a {} names the node (see ferry exec --help)",
                    detail::project_file_name));
  }
  JobRequest request{JobRequest::Kind::exec, maps_for(options, project, directory), node,
                     program_of(options, project, directory)};
  request.following.role = options.detaches ? Role::start : Role::exec;
  warn_of_unshared_paths(request);
  const auto status = JobFollower(data, request, forwards_of(options.forwards)).run();
  return status ? *status : run_here(request.program, options);
}

int follow(const fs::path& data, const std::string& job, Role role,
           const std::vector<std::string>& forwards, bool is_forced) {
  const detail::OwnJobs jobs(data);
  const auto known = jobs.get(jobs.complete(job).value_or(job));
  const JobRequest request{.kind = JobRequest::Kind::follow,
                           .node = known.node,
                           .job = known.id,
                           .following = {role},
                           .is_forced = is_forced};
  return JobFollower(data, request, forwards_of(forwards)).run().value_or(1);
}

int approve(const fs::path& data, const std::string& directory) {
  const auto project = detail::find_project(real_path(directory, "approve"));
  if (!project) {
    throw Error(Errc::not_found, fmt::format("there is no {} in {} or above it",
                                             detail::project_file_name, directory));
  }
  detail::approve(data, *project);
  say("approved {}", project->file.string());
  for (const auto& privilege : project->privileges) say("it {}", privilege);
  return 0;
}

}  // namespace ferry::cli
