#include "fsapi/service/peer_subtree.hpp"

#include "actors/runtime/promise.hpp"
#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/service/directory_call.hpp"

namespace ferry::detail {
namespace {

// The node asks, and not the task that may be running, as no journal should keep a connection.
ServedGrant ask_for_server(Runtime& runtime, const ServedGrant& directory) {
  const auto promise = runtime.request(
      nullptr,
      {.to = directory.server, .handler = std::string(directory_journal::connect_handler)});
  const auto& reply = *promise->wait();
  if (reply) return read_message<ServedGrant>(*reply);
  if (reply.error().code() != Errc::actor_gone) throw Error(reply.error());
  throw Error(Errc::denied, "the grant on the directory has ended (open it again)", ESTALE);
}

}  // namespace

PeerSubtree::PeerSubtree(PeerFileSystem::Dependencies caches, ServedGrant grant, Access access,
                         Root shared_root)
    : Subtree(caches.runtime.shared_from_this(), access),
      caches_(std::move(caches)),
      grant_(std::move(grant)),
      settings_{.name = "a directory of " + short_name(grant_.server.home),
                .connect = [&runtime = runtime(),
                            grant = grant_] { return ask_for_server(runtime, grant); },
                .is_for_api = true},
      root_(std::move(shared_root)) {}

Subtree::Root PeerSubtree::root() {
  runtime().check_reach(grant_.server);
  const MutexLock lock(mutex_);
  if (!root_.file_system) root_ = {PeerFileSystem::open(caches_, settings_)};
  return root_;
}

void PeerSubtree::log_to(const std::shared_ptr<OfflineLog>& log, const std::string& name,
                         bool can_work_offline) {
  const MutexLock lock(mutex_);
  settings_.name = name;
  settings_.log = log;
  if (can_work_offline) settings_.gives_up = delegations::GivesUp::when_harmless;
}

// The subdirectory may have been moved out of the directory whose cache it uses.
void PeerSubtree::notice_stale_inode() {
  const MutexLock lock(mutex_);
  if (root_.ino != root_ino) root_ = {};
}

std::shared_ptr<Subtree> PeerSubtree::below(const Root& from, Ino directory,
                                            const std::string& path, Access access) {
  auto& cache = dynamic_cast<PeerFileSystem&>(*from.file_system);
  return std::make_shared<PeerSubtree>(caches_, cache.grant_directory(directory, path, access),
                                       access, Root{from.file_system, directory});
}

ServedGrant PeerSubtree::connect() { return ask_for_server(runtime(), grant_); }

}  // namespace ferry::detail
