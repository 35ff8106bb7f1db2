#include "fsapi/service/offline_link.hpp"

#include <fmt/format.h>

#include "fsapi/backends/store/file_system_store.hpp"
#include "fsapi/backends/store/store_directory.hpp"
#include "fsapi/cache/rescuer.hpp"
#include "persistence/base/log.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

std::string relative_to(const std::string& top, const std::string& path) {
  return is_at_or_below(path, top) && !top.empty()
             ? path.substr(std::min(path.size(), top.size() + 1))
             : path;
}

}  // namespace

OfflineLink::OfflineLink(const PeerFileSystem::Dependencies& node, OpenFiles& open_files,
                         std::shared_ptr<OfflineCache> cache, Settings settings)
    : open_files_(open_files),
      rescuer_(node.rescuer),
      cache_(std::move(cache)),
      name_(settings.name),
      home_(PeerFileSystem::open(node, {.name = name_,
                                        .connect = std::move(settings.connect),
                                        .is_for_api = true,
                                        .gives_up = delegations::GivesUp::at_once,
                                        .rescues = false})),
      refresher_([this] {
        cache_->refresh_pins_soon();
        return never;
      }) {
  // The node's services own the cache, so it must not keep the node alive in turn.
  const auto connect = [weak = std::weak_ptr(home_)]() -> std::shared_ptr<FileSystem> {
    const auto home = weak.lock();
    if (!home) throw Error(Errc::shut_down, "its node has stopped");
    home->connect_now();
    return home;
  };
  if (settings.use == OfflineUse::pinned) home_->observe(this);
  cache_->connect({.store = std::make_shared<FileSystemStore>(
                       FileSystemStore::Settings{connect, std::move(settings.is_excluded)}),
                   .is_reachable = std::move(settings.is_reachable),
                   .offline_use = settings.use});
}

OfflineLink::~OfflineLink() { home_->observe(nullptr); }

OfflineLog::Sent OfflineLink::send(const std::string& top, std::chrono::nanoseconds since) {
  // A connection keeps the rights that it was made with, and the home may have given more since.
  if (!cache_->report(top).refused.empty()) hang_up();
  const auto synced =
      as_result([&] { sync_to_store(open_files_, {cache_, name_, top}, SyncedBy::command); });
  const auto report = cache_->report(top);
  if (!synced && synced.error().code() == Errc::unreachable) {
    cache_->sync_names();
    throw Error(
        Errc::unreachable,
        fmt::format("{} change{} to {} kept here until its home is back: {}", report.changes,
                    report.changes == 1 ? "" : "s", join_path(name_, top), synced.error().what()),
        EIO);
  }
  if (!synced && report.refused.empty()) throw Error(synced.error());
  OfflineLog::Sent sent;
  for (const auto& conflict : cache_->conflicts(top)) {
    if (conflict.time >= since && !conflict.copy.empty())
      sent.copies[relative_to(top, conflict.path)] = relative_to(top, conflict.copy);
  }
  for (const auto& [path, cause, contents] : report.refused) {
    sent.refusals.emplace_back(
        Errc::io,
        fmt::format("its home cannot store {}: {}{}", join_path(name_, path), cause,
                    contents != 0 ? "; " + rescue(path, contents) : ""),
        EIO);
  }
  return sent;
}

void OfflineLink::rescue_unsent() {
  for (const auto& [path, contents] : cache_->unsent_files()) {
    log(Severity::error, fmt::format("{} never reached its home; {}", join_path(name_, path),
                                     rescue(path, contents)));
  }
}

std::string OfflineLink::rescue(const std::string& path, Ino contents) try {
  return "a copy is in " + rescuer_->rescue_copy(join_path(name_, path), cache_->blob_of(contents));
} catch (const Error& error) {
  return error.within("no copy can be made").what();
}

}  // namespace ferry::detail
