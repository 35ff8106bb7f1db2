#include "offload/device/device_directory.hpp"

#include <fmt/core.h>

#include <thread>

#include "actors/hosting/registry.hpp"
#include "actors/identity/node_ids.hpp"
#include "actors/identity/roster.hpp"
#include "fsapi/vfs/errors.hpp"
#include "offload/control/channel.hpp"
#include "offload/workers/own_program.hpp"
#include "persistence/base/disk_space.hpp"
#include "persistence/state/known_mounts.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;

/// For a process that has been told to end a moment ago.
constexpr auto time_to_let_go = 2s;
/// For a process that has been killed a moment ago. Each further copy of an app waits this long.
constexpr auto time_to_die = 150ms;
/// For a process that is starting or stopping.
constexpr auto longest_wait = 15s;

/// Returns whether `condition` has come to hold within `patience`.
bool wait_until(const std::function<bool()>& condition, Duration patience) {
  for (const auto deadline = Clock::now() + patience; !condition();
       std::this_thread::sleep_for(2ms)) {
    if (Clock::now() >= deadline) return false;
  }
  return true;
}

Error busy(const fs::path& data, const std::string& why) {
  return {Errc::busy, fmt::format("cannot use data directory {}: {}", data.string(), why)};
}

}  // namespace

/// Another process may be a second copy of an app, but a second Node in one process is a mistake.
class DeviceDirectory::AppInProcess {
 public:
  AppInProcess(const fs::path& data, const std::string& app) : key_(real_path(data), app) {
    const auto try_add = [&] {
      const MutexLock lock(mutex);
      return running.insert(key_).second;
    };
    if (!wait_until(try_add, time_to_let_go))
      throw busy(data,
                 "another node holds it in this process (use that one, or set NodeOptions::app)");
  }
  AppInProcess(const AppInProcess&) = delete;
  AppInProcess& operator=(const AppInProcess&) = delete;
  ~AppInProcess() {
    const MutexLock lock(mutex);
    running.erase(key_);
  }

 private:
  using Key = std::pair<fs::path, std::string>;
  static inline Mutex mutex;
  static inline std::set<Key> running FERRY_GUARDED_BY(mutex);

  Key key_;
};

DeviceDirectory::DeviceDirectory(const NodeOptions& options, NodeRole role, bool must_be_main,
                                 const WantsMain& wants_main)
    : path_(options.data), role_(role), device_store_(options.data) {
  value_or_throw(DataDirectory::prepare(path_));
  if (role == NodeRole::app) app_in_process_ = std::make_unique<AppInProcess>(path_, options.app);
  with_reserve([&] { locks_.emplace(NodeLocks::create(path_)); });
  with_reserve([&] { pairings_.emplace(path_ / "pairings"); });
  if (role == NodeRole::app)
    wait_for_earlier_copy(options.app.empty() ? own_program_name() : options.app);
  if (must_be_main)
    wait_until([&] { return !locks_->is_set(NodeFlag::reserved, 0); }, time_to_let_go);

  // One that hangs as it starts must not keep all others from starting.
  wait_until([&] { return locks_->try_set(NodeFlag::starting, 0); }, longest_wait);
  open_pairings();
  take_number(options, must_be_main, wants_main);
  open_node_store();
  if (role != NodeRole::pairing) return;
  device_store_.release();
  end_start();
}

DeviceDirectory::~DeviceDirectory() = default;

void DeviceDirectory::with_reserve(const std::function<void()>& step) {
  for (auto done = as_result(step); !done; done = as_result(step)) {
    if (!is_disk_full(done.error().os_error())) throw Error(done.error());
    const bool has_freed = (own_directory_ && own_directory_->store().release_reserve()) ||
                           (device_store_.try_acquire() && device_store_.release_reserve());
    if (!has_freed) throw Error(done.error());
  }
}

void DeviceDirectory::wait_for_earlier_copy(const std::string& app) {
  for (const auto& [number, known] : apps().all()) {
    if (known.name != app) continue;
    const auto is_free = [this, each = number] {
      return !locks_->is_set(NodeFlag::reserved, each);
    };
    wait_until(is_free,
               locks_->is_set(NodeFlag::stopping, number) ? Duration(longest_wait) : time_to_die);
    return;
  }
}

void DeviceDirectory::open_pairings() {
  const auto has_pairings = [&] {
    const SharedStore::Lock lock(*pairings_);
    return Roster::exists_in(*pairings_);
  };
  if (role_ == NodeRole::pairing && has_pairings()) return;
  // A holder that is stopping, or has no flag yet or any more, is about to let go.
  const auto holders = locks_->numbers_with(NodeFlag::holds_store);
  const bool stays = !holders.empty() && !locks_->is_set(NodeFlag::stopping, holders.front());
  if (device_store_.try_acquire(stays ? 0s : time_to_let_go)) {
    within("use data directory " + path_.string(),
           [&] { with_reserve([&] { Roster::migrate(device_store_, *pairings_); }); });
  } else if (!has_pairings()) {
    throw busy(
        path_,
        "another node holds it, of an older Ferry (stop that node, or choose another with --data)");
  }
}

