#include "offload/node/node_services.hpp"

#include <future>
#include <nlohmann/json.hpp>

#include "actors/hosting/background.hpp"
#include "actors/hosting/registry.hpp"
#include "actors/runtime/task_shutdown.hpp"
#include "fsapi/service/file_service.hpp"
#include "offload/commands/doctor.hpp"
#include "offload/config/settings.hpp"
#include "offload/control/escape.hpp"
#include "offload/device/stored_tasks.hpp"
#include "offload/jobs/device/job_provider.hpp"
#include "offload/jobs/server/exec_service.hpp"
#include "offload/launcher/path_relay.hpp"
#include "offload/node/lan_search.hpp"
#include "offload/placement/auto_placement.hpp"
#include "offload/pool/member/member.hpp"
#include "offload/pool/pools.hpp"
#include "offload/pool/single_server.hpp"
#include "offload/services/published_services.hpp"
#include "offload/volumes/mounted_caches.hpp"
#include "offload/volumes/remote_volumes.hpp"
#include "offload/volumes/volume_lending.hpp"
#include "offload/workers/code_transfer.hpp"
#include "offload/workers/workers.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/state/known_directories.hpp"

namespace ferry::detail {
namespace {

NodeOptions with_libraries_loaded(NodeOptions options) {
  load_libraries(options);
  return options;
}

/// Whether an app that has not asked to listen has another reason to be the device's main node.
bool needs_main_node(DeviceDirectory& directory, const NodeOptions& options) {
  if (!options.listen.empty()) return true;
  if (!directory.device_store().is_held()) return false;
  if (DeviceVolumes::has_locker(directory.device_store())) return true;
  // A pool knows a task by its address, so it would lose one that got another home.
  const Roster roster(directory.pairings());
  const auto is_own = own_task_filter(directory, roster.main_node());
  return std::ranges::any_of(value_or_throw(read_task_headers(directory.device_store())),
                             [&](const TaskHeader& task) {
                               return task.actor.home == roster.main_node() && is_own(task) &&
                                      (roster.keeps_tasks(task.host) ||
                                       (task.settings.is_detached && task.host != task.actor.home));
                             });
}

}  // namespace

// The libraries are loaded first, because ferry.toml may name stores whose plug-ins are in them.
NodeServices::NodeServices(const NodeOptions& options, NodeRole role)
    : given_shares_(options.shares),
      options_(complete(with_libraries_loaded(options),
                        role == NodeRole::app || role == NodeRole::server)),
      directory_(
          options_, role,
          role == NodeRole::server || options.temporary || !options.listen.empty() ||
              !options.pool.name.empty(),
          [this](DeviceDirectory& directory) { return needs_main_node(directory, options_); }),
      roster_(directory_.pairings(), directory_.number()),
      siblings_(directory_, roster_),
      power_(std::make_shared<PowerMonitor>(options_.data)),
      device_volumes_(directory_, options_, roster_, siblings_, power_),
      mounted_(std::make_unique<MountedCaches>()) {
  // These settings of ferry.toml are for the main node.
  if (is_resident() && directory_.number() != 0) {
    options_.listen.clear();
    options_.pool = {};
    options_.services.clear();
  }
  roster_.announce_with([this] {
    device_volumes_.reload_roster();
    siblings_.refresh_all();
  });
}

NodeServices::~NodeServices() {
  // Stopping first ends the commands that still wait for the node.
  if (is_resident()) stop();
  if (provider_) provider_->stop();
  control_.reset();
  stop();
  roster_.revoke_with(nullptr);
  siblings_.use_runtime(nullptr);
  if (workers_) workers_->stop_all();
  device_volumes_.stop(Clock::now());
  // If start() has failed, the runtime still has hooks into the pools.
  if (runtime_) runtime_->shut_down();
  if (local_paths_) local_paths_->stop();
  if (files_) files_->content().stop();
}

void NodeServices::start(std::optional<Time> virtual_time) {
  if (is_resident()) gather_tasks(directory_, roster_, siblings_);
  runtime_ = std::make_shared<Runtime>(directory_.node_store(), roster_,
                                       is_resident() ? options_.listen : "", options_.peer_timeout,
                                       virtual_time);
  address_ = runtime_->transport().address();
  runtime_->transport().ask_for_cost([power = power_] { return power->is_metered(); });
  set_up_files();
  auto_placement_ = std::make_shared<AutoPlacement>(*runtime_, directory_.node_store(), roster_,
                                                    options_, power_);
  runtime_->extend(files_, auto_placement_, set_up_pools());
  // Before any link is up, or an early peer would be told that there are no shares.
  set_up_volumes();
  if (is_resident()) {
    set_up_code();
    published_ =
        std::make_unique<PublishedServices>(*runtime_, roster_, member_.get(), options_.services);
    runtime_->restore_tasks();
    files_->open_files().sweep_kept();
    if (options_.allow_exec) {
      exec_ = std::make_unique<ExecService>(
          ExecService::Services{*runtime_, files_->directories(), files_->open_files(),
                                files_->peer_losses(), files_->rescuer(), files_->wal_indexes()},
          roster_, options_, directory_.number() == 0);
    }
  }
  roster_.revoke_with([this](const NodeId& device) {
    if (shares_) shares_->revoke(device);
    if (exec_) exec_->revoke(device);
  });
  answer_doctors(*runtime_, roster_, options_);
  if (member_) member_->start();
  if (single_server_) single_server_->start(!member_);
  siblings_.use_runtime(runtime_.get());
  siblings_.link_to_main();
  runtime_->start();
  is_running_ = true;
}

void NodeServices::set_up_volumes() {
  const auto& mounts = device_volumes_.known_directories()->mounts();
  if (!options_.shares.empty() || options_.app == server_app_name) {
    shares_ =
        std::make_unique<ShareService>(*runtime_, roster_, files_->directories(), options_, mounts);
  }
  const auto own_node = [this] { return shares_ ? roster_.id() : siblings_.link_to_resident(); };
  volumes_ = std::make_unique<VolumeResolver>(VolumeResolver::Services{
      options_, roster_, mounts, files_->directories(), files_->open_files(),
      ShareClient(*runtime_, roster_, files_->directories(), options_.name, own_node),
      *device_volumes_.remote(), *device_volumes_.memory(),
      [this]() -> LockerRoles& { return device_volumes_.locker(); }, *runtime_,
      files_->peer_losses(), [this] { return device_volumes_.find_holder(); },
      [this](const NodeId& holder, const std::string& request) {
        const nlohmann::json command{{"command", "offline share"},
                                     {"bytes", escape_bytes(request)}};
        const auto number = number_of(holder, roster_.main_node());
        return unescape_bytes(nlohmann::json::parse(siblings_.run_on(number, command.dump())));
      }});
  lend_volumes(*runtime_, *volumes_);
  device_volumes_.start(*runtime_, is_resident());
}

void NodeServices::reload_shares() try {
  if (!shares_ || !is_resident())
    throw Error(Errc::not_found, "no ferry serve runs here (it reads them as it starts)");
  shares_->replace(complete({.data = options_.data, .shares = given_shares_}, true).shares);
} catch (const Error& error) {
  throw error.within("cannot reload the shares");
}

content::CacheDirectory NodeServices::content_directory() const {
  return {content::CacheDirectory::in(options_.data), options_.content_cache_bytes.value_or(0)};
}

void NodeServices::set_up_files() {
  const FileService::Settings settings{
      .cache_bytes = options_.cache_bytes,
      .consistency = options_.consistency,
      .mirrors = options_.mirrors,
      .kept = directory_.kept_files_of(directory_.number()),
      .rescued = options_.data / "rescued",
      .stores = device_volumes_.remote(),
      .memory = device_volumes_.memory(),
      .mounts = device_volumes_.known_directories()->mounts(),
      .open_content_store = [directory = content_directory()](const NodeId& peer) {
        return directory.open_partition(peer);
      }};
  files_ = std::make_shared<FileService>(*runtime_, directory_.node_store(), settings);
  local_paths_ = std::make_shared<LocalPaths>(start_path_relay, files_->wal_indexes());
  files_->use_path_server(local_paths_);
  device_volumes_.remote()->serve_through(files_->open_files());
}

void NodeServices::set_up_code() {
  std::shared_ptr<OwnProgram> program;
  if (!registered_types().empty()) {
    program = std::make_shared<OwnProgram>(options_.builds, roster_.keys().secret_key);
    serve_code(*runtime_, files_->content(), program);
    auto_placement_->set_program(program->key(), program->bytes());
  }
  if (!options_.allow_code && !options_.workers.isolate) return;
  workers_ = std::make_unique<Workers>(
      WorkerProcess::Services{*runtime_, roster_, options_, files_->content(), content_directory()},
      program, member_ ? member_->checkpoint_volume() : nullptr);
}

PoolHooks NodeServices::set_up_pools() {
  pools_ = std::make_unique<pool::Pools>(
      *runtime_, roster_, directory_.node_store(), options_.absence, [this] {
        const std::size_t own_apps = directory_.app_number() ? 1 : 0;
        return !has_siblings() && directory_.apps().all().size() == own_apps;
      });
  auto hooks = pools_->hooks();
  if (const auto port = options_.locker.beacon.value_or(0); port != 0) {
    lan_search_ = std::make_unique<LanSearch>(*runtime_, roster_, address_, port);
    hooks.link_changed = [this, tell_pools = hooks.link_changed](const NodeId& peer) {
      tell_pools(peer);
      lan_search_->link_changed();
    };
  }
  if (!is_resident() || directory_.number() != 0) return hooks;
  if (options_.pool.name.empty() || options_.pool.checkpoints.empty()) {
    single_server_ = std::make_unique<pool::SingleServer>(
        *runtime_, roster_, directory_.node_store(),
        std::chrono::ceil<std::chrono::seconds>(options_.absence));
  }
  hooks.record_changed = [this](const Address& actor) {
    single_server_ ? single_server_->record_changed(actor) : member_->record_changed(actor);
  };
  if (options_.pool.name.empty()) {
    // A node that has left its pool forgets the pool's peers, as it would not hear of revocations.
    roster_.revise({}, [](const PeerRecord& peer) {
      return peer.is(Affiliation::Kind::device) || peer.is(Affiliation::Kind::co_member);
    });
    return hooks;
  }
  if (address_.empty())
    throw Error(Errc::invalid_argument, "a member of a pool must listen (give --listen HOST:PORT)");
  member_ = std::make_unique<pool::Member>(pool::Member::Setting{
      *runtime_, roster_, options_, address_, [this] { return exec_ ? exec_->running() : 0; },
      [this] { return workers_ ? workers_->cpu_percent() : 0; },
      device_volumes_.known_directories()});
  files_->set_cache_share(options_.pool.device_cache_bytes);
  return hooks;
}

void NodeServices::stop() {
  if (!is_running_.exchange(false)) return;
  directory_.announce_stopping();
  const auto deadline = Clock::now() + limits::shutdown_grace;
  auto_placement_->stop();
  if (lan_search_) lan_search_->stop();
  if (member_) member_->leave(Clock::now() + limits::shutdown_grace / 2);
  if (single_server_) single_server_->stop(deadline - limits::shutdown_grace / 2);
  if (exec_) exec_->stop(deadline);
  if (provider_) provider_->stop();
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
  files_->log_unconfirmed_changes(std::min(deadline, Clock::now() + limits::shutdown_grace / 2));
  device_volumes_.stop(std::max(deadline, Clock::now() + std::chrono::seconds(1)));
  if (member_) member_->stop();
  if (workers_) workers_->stop_all();
  siblings_.use_runtime(nullptr);
  runtime_->shut_down();
  files_->await_handovers();
  files_->content().stop();
  pools_->stop();
}

void NodeServices::set_power(const Power& power) {
  power_->set_by_app(power);
  note_power_change();
}

void NodeServices::note_power_change() {
  device_volumes_.note_power_change();
  if (auto_placement_) auto_placement_->note_power_change();
}

PeerManager NodeServices::peer_manager() {
  return PeerManager({options_, roster_, runtime_.get(), pools_.get(), member_.get(),
                      is_resident() ? std::optional(address_) : std::nullopt});
}

NodeReporter NodeServices::reporter() {
  return NodeReporter({options_, directory_, siblings_, running_commands_, roster_,
                       *device_volumes_.remote(), *device_volumes_.memory(), runtime_.get(),
                       files_ ? &files_->open_files() : nullptr, member_.get(), address_,
                       exec_ != nullptr, workers_.get(),
                       [this] { return shares_ ? shares_->shares() : options_.shares; }});
}

FileBrowser NodeServices::file_browser() const {
  return FileBrowser(
      {options_, roster_, *volumes_, *device_volumes_.remote(), *mounted_, siblings_});
}

}  // namespace ferry::detail
