#include "fsapi/backends/store/cache/store_link.hpp"

#include <cerrno>

#include "actors/hosting/elastic_pool.hpp"
#include "persistence/base/cancellation.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

/// How long to wait for a store that did not answer last time, if the cache could answer at once.
constexpr std::chrono::seconds probe_time{2};
constexpr std::chrono::seconds poll_time{1};
constexpr std::chrono::seconds metered_poll_time{5};
/// About how long the PowerMonitor takes to ask the system.
constexpr std::chrono::milliseconds power_reading_time{5};

}  // namespace

StoreLink::StoreLink(CacheMonitor& monitor, Catalog& catalog, std::function<void()> on_improved)
    : monitor_(monitor), catalog_(catalog), on_improved_(std::move(on_improved)) {
  connectivity_.chosen = catalog.head.mode;
}

StoreConnection StoreLink::connect(StoreConnection connection) {
  std::swap(connection_, connection);
  on_improved_();
  return connection;
}

void StoreLink::set_mode(LinkMode mode) {
  catalog_.head.mode = connectivity_.chosen = mode;
  catalog_.touch_head();
  reset();
}

void StoreLink::reset() {
  connectivity_.reached();
  on_improved_();
}

void StoreLink::activate() {
  if (!std::exchange(is_active_, true)) on_improved_();
}

Time StoreLink::background_from() const {
  if (!is_active_ || !store()) return never;
  // Nothing tells when the link is back or no longer metered, so whoever has work asks again.
  const auto now = Clock::now();
  const bool awaits_reading = follows_cost() && !connection_.power->is_up_to_date();
  const auto ask_again_at = is_unreachable() ? now + poll_time
                            : awaits_reading ? now + power_reading_time
                            : is_metered()   ? now + metered_poll_time
                                             : Time();
  return std::max(connectivity_.sends_from(), ask_again_at);
}

Error StoreLink::offline() const {
  if (chosen_mode() == LinkMode::disconnected) {
    return store_error(EHOSTUNREACH, "the volume is set to disconnected (see ferry mode)");
  }
  if (is_unreachable()) return store_error(EHOSTUNREACH, "its home does not answer");
  return problem().value_or(store_error(EHOSTUNREACH, "the volume is not connected"));
}

void StoreLink::check_name(const Item& directory, const std::string& name,
                           bool is_directory) const {
  if (!directory.has_name()) refuse(ENOENT);
  if (!store()) throw offline();
  const auto path = join_path(directory.path(), name);
  if (path.size() >= PATH_MAX) refuse(ENAMETOOLONG);
  // The name that a part file will get is checked then, and may lead to another store.
  if (is_part_name(name) && !is_directory && !store()->features.read_only) return;
  store()->check_path(is_directory ? path + '/' : path);
}

void StoreLink::call(CacheLock& lock, const Request& request) {
  monitor_.throw_if_stopped();
  const auto store = connection_.store;
  if (!store || chosen_mode() == LinkMode::disconnected || is_unreachable()) throw offline();
  try {
    monitor_.run_unlocked(lock, [&] {
      const ElasticPool::Waiting waiting;
      const CancellationScope at_stop([this, outer = CancellationScope::current()] {
        monitor_.throw_if_stopped();
        outer();
      });
      request(*store);
    });
  } catch (const Error& error) {
    if (error.code() == Errc::unreachable) connectivity_.failed(error, Clock::now());
    throw;
  } catch (const std::exception& error) {
    throw store_error(EIO, error.what());
  }
  if (problem()) reset();
  if (!std::exchange(catalog_.head.was_reached, true)) catalog_.touch_head();
}

void StoreLink::if_connected(const std::function<void()>& step) const try {
  const bool trusts_mode = (catalog_.head.was_reached && !connection_.knows_names_offline) ||
                           chosen_mode() == LinkMode::disconnected;
  if (trusts_mode && !is_worth_a_call()) return;
  if (!trusts_mode || !problem()) return step();
  const CancellationScope in_time(
      [outer = CancellationScope::current(), timeout = CancellationScope::after(probe_time)] {
        outer();
        timeout();
      });
  step();
} catch (const Error& error) {
  if (error.code() != Errc::unreachable || !catalog_.head.was_reached) throw;
}

void StoreLink::measured_call(CacheLock& lock,
                              const std::function<std::uint64_t(ObjectStore&)>& request) {
  const auto start = Clock::now();
  const auto others = transfers_ - 1;
  std::uint64_t bytes = 0;
  call(lock, [&](ObjectStore& store) { bytes = request(store); });
  const auto before = background_from();
  connectivity_.transferred(bytes, Clock::now() - start, others, Clock::now());
  if (background_from() < before) on_improved_();
}

}  // namespace ferry::detail
