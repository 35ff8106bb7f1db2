#include "fsapi/device/power_monitor.hpp"

#include "actors/hosting/elastic_pool.hpp"
#include "actors/wire/codec.hpp"
#include "fsapi/device/system_power.hpp"
#include "fsapi/vfs/errors.hpp"
#include "persistence/base/file_io.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

/// The file `power` in the data directory.
struct UserStatement {
  static constexpr std::uint32_t current_version = 1;

  std::uint32_t version = current_version;
  std::optional<bool> has_charger;
  std::optional<bool> is_metered;
  FERRY_FIELDS(version, has_charger, is_metered)
};

Power merged(const PowerMonitor::Statements& statements) {
  Power power;
  for (const auto& each : statements) {
    if (!power.has_charger) power.has_charger = each.has_charger;
    if (!power.is_metered) power.is_metered = each.is_metered;
    if (!power.battery_percent) power.battery_percent = each.battery_percent;
  }
  return power;
}

}  // namespace

PowerMonitor::PowerMonitor(const std::filesystem::path& data)
    : path_(data / "power"), reading_([this] {
        read_unless_recent();
        is_reading_due_ = false;
        return never;
      }) {
  take(user, read_user_statement());
  take(kernel, power_from_kernel());
}

void PowerMonitor::set_by_app(const Power& power) { take(app, power); }

void PowerMonitor::set_by_user(const Power& power) {
  const UserStatement statement{.has_charger = power.has_charger, .is_metered = power.is_metered};
  within("write " + path_.string(), [&] { replace_file(path_, encode(statement).bytes, true); });
  take(user, power);
}

Power PowerMonitor::read_user_statement() {
  const auto bytes = as_result([&] { return read_whole_file(path_); });
  if (!bytes && bytes.error().os_error() == ENOENT) return {};
  const auto statement = decode<UserStatement>(bytes.value_or(""));
  if (statement && statement->version == UserStatement::current_version)
    return {statement->has_charger, statement->is_metered};
  if (!has_warned_.exchange(true)) {
    log(Severity::warning, path_.string() +
                               " is damaged or from a later Ferry, and is ignored (replace it with "
                               "ferry power --auto)");
  }
  return {};
}

void PowerMonitor::read() {
  const ElasticPool::Waiting waiting;
  take(kernel, power_from_kernel());
  take(services, power_from_services());
  take(user, read_user_statement());
  read_at_ = Clock::now();
}

void PowerMonitor::read_unless_recent() {
  if (Clock::now() >= read_at_.load() + reading_lifetime) read();
}

void PowerMonitor::read_soon_unless_recent() const {
  if (Clock::now() >= read_at_.load() + reading_lifetime && !is_reading_due_.exchange(true))
    reading_.wake();
}

void PowerMonitor::take(Source source, const Power& power) {
  const MutexLock lock(mutex_);
  statements_.at(source) = power;
  is_metered_ = merged(statements_).is_metered.value_or(false);
}

PowerMonitor::Statements PowerMonitor::statements() const {
  const MutexLock lock(mutex_);
  return statements_;
}

Power PowerMonitor::known() const {
  read_soon_unless_recent();
  return merged(statements());
}

bool PowerMonitor::is_metered() const {
  read_soon_unless_recent();
  return is_metered_;
}

bool PowerMonitor::is_up_to_date() const {
  read_soon_unless_recent();
  return Clock::now() < read_at_.load() + 2 * reading_lifetime;
}

}  // namespace ferry::detail
