#include "offload/workers/worker_process.hpp"

#include <fcntl.h>
#include <fmt/format.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/mman.h>

#include <csignal>
#include <cstring>

#include "actors/net/local_socket.hpp"
#include "actors/runtime/runtime.hpp"
#include "fsapi/vfs/limits.hpp"
#include "offload/config/units.hpp"
#include "offload/workers/content_relay.hpp"
#include "offload/workers/elf_file.hpp"
#include "persistence/base/file_io.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/state/known_mounts.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;
using Blame = WorkerExit::Blame;

// Where a confined worker finds its program, and Ferry's libraries.
const fs::path program_directory = "/app";
const fs::path ferry_directory = "/ferry";

constexpr auto measuring_interval = 50ms;
/// A worker's link closes a moment before its launcher tells how it has ended.
constexpr auto time_to_end_by_itself = 100ms;

/// Ferry's library and those that it needs, if they are not the system's, by their names.
std::map<std::string, fs::path> find_ferry_libraries() {
  std::map<std::string, fs::path> found;
  std::vector<std::string> names{FERRY_SONAME};
  while (!names.empty()) {
    const auto name = names.back();
    names.pop_back();
    const auto loaded = find_loaded(name);
    if (!loaded || is_system_library(loaded->path) || !found.emplace(name, loaded->path).second)
      continue;
    const auto needed =
        read_elf(Descriptor(::open(loaded->path.c_str(), O_RDONLY | O_CLOEXEC))).needed;
    names.insert(names.end(), needed.begin(), needed.end());
  }
  return found;
}

std::string hash_of(const Manifest& manifest) {
  CodeHasher hasher;
  for (const auto& file : manifest.files) hasher.add(file.hash);
  return hasher.finish().substr(0, 8);
}

std::string name_of_signal(int number) {
  const char* name = ::sigabbrev_np(number);
  return name != nullptr ? fmt::format("SIG{} ({}, signal {})", name, ::sigdescr_np(number), number)
                         : fmt::format("signal {}", number);
}

template <class Part>
Part read_part(const Descriptor& state, std::size_t offset) {
  Part part{};
  read_fully(state, offset, {reinterpret_cast<char*>(&part), sizeof part});
  return part;
}

}  // namespace

WorkerProcess::WorkerProcess(const Services& services, const effect::StartWorker& order)
    : node_(services),
      order_(order),
      wake_(::eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)),
      output_(services.runtime, order.home),
      report_{order.worker, order.home} {}

void WorkerProcess::stop(const Address& if_running) {
  const MutexLock lock(mutex_);
  if (if_running) doomed_.emplace(Clock::now() + limits::cancelled_handler_grace, if_running);
  if (!if_running) stop_at_ = std::min(stop_at_, Clock::now() + time_to_end_by_itself);
  ::eventfd_write(wake_.get(), 1);
}

bool WorkerProcess::is_stopping() const {
  const MutexLock lock(mutex_);
  return stop_at_ != never;
}

WorkerReport WorkerProcess::report() const {
  const MutexLock lock(mutex_);
  return report_;
}

Launcher::Command WorkerProcess::command_for(const StoredBuild& build, bool is_confined) const {
  static const auto ferry_libraries = find_ferry_libraries();
  const auto& options = node_.options;
  const auto rights = node_.roster.rights_of(order_.home);
  const auto top = is_confined ? program_directory : build.directory;
  Confinement confinement{options.workers.memory_bytes,
                          options.workers.allow_network && rights.has(PeerRight::network),
                          real_path(options.data),
                          {{build.directory, program_directory}}};
  auto search_path = top.string();
  const auto show = [&](const fs::path& file, const fs::path& name) {
    confinement.readable.push_back({file, ferry_directory / name});
    return is_confined ? ferry_directory / name : file;
  };
  for (const auto& [name, path] : ferry_libraries)
    search_path += ":" + show(path, name).parent_path().string();
  const auto entry = show(helper_path("libferry_worker.so"), "libferry_worker.so");
  for (const auto& file : build.manifest.files) {
    // The loader does not search for a library that the program names by a path.
    if (file.name.find('/') != std::string::npos)
      confinement.readable.push_back(
          {build.path_of(file), ("/tmp" / fs::path(file.name)).lexically_normal()});
  }
  for (const auto& mirror : options.mirrors) {
    if (std::error_code missing; rights.is_all() && fs::exists(mirror, missing))
      confinement.readable.push_back({mirror, mirror});
  }
  return {
      .arguments = {top / fs::path(build.manifest.files.front().name).filename()},
      .environment = {"LD_PRELOAD=" + entry.string(), "LD_LIBRARY_PATH=" + search_path, "HOME=/tmp",
                      "PATH=/usr/local/bin:/usr/bin:/bin",
                      // AddressSanitizer would refuse to start after a preloaded library.
                      "ASAN_OPTIONS=verify_asan_link_order=0"},
      .directory = "/tmp",
      // A confined worker shares no directory but those of its app, whose user has the usual mask.
      .umask = is_confined ? 022U : 077U,
      .confinement = is_confined ? std::optional(std::move(confinement)) : std::nullopt};
}

