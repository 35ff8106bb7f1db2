#include "offload/node/node_services.hpp"

#include <future>

#include "actors/hosting/background.hpp"
#include "actors/runtime/task_shutdown.hpp"
#include "fsapi/backends/memory/checkpointer.hpp"
#include "fsapi/service/file_service.hpp"
#include "offload/commands/file_commands.hpp"
#include "offload/commands/locker_commands.hpp"
#include "offload/commands/node_commands.hpp"
#include "offload/config/settings.hpp"
#include "offload/jobs/exec_service.hpp"
#include "offload/jobs/jobs.hpp"
#include "offload/placement/auto_placement.hpp"
#include "offload/pool/member/member.hpp"
#include "offload/pool/pools.hpp"
#include "offload/volumes/locker_roles.hpp"
#include "offload/volumes/mounted_caches.hpp"
#include "offload/volumes/remote_volumes.hpp"
#include "offload/volumes/volume_resolver.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/state/known_directories.hpp"

namespace ferry::detail {
namespace {

NodeOptions with_libraries_loaded(NodeOptions options) {
  load_libraries(options);
  return options;
}

}  // namespace

// The libraries are loaded first, because ferry.toml may name stores whose plug-ins are in them.
NodeServices::NodeServices(const NodeOptions& options, std::chrono::milliseconds patience)
    : options_(complete(with_libraries_loaded(options))),
      directory_(value_or_throw(DataDirectory::open(options_.data, patience))),
      roster_(directory_.store()),
      known_directories_(std::make_shared<KnownDirectories>(
          &directory_.store(), options_.temporary ? KnownMounts() : KnownMounts(options_.data))),
      remote_volumes_(std::make_shared<RemoteVolumes>(directory_.store(), options_, roster_.id(),
                                                      known_directories_)),
      memory_(std::make_shared<Checkpointer>(directory_.store(), options_.memory,
                                             known_directories_->mounts())),
      mounted_(std::make_unique<MountedCaches>()) {
  memory_->recover();
}

NodeServices::~NodeServices() {
  stop();
  memory_->stop();
  remote_volumes_->stop(Clock::now());
  if (locker_) locker_->stop();
  // If start() has failed, the runtime still has hooks into the pools.
  if (runtime_) runtime_->shut_down();
}

void NodeServices::start(Role role) {
  role_ = role;
  if (is_resident()) load_libraries(options_);
  runtime_ = std::make_shared<Runtime>(directory_.store(), roster_,
                                       is_resident() ? options_.listen : "", options_.peer_timeout);
  address_ = runtime_->transport().address();
  set_up_files();
  auto_placement_ =
      std::make_shared<AutoPlacement>(*runtime_, directory_.store(), roster_, options_);
  runtime_->extend(files_, auto_placement_, set_up_pools());
  // Before any link is up, or an early peer would be told that there are no shares.
  if (!options_.shares.empty()) {
    shares_ = std::make_unique<ShareService>(*runtime_, files_->directories(), options_,
                                             known_directories_->mounts());
  }
  locker_ = std::make_unique<LockerRoles>(
      locker::Device::Setting{*runtime_, roster_, directory_.store(), options_.data / "chunks",
                              options_.locker, is_resident(), known_directories_->mounts()},
      *remote_volumes_, options_.name);
  volumes_ = std::make_unique<VolumeResolver>(VolumeResolver::Services{
      options_, roster_, known_directories_->mounts(), files_->directories(), files_->open_files(),
      ShareClient(*runtime_, roster_, files_->directories(), options_.name), *remote_volumes_,
      *memory_, *locker_});
  if (is_resident()) {
    remote_volumes_->resume();
    runtime_->restore_tasks();
    files_->open_files().sweep_kept();
    if (options_.allow_exec) {
      exec_ = std::make_unique<ExecService>(ExecJob::Services{
          *runtime_, files_->directories(), files_->peer_losses(), files_->rescuer()});
    }
  }
  if (member_) member_->start();
  runtime_->start();
  is_running_ = true;
}

void NodeServices::set_up_files() {
  const FileService::Settings settings{.cache_bytes = options_.cache_bytes,
                                       .consistency = options_.consistency,
                                       .mirrors = options_.mirrors,
                                       .kept = options_.data / "kept",
                                       .rescued = options_.data / "rescued",
                                       .stores = remote_volumes_,
                                       .memory = memory_,
                                       .mounts = known_directories_->mounts()};
  files_ = std::make_shared<FileService>(*runtime_, directory_.store(), settings);
  remote_volumes_->serve_through(files_->open_files());
}

PoolHooks NodeServices::set_up_pools() {
  pools_ = std::make_unique<pool::Pools>(*runtime_, roster_, directory_.store());
  auto hooks = pools_->hooks();
  if (!is_resident()) return hooks;
  if (options_.pool.name.empty()) {
    // A node that has left its pool forgets the pool's peers, as it would not hear of revocations.
    roster_.revise({}, [](const PeerRecord& peer) {
      return peer.is(Affiliation::Kind::device) || peer.is(Affiliation::Kind::co_member);
    });
    return hooks;
  }
  if (address_.empty())
    throw Error(Errc::invalid_argument, "a member of a pool must listen (give --listen HOST:PORT)");
  member_ = std::make_unique<pool::Member>(
      pool::Member::Setting{*runtime_, roster_, options_, address_,
                            [this] { return exec_ ? exec_->running() : 0; }, known_directories_});
  files_->set_cache_share(options_.pool.device_cache_bytes);
  hooks.record_changed = [this](const Address& actor) { member_->record_changed(actor); };
  return hooks;
}

void NodeServices::stop() {
  if (!is_running_.exchange(false)) return;
  const auto deadline = Clock::now() + limits::shutdown_grace;
  if (member_) member_->leave(Clock::now() + limits::shutdown_grace / 2);
  if (exec_) exec_->stop(deadline);
  TaskShutdown tasks(*runtime_, roster_);
  tasks.clear_tasks(deadline);
  // Writes get until the deadline to go home. Shutting the runtime down then ends the wait for
  // them.
  std::promise<void> settled;
  JobGroup settling;
  settling.run([&] {
    const Finally report([&] { settled.set_value(); });
    files_->open_files().settle_all();
  });
  settled.get_future().wait_for(
      std::max<Duration>(deadline - Clock::now(), std::chrono::seconds(1)));
  tasks.erase_abandoned(std::max(deadline, Clock::now() + std::chrono::seconds(1)));
  memory_->stop();
  remote_volumes_->stop(std::max(deadline, Clock::now() + std::chrono::seconds(1)));
  locker_->stop();
  if (member_) member_->stop();
  runtime_->shut_down();
  pools_->stop();
}

PeerManager NodeServices::peer_manager() {
  return PeerManager({options_, roster_, runtime_.get(), pools_.get(), member_.get(),
                      is_resident() ? std::optional(address_) : std::nullopt});
}

NodeReporter NodeServices::reporter() const {
  return NodeReporter({options_, directory_.store(), roster_, *remote_volumes_, *memory_,
                       runtime_.get(), files_ ? &files_->open_files() : nullptr, member_.get(),
                       address_, exec_ != nullptr});
}

FileBrowser NodeServices::file_browser() const {
  return FileBrowser({options_, roster_, *volumes_, *remote_volumes_, *mounted_});
}

ControlServer::CommandHandler NodeServices::command_handler() {
  CommandTable table;
  add_report_commands(table, reporter());
  add_pairing_commands(table, peer_manager(), reporter());
  add_actor_commands(
      table, {options_.data, roster_, runtime_.get(), auto_placement_.get(), member_.get()});
  if (runtime_) {
    add_file_commands(table, {*volumes_, *known_directories_, *memory_, files_->open_files(),
                              *mounted_, *files_->rescuer()});
    add_locker_command(table, {*locker_, roster_, options_.data, is_resident()});
  }
  return [table](const std::string& request) { return table.run(request); };
}

ControlServer::JobHandler NodeServices::job_handler() const {
  const MapJobServices for_maps{*volumes_, files_->directories(), *mounted_, files_->rescuer()};
  const ExecRelayServices for_exec{
      options_, roster_, *runtime_, *pools_, files_->directories(), files_->peer_losses()};
  return [for_maps, for_exec](const JobRequest& request, ControlChannel& client,
                              const Descriptor& stop) {
    if (request.kind == JobRequest::Kind::exec) return relay_exec(for_exec, request, client, stop);
    run_map_job(for_maps, request, client, stop);
    return ControlMessage{ControlMessage::Kind::done};
  };
}

}  // namespace ferry::detail
