#include "offload/volumes/offline_shares.hpp"

#include <fcntl.h>
#include <fmt/format.h>

#include "actors/runtime/runtime.hpp"
#include "fsapi/backends/peer/offline/switched_file_system.hpp"
#include "fsapi/service/directories.hpp"
#include "offload/volumes/pinned_subtree.hpp"
#include "offload/volumes/remote_volumes.hpp"
#include "persistence/base/file_io.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;
using HomeState = OfflineLog::HomeState;

/// How long a node that has just started waits for the home of a pinned share.
constexpr auto wait_for_pinned_home = 3s;
constexpr auto time_between_pokes = 10s;
/// Of the bytes that the home has, at most these go to another node with a snapshot.
constexpr std::uint64_t most_passed_clean_bytes = 16 * limits::mib;

/// A snapshot that has all its bytes in itself, and so can go to another process.
CacheSnapshot with_bytes_inside(const CacheSnapshot& snapshot) {
  CacheSnapshot whole{snapshot.entries};
  std::uint64_t clean_bytes = 0;
  for (std::size_t index = 0; index < whole.entries.size(); ++index) {
    auto& entry = whole.entries[index];
    if (!entry.is_changed_here) continue;
    const bool takes_all = clean_bytes + entry.size <= most_passed_clean_bytes;
    if (takes_all) clean_bytes += entry.size;
    snapshot.read_bytes(index, [&](const Extent& extent) {
      if (takes_all) return entry.bytes.push_back(extent);
      if (!entry.is_dirty) return;
      for (const auto& part : entry.unchanged.outside(extent.range())) {
        entry.bytes.push_back(
            {part.begin, extent.bytes.substr(part.begin - extent.offset, part.size())});
      }
    });
  }
  return whole;
}

struct SentOnWire {
  std::map<std::string, std::string> copies;
  std::vector<std::optional<Error>> refusals;
  std::optional<Error> failure;
  FERRY_FIELDS(copies, refusals, failure)
};

}  // namespace

struct OfflineShares::Request {
  enum class Verb : std::uint8_t { take_over, send, refresh_pins };

  Verb verb{};
  SharePath place;
  std::chrono::nanoseconds since{};
  bool is_home_answering = false;  ///< It answers the node that asks, whose link is another.
  std::string snapshot_file;       ///< A snapshot may be larger than a request can be.
  FERRY_FIELDS(verb, place, since, is_home_answering, snapshot_file)
};

/// Tells whether one peer answers. It outlasts the node, and then says no.
class OfflineShares::Reach {
 public:
  Reach(Runtime& runtime, std::function<NodeId()> find_node)
      : runtime_(runtime.weak_from_this()), find_node_(std::move(find_node)) {}

  HomeState state() {
    const auto runtime = runtime_.lock();
    const auto node = runtime && !runtime->has_shut_down() ? find_node_() : NodeId();
    if (!node) return HomeState::lost;
    if (runtime->is_answering(node)) return HomeState::answering;
    if (runtime->link_to(node).up) return HomeState::silent;
    // A link that leads through another node of this device is made only for a frame.
    if (const auto now = Clock::now(); now >= poked_at_.load() + time_between_pokes) {
      poked_at_ = now;
      runtime->probe(node, 1);
    }
    return HomeState::lost;
  }

 private:
  std::weak_ptr<Runtime> runtime_;
  std::function<NodeId()> find_node_;
  std::atomic<Time> poked_at_ = Time::min();
};

class OfflineShares::Log final : public OfflineLog {
 public:
  Log(OfflineShares& owner, SharePath place)
      : owner_(owner.self_), reach_(owner.reach_of(place.node)), place_(std::move(place)) {}

  HomeState home_state() override { return reach_->state(); }
  bool has_view() override { return *owner_ != nullptr && owner().is_pinned(place_); }
  std::shared_ptr<FileSystem> open_view() override {
    const auto subtree = subtree_of(owner().offline_directory(place_));
    if (auto own = subtree->open_for_programs(nullptr)) return own;
    return owner().node_.directories.open_cache(place_.key(),
                                                [subtree] { return subtree->connect(); });
  }
  void take_over(const CacheSnapshot& snapshot) override { owner().take_over(place_, snapshot); }
  Sent send(std::chrono::nanoseconds since) override { return owner().send(place_, since); }

 private:
  OfflineShares& owner() {
    auto* found = owner_->load();
    if (found == nullptr) throw Error(Errc::shut_down, "its node has stopped");
    return *found;
  }

  std::shared_ptr<std::atomic<OfflineShares*>> owner_;
  std::shared_ptr<Reach> reach_;
  SharePath place_;
};

