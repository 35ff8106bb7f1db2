#include "actors/net/discovery.hpp"

#include <arpa/inet.h>
#include <fmt/core.h>
#include <ifaddrs.h>
#include <net/if.h>
#include <poll.h>
#include <sys/eventfd.h>

#include <cerrno>
#include <set>
#include "persistence/filters/cipher.hpp"

namespace ferry::detail {
namespace {

constexpr std::string_view mark = "FERRYLK\x01";
constexpr std::size_t longest_beacon = 256;
constexpr std::chrono::seconds remembered{150};
constexpr in_addr_t loopback_broadcast = 0x7fffffff;

struct Beacon {
  NodeId node;
  std::uint16_t port = 0;
  bool asks = false;
  std::string proof;
  std::string host;  ///< Empty for the address that the beacon comes from.
  FERRY_FIELDS(node, port, asks, proof, host)

  [[nodiscard]] std::string proof_by(const std::string& key) const {
    return Cipher(key).vouch_for(encode(Beacon{node, port, asks, {}, host}).bytes);
  }
};

std::set<in_addr_t> broadcast_addresses() {
  std::set<in_addr_t> addresses;
  ifaddrs* interfaces = nullptr;
  if (::getifaddrs(&interfaces) != 0) return addresses;
  for (const auto* each = interfaces; each != nullptr; each = each->ifa_next) {
    if (each->ifa_addr == nullptr || each->ifa_addr->sa_family != AF_INET ||
        (~each->ifa_flags & (IFF_UP | IFF_BROADCAST)) != 0) {
      continue;
    }
    const auto number = [](const sockaddr* address) {
      return ntohl(reinterpret_cast<const sockaddr_in*>(address)->sin_addr.s_addr);
    };
    addresses.insert(number(each->ifa_addr) | ~number(each->ifa_netmask));
  }
  ::freeifaddrs(interfaces);
  return addresses;
}

sockaddr_in address_at(in_addr_t host, std::uint16_t port) {
  return {.sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(host)}};
}

}  // namespace

Discovery::Discovery(Options options)
    : options_(std::move(options)),
      socket_(::socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0)),
      stop_(::eventfd(0, EFD_CLOEXEC)) {
  const int yes = 1;
  const auto here = address_at(options_.stays_on_loopback ? loopback_broadcast : INADDR_ANY,
                               options_.beacon_port);
  if (!socket_ || !stop_ ||
      ::setsockopt(socket_.get(), SOL_SOCKET, SO_REUSEADDR, &yes, sizeof yes) != 0 ||
      ::setsockopt(socket_.get(), SOL_SOCKET, SO_BROADCAST, &yes, sizeof yes) != 0 ||
      ::bind(socket_.get(), reinterpret_cast<const sockaddr*>(&here), sizeof here) != 0) {
    throw Error::from_errno(errno, fmt::format("cannot use UDP port {}", options_.beacon_port));
  }
  thread_ = std::thread([this] { listen(); });
}

Discovery::~Discovery() {
  ::eventfd_write(stop_.get(), 1);
  thread_.join();
}

void Discovery::announce(bool asks, bool on_loopback) {
  const auto key = options_.key_of(options_.self);
  if (key.empty()) return;
  Beacon beacon{options_.self, options_.listen_port, asks, {}, options_.listen_host};
  beacon.proof = beacon.proof_by(key);
  const auto bytes = std::string(mark) + encode(beacon).bytes;
  for (const auto host : on_loopback ? std::set{loopback_broadcast} : broadcast_addresses()) {
    const auto to = address_at(host, options_.beacon_port);
    ::sendto(socket_.get(), bytes.data(), bytes.size(), 0, reinterpret_cast<const sockaddr*>(&to),
             sizeof to);
  }
}

std::map<NodeId, std::string> Discovery::neighbours() const {
  const MutexLock lock(mutex_);
  std::map<NodeId, std::string> neighbours;
  for (const auto& [node, last] : heard_) {
    if (Clock::now() - last.second < remembered) neighbours[node] = last.first;
  }
  return neighbours;
}

void Discovery::listen() {
  for (;;) {
    std::array<pollfd, 2> ready{{{socket_.get(), POLLIN, 0}, {stop_.get(), POLLIN, 0}}};
    ::poll(ready.data(), ready.size(), -1);
    if (ready[1].revents != 0) return;
    std::array<char, longest_beacon> bytes{};
    std::array<char, INET_ADDRSTRLEN> host{};
    sockaddr_in from{};
    socklen_t size = sizeof from;
    const auto count = ::recvfrom(socket_.get(), bytes.data(), bytes.size(), 0,
                                  reinterpret_cast<sockaddr*>(&from), &size);
    if (count > 0 && ::inet_ntop(AF_INET, &from.sin_addr, host.data(), host.size()) != nullptr) {
      hear({bytes.data(), static_cast<std::size_t>(count)}, host.data());
    }
  }
}

void Discovery::hear(std::string_view bytes, const std::string& host) {
  if (!bytes.starts_with(mark)) return;
  const auto beacon = decode<Beacon>(bytes.substr(mark.size()));
  if (!beacon || beacon->node == options_.self) return;
  const auto key = options_.key_of(beacon->node);
  if (key.empty() || beacon->proof != beacon->proof_by(key)) return;
  const auto before = neighbours();
  {
    const MutexLock lock(mutex_);
    heard_[beacon->node] = {
        beacon->port != 0
            ? fmt::format("{}:{}", beacon->host.empty() ? host : beacon->host, beacon->port)
            : "",
        Clock::now()};
  }
  if (beacon->asks) announce(false, options_.stays_on_loopback || host.starts_with("127."));
  if (neighbours() != before) options_.on_found();
}

}  // namespace ferry::detail