void WorkerProcess::create_state(const StoredBuild& build, bool is_confined,
                                 const Address& content_store) {
  const auto& options = node_.options;
  const auto home = node_.roster.find(order_.home).value_or(PeerRecord());
  const auto memory_bytes = options.workers.memory_bytes;
  WorkerSetup setup{.public_key = node_.roster.keys().public_key,
                    .number = number_of(order_.worker, node_.roster.main_node()),
                    .supervisor = node_.roster.id(),
                    .home = order_.home,
                    .home_device = {home.name, home.public_key},
                    .has_homes_code = static_cast<bool>(order_.program),
                    .peer_timeout = options.peer_timeout,
                    .cache_bytes = std::min<std::uint64_t>(options.cache_bytes, memory_bytes / 4),
                    .memory_bytes = memory_bytes,
                    .is_confined = is_confined,
                    .content_store = content_store};
  for (const auto& file : build.manifest.files) {
    const auto path = build.path_of(file);
    if (file.is_plugin)
      setup.plugins.push_back(is_confined ? program_directory / path.filename() : path);
  }
  if (home.rights().is_all()) setup.mirrors = {options.mirrors.begin(), options.mirrors.end()};

  state_ = Descriptor(::memfd_create("ferry-worker", MFD_CLOEXEC | MFD_ALLOW_SEALING));
  if (!state_) throw Error::from_errno(errno, "cannot share memory");
  write_fully(state_, sizeof(WorkerState), encode(setup).bytes);
  ::fcntl(state_.get(), F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL);
}

WorkerState::Summary WorkerProcess::read_summary() const {
  return read_part<WorkerState::Summary>(state_, offsetof(WorkerState, summary));
}

std::vector<WorkerExit::Running> WorkerProcess::read_running() const {
  constexpr auto table = offsetof(WorkerState, turns);
  const auto used = read_part<std::uint32_t>(state_, table + offsetof(TurnTable, used));
  std::vector<TurnTable::Entry> entries(
      std::min<std::size_t>(used, std::tuple_size_v<decltype(TurnTable::entries)>));
  read_fully(state_, table + offsetof(TurnTable, entries),
             {reinterpret_cast<char*>(entries.data()), entries.size() * sizeof(TurnTable::Entry)});
  std::vector<WorkerExit::Running> running;
  for (const auto& each : entries) {
    if (each.is_running == 0) continue;
    running.push_back({each.actor, each.has_turn != 0 ? std::optional(each.turn) : std::nullopt,
                       each.has_crashed != 0});
  }
  return running;
}

WorkerExit WorkerProcess::run(const StoredBuild& build, bool is_confined) {
  bool is_attached = false;
  try {
    const auto content_store =
        serve_content_store(node_.runtime, node_.content_directory.open_partition(order_.home));
    const Finally retired([&] { node_.runtime.retire(content_store); });
    create_state(build, is_confined, content_store.actor);
    auto [ours, theirs] = make_local_connection();
    auto command = command_for(build, is_confined);
    command.worker_descriptors = {theirs.get(), state_.get()};
    Launcher launcher(command, output_.open());
    theirs = {};
    const auto process = launcher.take_process();
    {
      const MutexLock lock(mutex_);
      report_.process = process;
      report_.program = fs::path(command.arguments.front()).filename();
      report_.build = hash_of(build.manifest);
      report_.is_confined = is_confined;
    }
    node_.runtime.transport().attach({order_.worker, std::move(ours), false, order_.home});
    is_attached = true;
    const auto verdict = watch(launcher);
    const auto outcome = launcher.take_outcome();
    output_.finish();
    return explain(outcome, verdict);
  } catch (const Error& error) {
    return {error.within(is_attached ? "its worker was lost" : "it cannot start a worker"),
            Blame::running, is_attached,
            is_attached ? read_running() : std::vector<WorkerExit::Running>()};
  }
}

