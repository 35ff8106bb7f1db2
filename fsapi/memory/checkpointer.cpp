#include "fsapi/memory/checkpointer.hpp"

#include <cerrno>
#include <fstream>

#include "fsapi/files/mirrors.hpp"
#include "fsapi/limits.hpp"
#include "persistence/log.hpp"
#include "persistence/memory/policies.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;

constexpr Duration pressure_interval = 1s;
constexpr Duration retry_interval = 1s;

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

Checkpointer::Checkpointer(Store& store, MemoryOptions options)
    : store_(store), options_(std::move(options)) {
  if (!options_.closing) options_.closing = [] { return std::make_unique<PeakOfOverwrites>(); };
  if (!options_.predictor) options_.predictor = std::make_shared<IntervalMachine>();
  if (!options_.scheduler) options_.scheduler = std::make_shared<ThreeQueues>();
}

void Checkpointer::recover() {
  for (const auto& directory : DiskJournal::directories(store_)) {
    try {
      const Descriptor top(::open(directory.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
      struct stat status{};
      if (!top || ::fstat(top.get(), &status) != 0) refuse(errno);
      DiskJournal journal(store_, directory, status.st_ino,
                          [&](const DiskStep& step) { perform(top, step); });
      if (!journal.recover(false))
        throw Error(Errc::not_found, "another directory has taken its name");
    } catch (const Error& error) {
      log(Severity::warning,
          error.within("cannot finish the last checkpoint of " + directory).what());
    }
  }
}

std::pair<std::shared_ptr<MemoryFs>, std::string> Checkpointer::open(const fs::path& path) {
  const std::lock_guard lock(mutex_);
  if (const std::lock_guard guard(inbox_->mutex); inbox_->is_closed) {
    throw Error(Errc::shut_down, "its node has stopped");
  }
  std::erase_if(volumes_, [](const auto& entry) { return entry.second.expired(); });
  std::error_code ignored;
  const auto directory = fs::is_directory(path, ignored) ? path : path.parent_path();
  for (const auto& [top, weak] : volumes_) {
    auto volume = weak.lock();
    if (volume && is_within(path, top)) return {std::move(volume), path.lexically_relative(top)};
    if (volume && is_within(top, directory)) {
      if (directory != path) refuse(ENOENT);
      throw Error(Errc::busy, top.string() + " inside it is in use as a memory volume", EBUSY);
    }
  }
  const auto on_work = [weak = std::weak_ptr(inbox_)](const std::shared_ptr<MemoryFs>& volume) {
    const auto inbox = weak.lock();
    if (!inbox) return;
    const std::lock_guard guard(inbox->mutex);
    inbox->unsaved.insert(volume);
    inbox->has_news = true;
    inbox->bell.notify_one();
  };
  auto volume = std::make_shared<MemoryFs>(store_, MemoryFs::Setup{directory, options_, on_work});
  volumes_[directory] = volume;
  if (!thread_.joinable()) thread_ = std::thread([this] { run(); });
  return {std::move(volume), path.lexically_relative(directory)};
}

std::vector<std::shared_ptr<MemoryFs>> Checkpointer::volumes() {
  const std::lock_guard lock(mutex_);
  std::vector<std::shared_ptr<MemoryFs>> open;
  for (const auto& [top, weak] : volumes_) {
    if (auto volume = weak.lock()) open.push_back(std::move(volume));
  }
  return open;
}

void Checkpointer::user_acted() {
  const std::lock_guard lock(predicting_);
  options_.predictor->user_acted(policy_time());
}

void Checkpointer::sync_all() {
  for (const auto& volume : volumes()) volume->sync();
}

void Checkpointer::stop() {
  if (const std::lock_guard lock(inbox_->mutex); inbox_->is_closed) return;
  const auto all = volumes();
  for (const auto& volume : all) {
    try {
      const auto no_lane = volume->hold();
      volume->sync();
    } catch (const Error& error) {
      log(Severity::error, error.what());
    }
    volume->stop();
  }
  std::unique_lock lock(inbox_->mutex);
  inbox_->is_closed = true;
  inbox_->bell.notify_one();
  lock.unlock();
  if (thread_.joinable()) thread_.join();
}

void Checkpointer::run() {
  ::pthread_setname_np(::pthread_self(), "ferry.memory");
  for (auto next = never;; next = work()) {
    std::unique_lock lock(inbox_->mutex);
    const auto has_news = [&] { return inbox_->has_news || inbox_->is_closed; };
    next == never ? inbox_->bell.wait(lock, has_news)
                  : void(inbox_->bell.wait_for(lock, next - Clock::now(), has_news));
    if (inbox_->is_closed) return;
    inbox_->has_news = false;
  }
}

/// A volume that is saved is let go of, and announces its next change.
Checkpointer::Reports Checkpointer::gather() {
  std::unique_lock lock(inbox_->mutex);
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
  return has_worked ? Clock::now() : std::min(next, work_if_idle(reports));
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
  std::unique_lock lock(predicting_);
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