OfflineShares::OfflineShares(Services services)
    : node_(std::move(services)), self_(std::make_shared<std::atomic<OfflineShares*>>(this)) {
  node_.remote_volumes.connect_shares_with([this](const std::string& key) {
    const auto url = value_or_throw(parse_url(key));
    link_of({url.node, url.share});
  });
}

OfflineShares::~OfflineShares() {
  *self_ = nullptr;
  node_.remote_volumes.connect_shares_with(nullptr);
}

fs::path OfflineShares::marker(const SharePath& share, const char* kind) const {
  return node_.data / "offline" / fmt::format("{}:{}.{}", share.node, share.share, kind);
}

void OfflineShares::set_marker(const SharePath& share, const char* kind, bool is_set) const {
  const auto path = marker(share, kind);
  if (!is_set) return static_cast<void>(::unlink(path.c_str()));
  if (::access(path.c_str(), F_OK) == 0) return;
  ::mkdir(path.parent_path().c_str(), 0700);
  if (!Descriptor(::open(path.c_str(), O_WRONLY | O_CREAT | O_CLOEXEC, 0600)))
    throw Error::from_errno(errno, "cannot make " + path.string());
  sync_directory(path.parent_path());
}

bool OfflineShares::is_pinned(const SharePath& share) const {
  return ::access(marker(share, "pins").c_str(), F_OK) == 0;
}

std::shared_ptr<OfflineShares::Reach> OfflineShares::reach_of(const std::string& node) {
  const MutexLock lock(mutex_);
  auto& reach = reaches_[node];
  if (!reach) {
    // A name that is no peer's is this device's own, or else opening the share says what is wrong.
    reach = std::make_shared<Reach>(node_.runtime, [&roster = node_.roster, node] {
      return roster.resolve(node).value_or(roster.id());
    });
  }
  return reach;
}

OfflineLink& OfflineShares::link_of(const SharePath& share) {
  const auto reach = reach_of(share.node);
  const MutexLock lock(links_mutex_);
  auto& link = links_[share.key()];
  if (link) return *link;
  link = std::make_unique<OfflineLink>(
      node_.directories.caches(), node_.open_files,
      node_.remote_volumes.cache_of_share(share.key()),
      OfflineLink::Settings{
          .name = share.key(),
          .connect =
              [shares = node_.shares, share] {
                return subtree_of(shares.open(share.node, share.share))->connect();
              },
          .is_reachable = [reach] { return reach->state() == HomeState::answering; }});
  return *link;
}

Directory OfflineShares::open(const SharePath& share) {
  const SharePath whole{share.node, share.share};
  const auto log = std::make_shared<Log>(*this, whole);
  const bool has_pins = is_pinned(whole);
  const auto open_online = [shares = node_.shares, whole, log, has_pins](Duration patience) {
    auto directory = shares.open(whole.node, whole.share, patience);
    subtree_of(directory)->log_to(log, whole.key(), has_pins);
    return directory;
  };
  if (!has_pins) return open_online(ShareClient::connect_patience);
  const auto online = as_result([&] { return open_online(wait_for_pinned_home); });
  if (!online && online.error().code() != Errc::unreachable) throw Error(online.error());
  PinnedSubtree::Ways ways{[log] { return log->home_state() == HomeState::answering; },
                           [open_online] { return open_online(wait_for_pinned_home); },
                           [self = self_, whole] {
                             if (*self == nullptr)
                               throw Error(Errc::shut_down, "its node has stopped");
                             return self->load()->offline_directory(whole);
                           }};
  return Directory(std::make_shared<PinnedSubtree>(
      node_.runtime, Access::read_write, std::move(ways), online ? subtree_of(*online) : nullptr));
}

std::shared_ptr<FileSystem> OfflineShares::open_for_programs(
    const SharePath& place, std::function<ServedGrant()> connect,
    std::function<void(const Error&)> on_loss, std::function<void(const Error&)> on_warning) {
  const auto log = std::make_shared<Log>(*this, place);
  const auto peer = PeerFileSystem::open(node_.directories.caches(),
                                         {.name = join_path(place.key(), place.path),
                                          .connect = std::move(connect),
                                          .on_loss = std::move(on_loss),
                                          .log = log,
                                          .gives_up = delegations::GivesUp::when_harmless,
                                          .is_switched = true});
  if (!is_pinned(place) || log->home_state() == HomeState::answering) peer->connect_now();
  if (is_pinned(place) && node_.find_holder() == node_.roster.id())
    link_of(place).cache()->activate();
  return std::make_shared<SwitchedFileSystem>(
      peer, log, SwitchedFileSystem::Settings{.on_warning = std::move(on_warning)});
}

