#include "ferry/node.hpp"

#include <cerrno>
#include <cstdlib>

#include "fsapi/backends/memory/checkpointer.hpp"
#include "fsapi/service/file_service.hpp"
#include "fsapi/session/session.hpp"
#include "offload/config/settings.hpp"
#include "offload/node/node_services.hpp"
#include "offload/placement/auto_placement.hpp"
#include "offload/services/published_services.hpp"
#include "offload/status/status_server.hpp"
#include "offload/volumes/volume_resolver.hpp"
#include "offload/workers/worker_main.hpp"
#include "persistence/base/log.hpp"
#include "persistence/base/start_up_pages.hpp"
#include "persistence/state/known_directories.hpp"

namespace ferry {
namespace {

namespace fs = std::filesystem;

/// Long enough for an interrupted copy to remove its part files from a peer.
constexpr std::chrono::seconds cleanup_time{2};

/// The path of the node's data directory. The destructor removes a temporary one.
class DataLocation {
 public:
  explicit DataLocation(const NodeOptions& options) : temporary_(options.temporary) {
    if (detail::is_worker_process()) {
      throw Error(Errc::denied,
                  "a worker cannot make a ferry::Node (make it in main(), and not as a global)");
    }
    if (!temporary_) {
      path_ = detail::find_data_directory(options.data);
      return;
    }
    const char* parent = std::getenv("TMPDIR");
    std::string pattern =
        fs::absolute(parent != nullptr && *parent != 0 ? parent : "/tmp") / "ferry-XXXXXX";
    if (::mkdtemp(pattern.data()) == nullptr) {
      throw Error::from_errno(errno, "cannot make a temporary data directory " + pattern);
    }
    path_ = pattern;
  }
  DataLocation(const DataLocation&) = delete;
  DataLocation& operator=(const DataLocation&) = delete;
  ~DataLocation() {
    std::error_code ignored;
    if (temporary_) fs::remove_all(path_, ignored);
  }

  [[nodiscard]] NodeOptions put_into(NodeOptions options) const {
    options.data = path_;
    return options;
  }

 private:
  bool temporary_;
  fs::path path_;
};

}  // namespace

struct Node::Parts {
  explicit Parts(const NodeOptions& options, std::optional<detail::Time> virtual_time = {})
      : location(options),
        services(location.put_into(options), options.app == detail::server_app_name
                                                 ? detail::NodeRole::server
                                                 : detail::NodeRole::app) {
    services.start(virtual_time);
    try {
      if (const auto& http = services.options().http; !http.empty())
        status.emplace(http, services.reporter(), services.file_browser());
    } catch (const Error& error) {
      // All nodes of a device read one ferry.toml, and the first of them has the page.
      if (!options.http.empty() || error.os_error() != EADDRINUSE || !services.has_siblings())
        throw;
      detail::log(detail::Severity::info, error.what());
    }
    services.open_control();
    services.announce();
    detail::release_start_up_pages();
  }

  ~Parts() {
    if (status) status->interrupt();
    services.interrupt_commands(cleanup_time);
    services.stop();
  }

  DataLocation location;
  detail::NodeServices services;
  std::optional<detail::StatusServer> status;
};

// NOLINTNEXTLINE(performance-unnecessary-value-param): the signature is part of the released API
Node::Node(NodeOptions options) : parts_(std::make_unique<Parts>(options)) {}
Node::Node(const NodeOptions& options, std::chrono::nanoseconds virtual_time)
    : parts_(std::make_unique<Parts>(options, detail::Time(virtual_time))) {}
Node::~Node() = default;

File Node::open(const fs::path& path, int flags, std::uint32_t permissions) {
  return File(std::make_unique<detail::Session>(
      runtime(), parts_->services.files().open_files().open(path, flags, permissions)));
}

Directory Node::open_directory(const fs::path& path, Access access) {
  detail::within("open directory " + path.string(), [&] {
    parts_->services.device_volumes().known_directories()->mounts().check_and_remember(path);
  });
  return Directory(parts_->services.files().directories().on_disk(path, access));
}

Directory Node::open_volume(const std::string& volume) {
  return parts_->services.volumes().find(volume).open_directory();
}

void Node::user_acted() { parts_->services.device_volumes().memory()->user_acted(); }
void Node::release_memory() { parts_->services.device_volumes().memory()->sync_all(); }

void Node::set_power(const Power& power) { parts_->services.set_power(power); }

Decision Node::place(const detail::UntypedRef& actor, const Job& job) {
  std::ignore = actor.runtime();
  return parts_->services.auto_placement().place(actor.address(), job);
}

detail::UntypedRef Node::find_service(const std::string& node, const std::string& name,
                                      const detail::ActorType& type) {
  auto& services = parts_->services;
  return {runtime().shared_from_this(),
          detail::find_service(runtime(), services.roster(), services.pools(), node, name, type)};
}

void Node::publish(const std::string& name, const detail::ActorType& type,
                   std::function<std::unique_ptr<detail::Behavior>()> make) {
  parts_->services.published().publish(name, type, std::move(make));
}

std::string Node::invite(std::chrono::seconds lifetime) {
  return parts_->services.peer_manager().invite(lifetime);
}

void Node::join(const std::string& token, const std::string& name, const std::string& address) {
  std::ignore = parts_->services.peer_manager().join(token, name, address);
}

void Node::forget(const std::string& name) { parts_->services.peer_manager().forget(name); }

std::vector<Peer> Node::peers() const {
  std::vector<Peer> peers;
  std::map<std::string, Peer> pools;
  for (const auto& peer : parts_->services.roster().peers()) {
    const auto id = detail::node_id_of(peer.public_key);
    const auto link = parts_->services.runtime().links_to_device(id);
    peers.push_back({peer.name, short_name(id), peer.address, link.up, link.problem,
                     link.bytes_sent, link.bytes_received});
    if (!peer.is(detail::Affiliation::Kind::member)) continue;
    auto& pool =
        pools.try_emplace(peer.pool->pool, Peer{peer.pool->pool, "", peer.address}).first->second;
    pool.connected |= link.up;
    pool.problem = pool.connected ? "" : std::max(pool.problem, link.problem);
    pool.bytes_sent += link.bytes_sent;
    pool.bytes_received += link.bytes_received;
  }
  for (auto& [name, pool] : pools) peers.push_back(std::move(pool));
  std::ranges::sort(peers, {}, &Peer::name);
  return peers;
}

std::string Node::address() const { return parts_->services.address(); }
std::string Node::http_address() const { return parts_->status ? parts_->status->address() : ""; }
const fs::path& Node::data_directory() const { return parts_->services.options().data; }
detail::Runtime& Node::runtime() { return parts_->services.runtime(); }

}  // namespace ferry
