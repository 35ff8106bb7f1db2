#include "fsapi/backends/memory/checkpointer.hpp"

#include <cerrno>
#include <fstream>

#include "actors/hosting/elastic_pool.hpp"
#include "fsapi/session/mirrors.hpp"
#include "fsapi/vfs/limits.hpp"
#include "persistence/base/log.hpp"
#include "persistence/state/known_directories.hpp"
#include "persistence/write_log/policies.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;

constexpr Duration pressure_interval = 1s;
constexpr Duration retry_interval = 1s;
constexpr Duration leftover_interval = 3s;
/// How far apart two answers about the same action of the user may put its time.
constexpr IdlePredictor::Time action_time_error = 100ms;

std::uint64_t machine_memory() {
  return static_cast<std::uint64_t>(::sysconf(_SC_PHYS_PAGES)) *
         static_cast<std::uint64_t>(::sysconf(_SC_PAGESIZE));
}

bool is_machine_short_of_memory() {
  std::ifstream figures("/proc/meminfo");
  std::uint64_t kibibytes = 0;
  for (std::string word; figures >> word;) {
    if (word == "MemAvailable:")
      return figures >> kibibytes && kibibytes * 1024 < machine_memory() / 20;
  }
  return false;
}

IdlePredictor::Time policy_time() {
  return std::chrono::floor<IdlePredictor::Time>(Clock::now().time_since_epoch());
}

}  // namespace

Checkpointer::Checkpointer(Store& store, MemoryOptions options, KnownMounts mounts,
                           IdleTime idle_time)
    : store_(store),
      options_(std::move(options)),
      mounts_(std::move(mounts)),
      idle_time_(std::move(idle_time)),
      job_([this] {
        const auto next = work();
        return std::min(next, retry_leftovers());
      }) {
  if (!options_.closing) options_.closing = ScaledPeaks();  // Each volume gets a copy.
  if (!options_.predictor) options_.predictor = std::make_shared<IntervalMachine>();
  if (!options_.scheduler) options_.scheduler = std::make_shared<ThreeQueues>();
  const MutexLock lock(inbox_->mutex);
  inbox_->job = &job_;
}

bool Checkpointer::finish_stored(const std::string& directory, bool drops_foreign) {
  mounts_.check(directory);
  CheckpointTarget target(directory);
  const auto perform = [&](const DiskStep& step) { target.perform(step); };
  return DiskJournal(store_, directory, target.status().st_ino, perform, &target)
      .recover(drops_foreign);
}

void Checkpointer::recover() {
  const MutexLock lock(mutex_);
  for (const auto& directory : DiskJournal::directories(store_)) {
    try {
      if (!finish_stored(directory, false)) throw another_directory_at(directory);
    } catch (const Error& error) {
      log(Severity::warning,
          error.within("cannot finish the last checkpoint of " + directory).what());
      leftovers_.insert(directory);
    }
  }
  leftovers_due_ = Clock::now() + leftover_interval;
  if (!leftovers_.empty()) job_.wake_at(leftovers_due_);
}

Time Checkpointer::retry_leftovers() {
  const MutexLock lock(mutex_);
  if (Clock::now() >= leftovers_due_) {
    std::erase_if(leftovers_, [&](const std::string& directory) {
      return as_result([&] { return finish_stored(directory, false); }).value_or(false);
    });
    leftovers_due_ = Clock::now() + leftover_interval;
  }
  return leftovers_.empty() ? never : leftovers_due_;
}

std::vector<fs::path> Checkpointer::give_up_replaced(const fs::path& top) {
  const MutexLock lock(mutex_);
  std::vector<fs::path> given_up;
  for (const auto& directory : std::set(leftovers_)) {
    if (!is_within(directory, top)) continue;
    if (std::error_code error; !fs::exists(directory, error) && !error) {
      mounts_.check(directory);
      DiskJournal(store_, directory, 0, nullptr).recover(true);
      given_up.emplace_back(directory);
    } else if (!finish_stored(directory, true)) {
      given_up.emplace_back(directory);
    }
    leftovers_.erase(directory);
  }
  return given_up;
}

std::pair<std::shared_ptr<MemoryFs>, std::string> Checkpointer::open(const fs::path& path) {
  const MutexLock lock(mutex_);
  if (has_stopped()) throw Error(Errc::shut_down, "its node has stopped");
  // Nothing is to be written to a volume whose checkpoints could not be stored.
  value_or_throw(store_.get(store_format_key));
  std::erase_if(volumes_, [](const auto& entry) { return entry.second.expired(); });
  mounts_.check_and_remember(path);
  std::error_code ignored;
  const auto directory = fs::is_directory(path, ignored) ? path : path.parent_path();
  for (const auto& [top, weak] : volumes_) {
    auto volume = weak.lock();
    if (volume && is_within(path, top)) {
      if (volume->is_at_its_path()) return {std::move(volume), path.lexically_relative(top)};
      throw Error(Errc::busy,
                  top.string() +
                      " was moved or replaced while in use as a memory volume (end what uses it)",
                  EBUSY);
    }
    if (volume && is_within(top, directory)) {
      if (directory != path) refuse(ENOENT);
      throw Error(Errc::busy, top.string() + " inside it is in use as a memory volume", EBUSY);
    }
  }
  const auto on_work = [weak = std::weak_ptr(inbox_)](const std::shared_ptr<MemoryFs>& volume) {
    const auto inbox = weak.lock();
    if (!inbox) return;
    const MutexLock guard(inbox->mutex);
    inbox->unsaved.insert(volume);
    if (inbox->job != nullptr) inbox->job->wake();
  };
  auto volume = std::make_shared<MemoryFs>(store_, MemoryFs::Setup{directory, options_, on_work});
  volumes_[directory] = volume;
  leftovers_.erase(directory);
  return {std::move(volume), path.lexically_relative(directory)};
}

