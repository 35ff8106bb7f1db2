#include "fsapi/cache/rescuer.hpp"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/sendfile.h>

#include "actors/hosting/elastic_pool.hpp"
#include "fsapi/vfs/errors.hpp"
#include "fsapi/vfs/limits.hpp"
#include "fsapi/vfs/status.hpp"
#include "persistence/base/cancellation.hpp"
#include "persistence/base/file_io.hpp"
#include "persistence/base/log.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;

constexpr auto retry_interval = 1s;
/// Leaves room for a number within the 255 bytes of a name.
constexpr std::size_t longest_name = 200;
constexpr std::size_t most_described_files = 8;

bool is_in_memory(const Loss& loss) {
  return std::ranges::any_of(loss.files, [](const auto& file) { return file.bytes != nullptr; });
}

/// `name` as a path below a directory: nas/photos/a.jpg for ferry://nas/photos/a.jpg.
fs::path relative_path_for(const std::string& name) {
  const auto scheme = name.find("://");
  fs::path path;
  for (const auto& part : fs::path(scheme == std::string::npos ? name : name.substr(scheme + 3))) {
    if (!part.empty() && part != "/" && part != "." && part != "..")
      path /= part.string().substr(0, longest_name);
  }
  return path.empty() ? "unnamed" : path;
}

/// The path of the `number`th file that is rescued under one name.
fs::path numbered(fs::path path, int number) {
  return number == 1 ? path : path += fmt::format(".{}", number);
}

void log_whole(const Loss& loss) {
  log(Severity::error, loss.describe().what());
  if (loss.files.size() <= most_described_files) return;
  for (const auto& file : loss.files) log(Severity::error, file.fate);
}

}  // namespace

Error Loss::describe() const {
  std::string message = cause.what();
  // Bytes that are only in memory come first, as the user can still save them.
  std::size_t described = 0;
  for (const bool is_unsaved : {true, false}) {
    for (const auto& file : files) {
      if ((file.bytes != nullptr) != is_unsaved || described == most_described_files) continue;
      message += "; " + file.fate;
      ++described;
    }
  }
  if (described < files.size()) {
    message += fmt::format("; the node's log says where {} more are", files.size() - described);
  }
  return {cause.code(), message, errno_of(cause)};
}

Rescuer::~Rescuer() {
  worker_.stop();
  MutexLock lock(memory_->mutex);
  for (auto& job : jobs_) {
    job.may_use_temporary = true;
    attempt(lock, job);
    for (auto& file : job.loss->files) file.bytes = nullptr;
  }
}

std::shared_ptr<Loss> Rescuer::begin(const Error& cause) {
  memory_->mutex.assume_held();
  return unreported_ = std::make_shared<Loss>(Loss{.cause = cause, .is_settled = false});
}

void Rescuer::rescue(const std::shared_ptr<Loss>& loss) {
  memory_->mutex.assume_held();
  jobs_.push_back({loss});
  worker_.wake();
}

bool Rescuer::is_behind() const {
  memory_->mutex.assume_held();
  return !jobs_.empty();
}

Error Rescuer::outcome_of(MutexLock& lock, const Loss& loss) {
  const ElasticPool::Waiting waiting;
  while (!settled_.wait_for(lock, 100ms, [&] { return loss.is_settled; })) throw_if_cancelled();
  return loss.describe();
}

Error Rescuer::final_outcome_of(MutexLock& lock, const std::shared_ptr<Loss>& loss) {
  memory_->mutex.assume_held();
  const CancellationScope uninterrupted(CancellationScope::never());
  std::ignore = outcome_of(lock, *loss);
  if (const auto job = std::ranges::find(jobs_, loss, &Job::loss); job != jobs_.end()) {
    job->due = {};
    job->may_use_temporary = true;
    loss->is_settled = false;
    worker_.wake();
  }
  return outcome_of(lock, *loss);
}

Error Rescuer::rescue_now(const Error& cause, const std::string& name, const Extent& extent) {
  MutexLock lock(memory_->mutex);
  const auto loss = begin(cause);
  loss->files.push_back({name, std::make_shared<BlockCache>(memory_->budget)});
  std::ignore = loss->files[0].bytes->write(extent.offset, std::as_bytes(std::span(extent.bytes)));
  rescue(loss);
  return final_outcome_of(lock, loss);
}

void Rescuer::report_loss() {
  MutexLock lock(memory_->mutex);
  auto loss = std::exchange(unreported_, nullptr);
  if (!loss && !jobs_.empty()) loss = jobs_.front().loss;
  if (!loss) return;
  loss->is_reported = true;
  throw outcome_of(lock, *loss);
}

Time Rescuer::run_due_jobs() {
  MutexLock lock(memory_->mutex);
  while (!jobs_.empty()) {
    const auto job = std::ranges::min_element(jobs_, {}, &Job::due);
    if (job->due > Clock::now()) return job->due;
    attempt(lock, *job);
    if (!is_in_memory(*job->loss)) {
      job->loss->is_settled = true;
      jobs_.erase(job);
    }
    settled_.notify_all();
  }
  return never;
}