void DeviceDirectory::take_number(const NodeOptions& options, bool must_be_main,
                                  const WantsMain& wants_main) {
  if (role_ == NodeRole::app && !options.temporary) {
    AppRecord app{options.app.empty() ? own_program_name() : options.app};
    for (const auto* type : registered_types()) app.types.push_back(type->name);
    with_reserve([&] { app_number_ = apps().reserve(*locks_, app, options.app.empty()); });
    number_ = *app_number_;
  }
  const bool may_be_main = must_be_main || (app_number_ && wants_main(*this));
  if (may_be_main && locks_->try_set(NodeFlag::reserved, 0)) {
    number_ = 0;
    if (app_number_) apps().set_main_app(*app_number_);
  } else if (must_be_main) {
    throw main_node_is_taken();
  } else if (!app_number_) {
    static_assert(2 * first_command_number <= 1U << supervisor_bits,
                  "a worker's number must have room for that of any node that can start it");
    for (number_ = first_command_number; !locks_->try_set(NodeFlag::reserved, number_);) ++number_;
  }
}

Error DeviceDirectory::main_node_is_taken() {
  const auto app = apps().main_app();
  const bool is_server = locks_->is_set(NodeFlag::takes_jobs, 0);
  const auto who = is_server                                         ? std::string(server_app_name)
                   : app && locks_->is_set(NodeFlag::reserved, *app) ? apps().all().at(*app).name
                                                                     : "a command";
  return busy(path_,
              fmt::format("another node holds it as its main node: {}. Only that one can listen or "
                          "run the locker (stop it, or choose another directory with --data)",
                          who));
}

void DeviceDirectory::open_node_store() {
  const bool is_resident = role_ == NodeRole::app || role_ == NodeRole::server;
  std::error_code missing;
  if (is_resident &&
      (!device_store_.is_held() || fs::exists(directory_of(number_) / "store", missing))) {
    own_directory_.emplace(
        value_or_throw(DataDirectory::open(directory_of(number_), longest_wait)));
    node_store_ = &own_directory_->store();
  } else {
    const bool uses_device_store = device_store_.is_held() && role_ != NodeRole::pairing;
    node_store_ = uses_device_store ? static_cast<Store*>(&device_store_) : &transient_store_;
  }
  const bool holds_store =
      device_store_.is_held() && role_ != NodeRole::pairing && try_acquire_store();
  socket_name_ = holds_store ? control_socket_name : control_socket_of(number_);
}

bool DeviceDirectory::try_acquire_store() {
  return device_store_.try_acquire() && locks_->try_set(NodeFlag::holds_store, number_);
}

void DeviceDirectory::reserve_main_number() {
  if (!wait_until([&] { return locks_->try_set(NodeFlag::reserved, 0); }, time_to_let_go))
    throw main_node_is_taken();
}

void DeviceDirectory::announce_running(bool takes_jobs) {
  if (takes_jobs) std::ignore = locks_->try_set(NodeFlag::takes_jobs, number_);
  if (role_ == NodeRole::on_demand) std::ignore = locks_->try_set(NodeFlag::on_demand, number_);
  std::ignore = locks_->try_set(NodeFlag::running, number_);
}

void DeviceDirectory::announce_stopping() {
  std::ignore = locks_->try_set(NodeFlag::stopping, number_);
  if (app_number_) std::ignore = locks_->try_set(NodeFlag::stopping, *app_number_);
}

fs::path DeviceDirectory::directory_of(std::uint32_t number) const {
  return path_ / "nodes" / std::to_string(number);
}

fs::path DeviceDirectory::kept_files_of(std::uint32_t number) const {
  return path_ / (number == 0 ? "kept" : fmt::format("kept-{}", number));
}

std::optional<DataDirectory> DeviceDirectory::open_idle_store(
    std::optional<std::uint32_t> number) const {
  const auto directory = number ? directory_of(*number) : path_;
  if (std::error_code missing; !fs::exists(directory / "store", missing)) return std::nullopt;
  auto opened = DataDirectory::open(directory, {});
  if (!opened && opened.error().code() == Errc::busy) return std::nullopt;
  return value_or_throw(std::move(opened));
}

std::vector<std::uint32_t> DeviceDirectory::numbers_with_stores() const {
  std::vector<std::uint32_t> numbers;
  std::error_code error;
  for (fs::directory_iterator each(path_ / "nodes", error);
       !error && each != fs::directory_iterator(); each.increment(error)) {
    const auto number =
        static_cast<std::uint32_t>(std::strtoul(each->path().filename().c_str(), nullptr, 10));
    if (each->path() == directory_of(number)) numbers.push_back(number);
  }
  return numbers;
}

}  // namespace ferry::detail