std::vector<std::shared_ptr<MemoryFs>> Checkpointer::volumes() {
  const MutexLock lock(mutex_);
  std::vector<std::shared_ptr<MemoryFs>> open;
  for (const auto& [top, weak] : volumes_) {
    if (auto volume = weak.lock()) open.push_back(std::move(volume));
  }
  return open;
}

void Checkpointer::user_acted() {
  const MutexLock lock(predictor_mutex_);
  does_app_tell_ = true;
  options_.predictor->user_acted(policy_time());
}

void Checkpointer::ask_about_user() {
  if (const MutexLock lock(predictor_mutex_); does_app_tell_) return;
  const ElasticPool::Waiting waiting;
  const auto idle = idle_time_();
  if (!idle) return;
  const auto acted_at = policy_time() - std::chrono::ceil<IdlePredictor::Time>(*idle);
  if (last_action_ && acted_at < *last_action_ + action_time_error) return;
  last_action_ = acted_at;
  const MutexLock lock(predictor_mutex_);
  if (!does_app_tell_) options_.predictor->user_acted(acted_at);
}

void Checkpointer::sync_all() {
  for (const auto& volume : volumes()) volume->sync();
}

void Checkpointer::stop() {
  if (has_stopped()) return;
  const auto all = volumes();
  for (const auto& volume : all) {
    try {
      const auto suspension = volume->suspend_fast_paths();
      volume->sync();
    } catch (const Error& error) {
      log(Severity::error, error.what());
    }
    volume->stop();
  }
  job_.stop();
  const MutexLock lock(inbox_->mutex);
  inbox_->job = nullptr;
}

bool Checkpointer::has_stopped() const {
  const MutexLock lock(inbox_->mutex);
  return inbox_->job == nullptr;
}

Checkpointer::Reports Checkpointer::gather() {
  MutexLock lock(inbox_->mutex);
  const auto candidates = std::exchange(inbox_->unsaved, {});
  lock.unlock();
  Reports reports;
  for (const auto& volume : candidates) {
    if (auto report = volume->report(); report.backlog.since)
      reports.emplace_back(volume, std::move(report));
  }
  lock.lock();
  for (const auto& [volume, report] : reports) inbox_->unsaved.insert(volume);
  return reports;
}

Time Checkpointer::work() {
  const auto reports = gather();
  if (reports.empty()) return never;
  std::uint64_t held = 0;
  for (const auto& [volume, report] : reports) held += report.backlog.held;
  const bool is_pressed = held > options_.memory_bytes / 2 || is_machine_short_of_memory();
  auto next = Clock::now() + pressure_interval;
  bool has_worked = false;
  for (const auto& [volume, report] : reports) {
    const auto due = report.failure ? retry_at_
                     : is_pressed   ? Time()
                                    : Time(*report.backlog.since) + options_.stale_time;
    next = std::min(next, due);
    if (!report.is_wanted && due > Clock::now()) continue;
    checkpoint(*volume, std::nullopt);
    has_worked = true;
  }
  if (has_worked) return Clock::now();
  const auto has_closed = [](const auto& each) { return !each.second.closed_bytes.empty(); };
  if (std::ranges::none_of(reports, has_closed)) return next;
  // More transactions may close while the desktop answers.
  ask_about_user();
  return std::min(next, work_if_idle(gather()));
}

Time Checkpointer::work_if_idle(const Reports& reports) {
  std::vector<CheckpointScheduler::App> apps;
  std::vector<MemoryFs*> owners;
  for (const auto& [volume, report] : reports) {
    if (report.closed_bytes.empty() || report.failure) continue;
    apps.push_back({std::hash<std::string>()(volume->directory()), report.closed_bytes});
    owners.push_back(volume.get());
  }
  if (apps.empty()) return never;
  MutexLock lock(predictor_mutex_);
  const auto [idle, ask_again_after] = options_.predictor->forecast(policy_time());
  lock.unlock();
  if (idle <= 0s)
    return Clock::now() + std::clamp<Duration>(ask_again_after, 10ms, pressure_interval);
  const auto room = bytes_per_second_ *
                    std::chrono::duration<double>(std::min<IdlePredictor::Time>(idle, 1h)).count();
  auto [index, count] = options_.scheduler->choose(apps, static_cast<std::uint64_t>(room));
  index = std::min(index, apps.size() - 1);
  checkpoint(*owners[index], std::clamp<std::size_t>(count, 1, apps[index].transactions.size()));
  return Clock::now();
}

void Checkpointer::checkpoint(MemoryFs& volume, std::optional<std::size_t> count) try {
  const auto start = Clock::now();
  const auto bytes = volume.checkpoint(count);
  const std::chrono::duration<double> time = Clock::now() - start;
  if (bytes >= limits::mib)
    bytes_per_second_ += (static_cast<double>(bytes) / time.count() - bytes_per_second_) / 4;
} catch (const Error& error) {
  if (Clock::now() > retry_at_ + retry_interval) log(Severity::info, error.what());
  retry_at_ = Clock::now() + retry_interval;
}

}  // namespace ferry::detail