void Rescuer::attempt(MutexLock& lock, Job& job) {
  auto& loss = *job.loss;
  const bool may_use_temporary = job.may_use_temporary;
  const bool is_awaited = !loss.is_settled;
  const auto announce = std::exchange(loss.announce, nullptr);
  job.due = never;
  {
    const Unlocked unlocked(lock);
    // Only this thread changes the files of a loss that has been handed over.
    for (auto& file : loss.files) {
      if (file.bytes) save(file, may_use_temporary);
    }
    if (is_awaited || !is_in_memory(loss)) log_whole(loss);
    if (announce) announce(loss.describe());
  }
  if (job.due != never) return;  // final_outcome_of() has asked for another try meanwhile.
  job.due = Clock::now() + retry_interval;
  loss.is_settled = true;
}

void Rescuer::save(Loss::File& file, bool may_use_temporary) {
  MutexLock lock(memory_->mutex);
  const auto cached = file.bytes->cached(everything);
  const auto unstored = file.bytes->unstored() & cached;
  lock.unlock();
  std::error_code ignored;
  fs::create_directory(directory_.for_use(), ignored);
  const HeldPath temporary(fs::temp_directory_path(ignored));
  std::vector<const HeldPath*> directories{&directory_};
  if (may_use_temporary) directories.push_back(&temporary);
  std::string failure;
  for (const auto* directory : directories) {
    // The bytes that the home has are a convenience, and not worth filling a disk for.
    const auto room = fs::space(directory->for_use(), ignored).available;
    for (const auto* ranges : {&cached, &unstored}) {
      if (ranges == &cached && cached != unstored && cached.bytes() > room / 2) continue;
      const auto path = as_result([&] {
        if (ranges->bytes() > room) throw Error::from_errno(ENOSPC, directory->for_messages());
        return write_out(*directory, file, *ranges);
      });
      if (!path) {
        if (failure.empty()) failure = path.error().what();
        continue;
      }
      lock.lock();
      file.fate = fmt::format("what {} of {} is in {}",
                              ranges == &cached ? "this node had" : "its home lacks",
                              leaf_of(file.name), *path);
      file.bytes = nullptr;
      return;
    }
  }
  lock.lock();
  file.fate = fmt::format(
      "what its home lacks of {} is only in memory, and is lost if this node "
      "ends ({}; make room, and it is written there)",
      leaf_of(file.name), failure);
}

std::string Rescuer::make_file(const HeldPath& directory, const std::string& name,
                               const std::function<void(const Descriptor&)>& fill) {
  const bool is_own = &directory == &directory_;
  auto relative = relative_path_for(name);
  std::error_code failure;
  if (is_own) fs::create_directories((directory.for_use() / relative).parent_path(), failure);
  // A path can be too long, or lead through an earlier file. Other users share a temporary
  // directory.
  if (failure || !is_own) relative = relative.filename();
  Descriptor made;
  fs::path path;
  for (int number = 1; !made; ++number) {
    path = numbered(relative, number);
    made = Descriptor(::open((directory.for_use() / path).c_str(),
                             O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
    if (!made && errno != EEXIST) throw Error::from_errno(errno, directory.for_messages());
  }
  try {
    fill(made);
    if (::fsync(made.get()) != 0) throw Error::from_errno(errno, "cannot write to this disk");
    for (auto above = path; !above.empty();) {
      above = above.parent_path();
      sync_directory(directory.for_use() / above);
    }
    if (is_own) sync_directory(directory.for_use().parent_path());
  } catch (const Error& error) {
    ::unlink((directory.for_use() / path).c_str());
    throw error.within(directory.for_messages());
  }
  return directory.for_messages() / path;
}

std::string Rescuer::write_out(const HeldPath& directory, const Loss::File& file,
                               const RangeSet& ranges) {
  return make_file(directory, file.name, [&](const Descriptor& made) {
    for (auto left = ranges; !left.empty();) {
      MutexLock lock(memory_->mutex);
      // Bytes that the home has may be evicted at any time.
      left = left & file.bytes->cached(everything);
      if (left.empty()) break;
      const auto range = left.first(limits::atomic_bytes);
      const auto extents = file.bytes->extents_of(range);
      lock.unlock();
      for (const auto& [offset, bytes] : extents) write_fully(made, offset, bytes);
      left -= range;
    }
  });
}

std::string Rescuer::rescue_copy(const std::string& name, const fs::path& source) {
  const Descriptor from(checked(::open(source.c_str(), O_RDONLY | O_CLOEXEC)));
  struct stat status{};
  checked(::fstat(from.get(), &status));
  struct stat earlier{};
  for (int number = 1;; ++number) {
    const auto path = numbered(relative_path_for(name), number);
    if (::stat((directory_.for_use() / path).c_str(), &earlier) != 0) break;
    if (earlier.st_size == status.st_size &&
        Moment::of(earlier.st_mtim) == Moment::of(status.st_mtim))
      return directory_.for_messages() / path;
  }
  return make_file(directory_, name, [&](const Descriptor& made) {
    while (checked(::sendfile(made.get(), from.get(), nullptr, limits::atomic_bytes)) > 0) {
    }
    const std::array times{status.st_atim, status.st_mtim};
    checked(::futimens(made.get(), times.data()));
  });
}

}  // namespace ferry::detail
