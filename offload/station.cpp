#include "offload/station.hpp"

#include <future>

#include "actors/hosting/registry.hpp"
#include "actors/net/pairing.hpp"
#include "actors/runtime/task_shutdown.hpp"
#include "fsapi/backends/memory/checkpointer.hpp"
#include "fsapi/service/file_service.hpp"
#include "offload/config/settings.hpp"
#include "offload/locker/membership.hpp"
#include "offload/placement/auto_placement.hpp"
#include "offload/pool/member/member.hpp"
#include "offload/pool/pools.hpp"
#include "offload/programs/exec_service.hpp"
#include "offload/remotes/remotes.hpp"
#include "offload/volumes/open_trees.hpp"
#include "offload/volumes/shares.hpp"
#include "persistence/state/known_directories.hpp"

namespace ferry::detail {
namespace {

NodeOptions with_libraries_loaded(NodeOptions options) {
  for (const auto& library : options.load) value_or_throw(load_actor_library(library));
  return options;
}

}  // namespace

// ferry.toml may name stores whose plug-ins are in the libraries.
Station::Station(const NodeOptions& options, std::chrono::milliseconds patience)
    : options_(complete(with_libraries_loaded(options))),
      directory_(value_or_throw(DataDirectory::open(options_.data, patience))),
      roster_(directory_.store()),
      directories_(std::make_shared<KnownDirectories>(
          &directory_.store(), options_.temporary ? KnownMounts() : KnownMounts(options_.data))),
      remotes_(std::make_shared<Remotes>(directory_.store(), options_, roster_.id(), directories_)),
      memory_(std::make_shared<Checkpointer>(directory_.store(), options_.memory,
                                             directories_->mounts())),
      open_trees_(std::make_unique<OpenTrees>()) {
  memory_->recover();
}

Station::~Station() {
  stop();
  memory_->stop();
  remotes_->stop(Clock::now());
  if (locker_) locker_->stop();
  // If start() has failed, the runtime still has hooks into the pools.
  if (runtime_) runtime_->shut_down();
}

void Station::load_libraries() const { with_libraries_loaded(options_); }

void Station::start(Role role) {
  role_ = role;
  if (role == Role::node) load_libraries();
  runtime_ =
      std::make_shared<Runtime>(directory_.store(), roster_,
                                role == Role::node ? options_.listen : "", options_.peer_timeout);
  // Before any link is up, or an early peer would be told that there are no shares.
  if (!options_.shares.empty())
    shares_ = std::make_unique<ShareService>(*runtime_, options_, directories_->mounts());
  address_ = runtime_->transport().address();
  const auto files =
      std::make_shared<FileService>(*runtime_, directory_.store(), options_.cache_bytes);
  files->configure({options_.consistency, options_.mirrors, options_.data / "kept",
                    options_.data / "rescued", remotes_, memory_, directories_->mounts()});
  remotes_->serve_on(*runtime_);
  auto_placement_ =
      std::make_shared<AutoPlacement>(*runtime_, directory_.store(), roster_, options_);
  runtime_->extend(files, auto_placement_, set_up_pools());
  locker_ = std::make_unique<Membership>(
      locker::Device::Setting{*runtime_, roster_, directory_.store(), options_.data / "chunks",
                              options_.locker, role == Role::node, directories_->mounts()},
      *remotes_, options_.name);
  if (role == Role::node) {
    remotes_->resume();
    runtime_->restore_tasks();
    files->sweep_kept();
    if (options_.allow_exec) programs_ = std::make_unique<ExecService>(*runtime_);
  }
  if (member_) member_->start();
  runtime_->start();
  const std::lock_guard lock(mutex_);
  running_ = true;
}

PoolHooks Station::set_up_pools() {
  pools_ = std::make_unique<pool::Pools>(*runtime_, roster_, directory_.store());
  auto hooks = pools_->hooks();
  if (role_ != Role::node) return hooks;
  if (options_.pool.name.empty()) {
    // It would not hear of a device that the pool revokes.
    roster_.revise({}, [](const PeerRecord& peer) {
      return peer.is(Affiliation::Kind::device) || peer.is(Affiliation::Kind::fellow);
    });
    return hooks;
  }
  if (address_.empty())
    throw Error(Errc::invalid_argument, "a member of a pool must listen (give --listen HOST:PORT)");
  member_ = std::make_unique<pool::Member>(
      pool::Member::Setting{*runtime_, roster_, options_, address_,
                            [this] { return programs_ ? programs_->running() : 0; }, directories_});
  hooks.keep = [this](const Address& actor) { member_->keep(actor); };
  return hooks;
}

void Station::stop() {
  if (const std::lock_guard lock(mutex_); !std::exchange(running_, false)) return;
  const auto deadline = Clock::now() + limits::shutdown_grace;
  if (member_) member_->leave(Clock::now() + limits::shutdown_grace / 2);
  if (programs_) programs_->stop(deadline);
  TaskShutdown tasks(*runtime_, roster_);
  tasks.clear_tasks(deadline);
  auto settled = std::async(std::launch::async, [&] { FileService::of(*runtime_).settle_all(); });
  settled.wait_for(std::max<Duration>(deadline - Clock::now(), std::chrono::seconds(1)));
  tasks.erase_abandoned(std::max(deadline, Clock::now() + std::chrono::seconds(1)));
  memory_->stop();
  remotes_->stop(std::max(deadline, Clock::now() + std::chrono::seconds(1)));
  locker_->stop();
  if (member_) member_->stop();
  runtime_->shut_down();
  pools_->stop();
}

std::string Station::invite(std::chrono::seconds lifetime) {
  if (role_ == Role::node && address_.empty()) {
    throw Error(Errc::invalid_argument,
                "cannot invite: this node does not listen (start it with --listen HOST:PORT, or "
                "invite from the other node)");
  }
  return make_invitation(roster_, address_to_invite_to(), lifetime);
}

std::string Station::address_to_invite_to() const {
  if (!options_.pool.advertise.empty()) return options_.pool.advertise;
  if (role_ == Role::node) return address_;
  const bool is_fixed = !options_.listen.empty() && !options_.listen.ends_with(":0");
  return is_fixed ? options_.listen : roster_.last_address();
}

PeerRecord Station::join(const std::string& token, const std::string& name,
                         const std::string& address) {
  auto [peer, fellows] = detail::join(roster_, {token, name, address, options_.name});
  // So that the caller's next look at the peers finds it connected.
  const auto deadline = Clock::now() + limits::connect_timeout;
  while (runtime_ && !link_to(node_id_of(peer.public_key)).up && Clock::now() < deadline) {
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
  // They are dialled only once they can have heard of this node.
  if (peer.pool && !(runtime_ && pools_->settle_in(name)))
    roster_.introduce_members(name, fellows, {});
  return std::move(peer);
}

void Station::forget(const std::string& name) try {
  const auto peer = roster_.find(roster_.resolve(name).value_or(NodeId()));
  if (peer && peer->is(Affiliation::Kind::fellow))
    throw Error(Errc::invalid_argument, "it is a member of this pool (drain it, and stop it)");
  if (!peer || !peer->is(Affiliation::Kind::device)) return roster_.forget(name);
  if (!member_) {
    throw Error(Errc::invalid_argument,
                "it is paired with the whole pool (run this on a member that is running)");
  }
  member_->revoke(*peer);
} catch (const Error& error) {
  throw error.within("cannot forget");
}

LinkStatus Station::link_to(const NodeId& peer) const {
  const std::lock_guard lock(mutex_);
  return running_ ? runtime_->transport().status(peer) : LinkStatus();
}

}  // namespace ferry::detail