std::optional<WorkerProcess::Verdict> WorkerProcess::watch(Launcher& launcher) {
  started_at_ = busy_at_ = measure_at_ = Clock::now();
  cpu_sample_ = {started_at_, {}};
  for (;;) {
    const auto [out, errors] = output_.descriptors_to_watch();
    std::array<pollfd, 4> waits{{{launcher.socket().get(), POLLIN, 0},
                                 {wake_.get(), POLLIN, 0},
                                 {out, POLLIN, 0},
                                 {errors, POLLIN, 0}}};
    // Nothing tells when the link is free for more output.
    const auto pause = out < 0 && errors < 0 ? measuring_interval / 10 : measuring_interval;
    ::poll(waits.data(), waits.size(), static_cast<int>(pause.count()));
    if (waits[0].revents != 0) return std::nullopt;
    eventfd_t ignored = 0;
    if (waits[1].revents != 0) ::eventfd_read(wake_.get(), &ignored);
    if (waits[2].revents != 0 || waits[3].revents != 0) output_.forward();
    if (auto verdict = judge(Clock::now())) {
      launcher.signal(SIGKILL);
      return verdict;
    }
  }
}

std::optional<WorkerProcess::Verdict> WorkerProcess::judge(Time now) {
  MutexLock lock(mutex_);
  // If it still has actors, it was stopped for its silence.
  if (now >= stop_at_) return Verdict{Blame::running, "its worker has stopped answering"};
  while (!doomed_.empty() && doomed_.begin()->first <= now) {
    const auto actor = doomed_.extract(doomed_.begin()).mapped();
    if (std::ranges::count(read_running(), actor, &WorkerExit::Running::actor) > 0)
      return Verdict{Blame::nobody, "its worker was ended with an actor that was killed"};
  }
  lock.unlock();
  if (now < measure_at_) return std::nullopt;
  measure_at_ = now + measuring_interval;
  if (read_summary().is_ready == 0 && now > started_at_ + limits::worker_start_time) {
    return Verdict{Blame::anybody, fmt::format("its worker did not start within {} s",
                                               limits::worker_start_time.count())};
  }
  stop_if_idle(now);
  return measure(now);
}

void WorkerProcess::stop_if_idle(Time now) {
  const auto summary = read_summary();
  node_.runtime.step([&](Router& router) {
    if (summary.own_tasks > 0 || router.workers().tasks_in(order_.worker) > 0) {
      busy_at_ = now;
      counts_when_busy_ = summary.counts;
    }
    // An earlier count may lack a task that the last of the others has spawned.
    const bool is_count_fresh = summary.counts - counts_when_busy_ >= 2;
    if (is_count_fresh && now > busy_at_ + node_.options.workers.idle_time)
      router.workers().stop_if_idle(order_.worker);
  });
}

std::optional<WorkerProcess::Verdict> WorkerProcess::measure(Time now) {
  const auto known = report();
  const auto usage =
      known.is_confined ? usage_of_sandbox(known.process) : usage_of_process(known.process);
  const MutexLock lock(mutex_);
  report_.usage = usage;
  if (const auto [since, cpu_time] = cpu_sample_; now >= since + 1s) {
    report_.cpu_percent = std::max(0.0, 100.0 * (usage.cpu_time - cpu_time) / (now - since));
    cpu_sample_ = {now, usage.cpu_time};
  }
  if (usage.processes > limits::processes_per_worker) {
    return Verdict{Blame::anybody, fmt::format("its worker started more than {} processes",
                                               limits::processes_per_worker)};
  }
  if (usage.memory_bytes <= node_.options.workers.memory_bytes) return std::nullopt;
  return Verdict{
      Blame::anybody,
      fmt::format("its worker passed the memory limit of {}, and was ended by {}",
                  format_size(node_.options.workers.memory_bytes), name_of_signal(SIGKILL))};
}

WorkerExit WorkerProcess::explain(const Launcher::Outcome& outcome,
                                  const std::optional<Verdict>& verdict) const {
  const auto summary = read_summary();
  const int signal = summary.signal != 0 ? summary.signal
                     : outcome.is_signal ? outcome.status - 128
                                         : 0;
  Verdict found{Blame::anybody};
  if (summary.is_out_of_memory != 0) {
    found.reason = "its worker asked for more than the memory limit of " +
                   format_size(node_.options.workers.memory_bytes);
  } else if (verdict && summary.signal == 0) {
    found = *verdict;
  } else if (signal != 0) {
    found.reason = "its worker was ended by " + name_of_signal(signal);
    if (signal == SIGKILL || signal == SIGTERM) found.blame = Blame::running;
  } else {
    found.reason = fmt::format("its worker exited with status {}", outcome.status);
  }
  if (summary.is_ready == 0) {
    const auto errors = output_.last_errors();
    found.reason += " as it started" + (errors.empty() ? "" : ": " + errors);
  }
  const auto backtrace =
      read_part<decltype(WorkerState::backtrace)>(state_, offsetof(WorkerState, backtrace));
  found.reason.append(backtrace.data(), ::strnlen(backtrace.data(), backtrace.size()));
  return {Error(Errc::crashed, found.reason), found.blame, true, read_running()};
}

}  // namespace ferry::detail
