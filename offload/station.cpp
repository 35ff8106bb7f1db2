#include "offload/station.hpp"

#include <future>

#include "actors/hosting/registry.hpp"
#include "actors/net/pairing.hpp"
#include "fsapi/files/file_service.hpp"
#include "offload/settings.hpp"

namespace ferry::detail {

Station::Station(const NodeOptions& options, std::chrono::milliseconds patience)
    : options_(complete(options)),
      directory_(value_or_throw(DataDirectory::open(options_.data, patience))),
      roster_(directory_.store()) {}

void Station::start() {
  for (const auto& library : options_.load) value_or_throw(load_actor_library(library));
  runtime_ = std::make_shared<Runtime>(directory_.store(), roster_, options_.listen,
                                       options_.peer_timeout);
  address_ = runtime_->transport().address();
  runtime_->start(std::make_shared<FileService>(*runtime_, options_.cache_bytes));
  const std::lock_guard lock(mutex_);
  running_ = true;
}

void Station::stop() {
  if (const std::lock_guard lock(mutex_); !std::exchange(running_, false)) return;
  const auto deadline = Clock::now() + limits::shutdown_grace;
  runtime_->clear_tasks(deadline);
  auto settled = std::async(std::launch::async, [&] { FileService::of(*runtime_).settle_all(); });
  settled.wait_for(std::max<Duration>(deadline - Clock::now(), std::chrono::seconds(1)));
  runtime_->shut_down();
}

std::string Station::invite(std::chrono::seconds lifetime) {
  if (runtime_ && address_.empty()) {
    throw Error(Errc::invalid_argument,
                "cannot invite: this node does not listen (start it with --listen HOST:PORT, or "
                "invite from the other node)");
  }
  const auto& planned = options_.listen.ends_with(":0") ? "" : options_.listen;
  const auto& address = runtime_ ? address_ : !planned.empty() ? planned : roster_.last_address();
  return make_invitation(roster_, address, lifetime);
}

PeerRecord Station::join(const std::string& token, const std::string& name,
                         const std::string& address) {
  auto peer = detail::join(roster_, {token, name, address, options_.name});
  with_transport([](Transport& transport) { transport.update_peers(); });
  // So that the caller's next look at the peers finds it connected.
  const auto deadline = Clock::now() + limits::connect_timeout;
  while (runtime_ && !link_to(peer).up && Clock::now() < deadline) {
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
  return peer;
}

void Station::forget(const std::string& name) {
  try {
    roster_.forget(name);
  } catch (const Error& error) {
    throw error.within("cannot forget");
  }
  with_transport([](Transport& transport) { transport.update_peers(); });
}

LinkStatus Station::link_to(const PeerRecord& peer) const {
  LinkStatus status;
  with_transport(
      [&](const Transport& transport) { status = transport.status(node_id_of(peer.public_key)); });
  return status;
}

void Station::with_transport(const std::function<void(Transport&)>& use) const {
  const std::lock_guard lock(mutex_);
  if (running_) use(runtime_->transport());
}

}  // namespace ferry::detail