Directory OfflineShares::offline_directory(const SharePath& place) {
  const auto holder = node_.find_holder();
  return holder == node_.roster.id() ? directory_here(place) : node_.borrow(holder, place);
}

StoreDirectory OfflineShares::cache_of(const SharePath& place) {
  return {link_of(place).cache(), place.key(), place.path};
}

Directory OfflineShares::directory_here(const SharePath& place) {
  return Directory(node_.directories.in_store(cache_of(place), Access::read_write));
}

void OfflineShares::pin(const SharePath& place) {
  std::ignore = node_.shares.open(place.node, place.share);
  auto& cache = *link_of(place).cache();
  cache.expire();
  const auto pinned = as_result([&] { cache.pin(place.path); });
  set_marker(place, "pins", cache.has_pins());
  value_or_throw(pinned);
  // A mount of a directory above the pin starts by listing that directory.
  for (auto path = place.path; !path.empty();) {
    path = parent_of(path);
    std::ignore =
        as_result([&] { return directory_here({place.node, place.share, path}).list("."); });
  }
}

void OfflineShares::unpin(const SharePath& place) {
  auto& cache = *link_of(place).cache();
  cache.unpin(place.path);
  const MutexLock lock(markers_mutex_);
  set_marker(place, "log", true);
  set_marker(place, "pins", cache.has_pins());
}

OfflineLog::Sent OfflineShares::send(const SharePath& place, std::chrono::nanoseconds since) {
  if (!is_pinned(place) && ::access(marker(place, "log").c_str(), F_OK) != 0) return {};
  return perform({Request::Verb::send, place, since});
}

void OfflineShares::refresh_pins(const SharePath& place) {
  if (is_pinned(place)) perform({Request::Verb::refresh_pins, place});
}

void OfflineShares::take_over(const SharePath& place, const CacheSnapshot& snapshot) {
  Request request{Request::Verb::take_over, place};
  if (node_.find_holder() == node_.roster.id())
    return static_cast<void>(perform_here(request, snapshot));
  const auto file = scratch_file(node_.data);
  write_fully(file, 0, encode(with_bytes_inside(snapshot)).bytes);
  request.snapshot_file = fmt::format("/proc/{}/fd/{}", ::getpid(), file.get());
  perform(request);
}

OfflineLog::Sent OfflineShares::perform(const Request& request) {
  const auto holder = node_.find_holder();
  auto asked = request;
  asked.is_home_answering = reach_of(request.place.node)->state() == HomeState::answering;
  const auto bytes = encode(asked).bytes;
  auto [copies, refusals, failure] = value_or_throw(
      decode<SentOnWire>(holder == node_.roster.id() ? serve(bytes) : node_.ask(holder, bytes)));
  if (failure) throw Error(*failure);
  OfflineLog::Sent sent{std::move(copies)};
  for (const auto& refusal : refusals) sent.refusals.push_back(refusal.value());
  return sent;
}

std::string OfflineShares::serve(const std::string& request) try {
  const auto asked = value_or_throw(decode<Request>(request));
  CacheSnapshot snapshot;
  if (!asked.snapshot_file.empty()) {
    const Descriptor file(checked(::open(asked.snapshot_file.c_str(), O_RDONLY | O_CLOEXEC)));
    std::string bytes(size_of(file), '\0');
    read_fully(file, 0, bytes);
    snapshot = value_or_throw(decode<CacheSnapshot>(bytes));
  }
  auto [copies, refusals] = perform_here(asked, snapshot);
  return encode(SentOnWire{std::move(copies), {refusals.begin(), refusals.end()}}).bytes;
} catch (const Error& error) {
  return encode(SentOnWire{.failure = error}).bytes;
}

OfflineLog::Sent OfflineShares::perform_here(const Request& request,
                                             const CacheSnapshot& snapshot) {
  const auto& place = request.place;
  auto& link = link_of(place);
  auto& cache = *link.cache();
  if (request.verb == Request::Verb::take_over) {
    const MutexLock lock(markers_mutex_);
    set_marker(place, "log", true);
    cache.take_over(snapshot, place.path);
    return {};
  }
  if (request.is_home_answering && reach_of(place.node)->state() != HomeState::answering)
    std::ignore = as_result([&] { return node_.shares.list(place.node); });
  if (request.verb == Request::Verb::refresh_pins) {
    cache.expire();
    cache.refresh_pins(place.path);
    return {};
  }
  auto sent = link.send(place.path, request.since);
  const MutexLock lock(markers_mutex_);
  if (const auto left = cache.report(); left.changes == 0 && left.conflicts == 0)
    set_marker(place, "log", false);
  return sent;
}

}  // namespace ferry::detail
