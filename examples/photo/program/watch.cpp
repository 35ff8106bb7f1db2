#include "photo/program/watch.hpp"

#include <poll.h>
#include <sys/inotify.h>
#include <unistd.h>

#include <array>
#include <set>

#include "photo/program/interruption.hpp"

namespace photo {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

/// A photo is taken once it has not changed for this long.
constexpr auto rest_time = 1s;
/// A file that a program has written, and has not closed, must rest for this long.
constexpr auto open_rest_time = 60s;
/// How often the folders are listed though no change was announced. A share announces none.
constexpr auto look_interval = 30s;
/// The same, if some folder cannot announce changes at all.
constexpr auto blind_look_interval = 5s;

/// Hears of changes in local folders from the kernel.
class Changes {
 public:
  Changes() = default;
  Changes(const Changes&) = delete;
  Changes& operator=(const Changes&) = delete;
  ~Changes() { ::close(descriptor_); }

  void add(const fs::path& folder) {
    constexpr auto events = IN_CREATE | IN_MODIFY | IN_CLOSE_WRITE | IN_MOVED_TO | IN_ATTRIB;
    const int watch =
        is_url(folder) ? -1 : ::inotify_add_watch(descriptor_, folder.c_str(), events);
    if (watch >= 0)
      folders_[watch] = folder;
    else
      is_blind_ = true;
  }

  /// Returns at `deadline`, after a signal, or if `ends_at_change` after a change.
  void wait_until(Clock::time_point deadline, bool ends_at_change) {
    // A signal interrupts only one thread's wait, and that may be another's.
    constexpr int signal_check_ms = 500;
    for (bool has_changed = false; !interrupted && !has_changed && Clock::now() < deadline;) {
      pollfd ready{descriptor_, POLLIN, 0};
      const auto left =
          std::chrono::ceil<std::chrono::milliseconds>(deadline - Clock::now()).count();
      ::poll(&ready, 1, static_cast<int>(std::clamp<std::int64_t>(left, 0, signal_check_ms)));
      has_changed = take_events() && ends_at_change;
    }
  }

  [[nodiscard]] bool is_being_written(const fs::path& file) const {
    const auto found = written_at_.find(file);
    return found != written_at_.end() && Clock::now() < found->second + open_rest_time;
  }
  [[nodiscard]] Clock::duration interval() const {
    return is_blind_ ? blind_look_interval : look_interval;
  }

 private:
  bool take_events() {
    alignas(inotify_event) std::array<char, 16 << 10> buffer;
    const auto size = ::read(descriptor_, buffer.data(), buffer.size());
    for (ssize_t at = 0; at < size;) {
      const auto& event = *reinterpret_cast<const inotify_event*>(buffer.data() + at);
      at += static_cast<ssize_t>(sizeof event + event.len);
      if ((event.mask & IN_IGNORED) != 0) folders_.erase(event.wd);
      if (event.len == 0 || !folders_.contains(event.wd)) continue;
      const auto file = folders_[event.wd] / event.name;
      if ((event.mask & IN_MODIFY) != 0) written_at_[file] = Clock::now();
      if ((event.mask & (IN_CLOSE_WRITE | IN_MOVED_TO)) != 0) written_at_.erase(file);
    }
    std::erase_if(written_at_, [&](const auto& entry) { return !is_being_written(entry.first); });
    return size > 0;
  }

  int descriptor_ = ::inotify_init1(IN_NONBLOCK | IN_CLOEXEC);
  bool is_blind_ = false;
  std::map<int, fs::path> folders_;
  std::map<fs::path, Clock::time_point> written_at_;
};

/// What is known of a photo that has no result yet.
struct Pending {
  Clock::time_point due;
  bool has_failed = false;
};

std::string identity_of(const Photo& photo) { return photo.key + photo.path.native(); }

}  // namespace

bool watch(ferry::Node& node, const Options& options,
           const std::function<BatchResult(const std::vector<Photo>&)>& run_batch) {
  Changes changes;
  PhotoFinder finder(node, options, [&](const fs::path& folder) { changes.add(folder); });
  std::map<std::string, Pending> pending;
  // A result that the user deletes meanwhile is not made again.
  std::set<std::string> enhanced;
  for (bool is_first = true; !interrupted; is_first = false) {
    const auto found = finder.find(DoneList(open_output(node, options.out)));
    if (is_first) complain("watching for photos until it is interrupted" + left_out_of(found));
    std::map<std::string, Pending> still_pending;
    std::vector<Photo> due;
    auto next_look = Clock::now() + changes.interval();
    for (const auto& photo : found.photos) {
      const auto id = identity_of(photo);
      if (enhanced.contains(id)) continue;
      auto& state = still_pending[id] =
          pending.contains(id) ? pending[id] : Pending{Clock::now() + rest_time};
      if (changes.is_being_written(photo.path))
        state.due = std::max(state.due, Clock::now() + rest_time);
      if (state.due <= Clock::now()) due.push_back(photo);
      next_look = std::min(next_look, state.due);
    }
    pending = std::move(still_pending);
    if (due.empty()) {
      // Changes come in bursts, and one look at the folders serves a whole burst.
      changes.wait_until(std::min(next_look, Clock::now() + rest_time / 4), false);
      changes.wait_until(next_look, true);
      continue;
    }
    const auto batch = run_batch(due);
    if (interrupted) break;
    if (!batch.stopped_by.empty()) throw std::runtime_error(batch.stopped_by);
    for (std::size_t index = 0; index < due.size(); ++index) {
      const auto& outcome = batch.outcomes.at(index);
      const auto id = identity_of(due[index]);
      if (!outcome.result.empty()) enhanced.insert(id);
      // A bad photo is tried again only when it changes, and so gets another key.
      pending[id] = {outcome.is_bad_photo ? Clock::time_point::max() : Clock::now() + look_interval,
                     outcome.result.empty()};
    }
  }
  return std::ranges::any_of(pending, [](const auto& entry) { return entry.second.has_failed; });
}

}  // namespace photo
