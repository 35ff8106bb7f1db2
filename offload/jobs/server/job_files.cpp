#include "offload/jobs/server/job_files.hpp"

#include <fmt/format.h>

#include "actors/runtime/promise.hpp"
#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/backends/peer/offline/switched_file_system.hpp"
#include "fsapi/service/directories.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;

Error device_is_away() { return {Errc::unreachable, "its device is away", EIO}; }

}  // namespace

class JobFiles::Log final : public OfflineLog {
 public:
  Log(std::shared_ptr<JobFiles> files, std::size_t share)
      : files_(std::move(files)), share_(share) {}

  HomeState home_state() override {
    return files_->is_device_answering() ? HomeState::answering : HomeState::lost;
  }
  bool has_view() override { return true; }
  std::shared_ptr<FileSystem> open_view() override {
    const StoreDirectory top{link().cache(), files_->shares_[share_].directory};
    return files_->node_.directories.in_store(top, Access::read_write)->open_for_programs(nullptr);
  }
  void take_over(const CacheSnapshot& snapshot) override {
    link().cache()->take_over(snapshot, "");
  }
  Sent send(std::chrono::nanoseconds since) override {
    if (!files_->has_logs()) return {};
    auto sent = link().send("", since);
    link().hang_up();
    return sent;
  }
  bool has_prefetched() override { return files_->has_prefetched_; }
  bool read_cached(const std::string& path, const struct stat& status, std::uint64_t offset,
                   std::span<std::byte> buffer) override {
    const auto version = PosixStore::version_of(since_epoch(Moment::of(status.st_mtim)),
                                                static_cast<std::uint64_t>(status.st_size));
    return link().cache()->read_cached(path, version, offset,
                                       {reinterpret_cast<char*>(buffer.data()), buffer.size()});
  }

 private:
  OfflineLink& link() { return files_->link_of(share_); }

  std::shared_ptr<JobFiles> files_;
  std::size_t share_;
};

JobFiles::JobFiles(Services services, std::filesystem::path directory,
                   std::vector<DirectoryMap> shares)
    : node_(services), directory_(std::move(directory)), shares_(std::move(shares)) {}

void JobFiles::set_provider(const Address& provider) {
  const MutexLock lock(provider_mutex_);
  provider_ = provider;
}

Address JobFiles::provider() const {
  const MutexLock lock(provider_mutex_);
  return provider_;
}

bool JobFiles::is_device_answering() const {
  const auto node = provider().home;
  return node && node_.runtime.is_answering(node);
}

ServedGrant JobFiles::connect(std::size_t share) const {
  const auto to = provider();
  if (!to.home) throw device_is_away();
  const provider_request::Any request = provider_request::Connect{share};
  const auto promise = node_.runtime.request(nullptr, message_to(to, request));
  while (promise->wait(100ms) == nullptr) {
    if (!node_.runtime.is_answering(to.home)) throw device_is_away();
  }
  const auto& reply = *promise->wait();
  if (!reply && reply.error().code() == Errc::actor_gone) throw device_is_away();
  return read_message<ServedGrant>(value_or_throw(reply));
}

OfflineLink& JobFiles::link_of(std::size_t share) {
  const MutexLock lock(mutex_);
  if (is_stopped_) throw Error(Errc::shut_down, "its job has ended", EIO);
  if (links_.contains(share)) return *links_.at(share);
  if (!store_) {
    std::error_code ignored;
    std::filesystem::create_directories(directory_, ignored);
    store_ = value_or_throw(open_rocks_store(directory_ / "store"));
    space_ = std::make_shared<CacheSpace>(directory_, node_.space_bytes,
                                          "raise job_space in the server's ferry.toml");
  }
  auto cache = std::make_shared<OfflineCache>(*store_, fmt::format("remote/{}/", share),
                                              directory_ / std::to_string(share), space_);
  const auto& map = shares_[share];
  auto link = std::make_unique<OfflineLink>(
      node_.directories.caches(), node_.open_files, std::move(cache),
      OfflineLink::Settings{
          .name = map.directory,
          .connect = [this, share] { return connect(share); },
          .is_reachable = [this] { return is_device_answering(); },
          .use = OfflineUse::known,
          .is_excluded = [&map](const std::string& path) { return map.excluded.covers(path); }});
  return *(links_[share] = std::move(link));
}

void JobFiles::prefetch() {
  for (std::size_t share = 0; share < shares_.size();) {
    auto& link = link_of(share);
    const auto fetched = as_result([&] { link.cache()->fetch(""); });
    if (fetched) {
      link.hang_up();
      ++share;
    } else if (fetched.error().code() == Errc::unreachable ||
               fetched.error().os_error() == ESTALE) {
      pause_for(200ms);
    } else {
      throw fetched.error().within("cannot fetch " + shares_[share].directory);
    }
  }
  has_prefetched_ = true;
}

std::vector<MappedTree> JobFiles::open(const Program& program) {
  const auto command = encode(program.arguments).bytes + program.directory + '\0';
  std::vector<MappedTree> trees;
  for (std::size_t share = 0; share < shares_.size(); ++share) {
    const auto log = std::make_shared<Log>(shared_from_this(), share);
    const auto peer = PeerFileSystem::open(
        node_.directories.caches(),
        {.name = shares_[share].directory,
         .connect = [self = shared_from_this(), share] { return self->connect(share); },
         .log = log,
         .gives_up = delegations::GivesUp::at_once,
         .is_switched = true,
         .excluded = shares_[share].excluded,
         .job = command + shares_[share].directory});
    const auto connected = as_result([&] { peer->connect_now(); });
    if (!connected && is_device_answering() && connected.error().code() != Errc::unreachable)
      throw Error(connected.error());
    trees.push_back({shares_[share].directory,
                     std::make_shared<SwitchedFileSystem>(
                         peer, log, SwitchedFileSystem::Settings{.is_for_job = true})});
  }
  return trees;
}

bool JobFiles::has_logs() const { return ::access((directory_ / "store").c_str(), F_OK) == 0; }

OfflineLog::Sent JobFiles::send() {
  OfflineLog::Sent all;
  for (std::size_t share = 0; has_logs() && share < shares_.size(); ++share) {
    const auto& top = shares_[share].directory;
    auto sent = link_of(share).send("", {});
    link_of(share).hang_up();
    for (const auto& [path, copy] : sent.copies) all.copies[join_path(top, path)] = leaf_of(copy);
    std::ranges::move(sent.refusals, std::back_inserter(all.refusals));
  }
  return all;
}

void JobFiles::rescue_unsent() {
  for (std::size_t share = 0; has_logs() && share < shares_.size(); ++share)
    link_of(share).rescue_unsent();
}

void JobFiles::stop() {
  MutexLock lock(mutex_);
  if (std::exchange(is_stopped_, true)) return;
  std::vector<std::shared_ptr<OfflineCache>> caches;
  caches.reserve(links_.size());
  for (const auto& [share, link] : links_) caches.push_back(link->cache());
  lock.unlock();
  for (const auto& cache : caches) cache->stop();
}

}  // namespace ferry::detail
