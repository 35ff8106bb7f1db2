#include "offload/workers/worker_main.hpp"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include <csignal>
#include <fstream>

#include "actors/hosting/registry.hpp"
#include "actors/runtime/runtime.hpp"
#include "fsapi/service/file_service.hpp"
#include "offload/launcher/path_relay.hpp"
#include "offload/workers/content_relay.hpp"
#include "offload/workers/crash_handler.hpp"
#include "persistence/base/file_io.hpp"
#include "persistence/state/memory_store.hpp"

namespace ferry::detail {
namespace {

constexpr std::chrono::milliseconds report_interval{250};
/// The stacks of threads count as data, even while they are unused.
constexpr std::uint64_t stack_allowance = limits::busy_threads * 8 * limits::mib;

WorkerState* state = nullptr;

WorkerSetup take_setup() {
  const Descriptor file(worker_state_descriptor);
  std::string bytes(size_of(file) - sizeof(WorkerState), '\0');
  read_fully(file, sizeof(WorkerState), bytes);
  return value_or_throw(decode<WorkerSetup>(bytes));
}

/// The supervisor ends a worker that uses more than its limit. This stops one that would take a
/// great deal more before the supervisor looks again.
void limit_allocation(std::uint64_t memory_bytes) {
  std::uint64_t pages = 0;  // The sixth figure is what the process has mapped as data.
  std::ifstream figures("/proc/self/statm");
  for (int field = 0; field < 6; ++field) figures >> pages;
  const auto bytes =
      pages * static_cast<std::uint64_t>(::getpagesize()) + memory_bytes + stack_allowance;
  const auto most = static_cast<rlim_t>(std::min<std::uint64_t>(bytes, RLIM_INFINITY));
  const rlimit limit{most, most};
  ::setrlimit(RLIMIT_DATA, &limit);
}

[[noreturn]] void run_node(const WorkerSetup& setup) {
  MemoryStore store;
  Roster roster(store, setup.public_key, setup.number);
  if (!same_device(setup.home, roster.id())) roster.add(setup.home_device);
  const auto runtime = std::make_shared<Runtime>(store, roster, "", setup.peer_timeout);
  const auto open_content_store = [&](const NodeId& peer) {
    return same_device(peer, setup.home) ? content_store_at(*runtime, setup.content_store)
                                         : nullptr;
  };
  const FileService::Settings settings{.cache_bytes = static_cast<std::size_t>(setup.cache_bytes),
                                       .mirrors = {setup.mirrors.begin(), setup.mirrors.end()},
                                       .mounts = KnownMounts(),
                                       .open_content_store = open_content_store};
  const auto files = std::make_shared<FileService>(*runtime, store, settings);
  files->use_path_server(std::make_shared<LocalPaths>(
      setup.is_confined ? ask_sandbox_for_path_relay : start_path_relay, files->wal_indexes()));
  runtime->extend(files, nullptr, {});
  if (setup.has_homes_code) runtime->share_code_with(setup.home);
  runtime->step([&](Router& router) { router.set_supervisor(setup.supervisor); });
  runtime->transport().attach({setup.supervisor, Descriptor(worker_link_descriptor), true});
  state->summary.is_ready = 1;
  runtime->start();

  // The supervisor ends the process.
  for (;; std::this_thread::sleep_for(report_interval)) {
    runtime->step([](Router& router) {
      state->summary.own_tasks = static_cast<std::uint32_t>(router.home().tasks());
      ++state->summary.counts;
    });
  }
}

}  // namespace

bool is_worker_process() { return state != nullptr; }

}  // namespace ferry::detail

void ferry_prepare_worker() {
  using namespace ferry::detail;
  void* shared = ::mmap(nullptr, sizeof(WorkerState), PROT_READ | PROT_WRITE, MAP_SHARED,
                        worker_state_descriptor, 0);
  if (shared == MAP_FAILED) {
    std::perror("ferry: cannot become a worker");
    std::_Exit(1);
  }
  state = static_cast<WorkerState*>(shared);
  TurnTable::use(state->turns);
  record_crashes_in(*state);
  // A program that an actor starts is no worker.
  ::unsetenv("LD_PRELOAD");
  for (const int own : {worker_link_descriptor, ferry::launch::sandbox_relay_descriptor})
    ::fcntl(own, F_SETFD, FD_CLOEXEC);
  std::setvbuf(stdout, nullptr, _IOLBF, 0);
  std::signal(SIGPIPE, SIG_IGN);
}

int ferry_worker_main(int /*count*/, char** /*arguments*/, char** /*environment*/) try {
  using namespace ferry::detail;
  const auto setup = take_setup();
  for (const auto& plugin : setup.plugins) value_or_throw(load_actor_library(plugin));
  intercept_exit();
  limit_allocation(setup.memory_bytes);
  run_node(setup);
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  std::_Exit(1);
}
