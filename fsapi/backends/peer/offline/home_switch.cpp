#include "fsapi/backends/peer/offline/home_switch.hpp"

#include "actors/hosting/elastic_pool.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;
using HomeState = OfflineLog::HomeState;

constexpr auto time_between_looks = 50ms;
/// So that the many calls of one program do not each wait for a home that is away.
constexpr auto time_between_tries = 1s;
/// If the log takes longer than this to send, the offline cache goes on serving meanwhile.
constexpr auto wait_for_short_log = 2s;

Error home_is_lost() { return {Errc::unreachable, "its home is lost", EIO}; }

}  // namespace

void HomeSwitch::Use::end() {
  auto* owner = std::exchange(owner_, nullptr);
  if (owner == nullptr) return;
  const MutexLock lock(owner->mutex_);
  if (--owner->uses_ == 0 && owner->state_ == State::changing) owner->changed_.notify_all();
}

HomeSwitch::Use HomeSwitch::enter(Wait& wait) {
  MutexLock lock(mutex_);
  for (std::optional<ElasticPool::Waiting> waiting; state_ != State::online;) {
    if (state_ == State::offline) {
      if (wait.generation != generation_) wait = {.generation = generation_};
      if (!view_ && !wait.cause) wait = {home_is_lost(), generation_, Clock::now()};
      lock.unlock();
      const auto home = log_.home_state();
      lock.lock();
      if (state_ != State::offline || wait.generation != generation_) continue;
      if (!is_about_to_rejoin(home) && !wait.cause) break;
      if (wait.cause) check_patience(wait, home);
    }
    if (!waiting) waiting.emplace();
    changed_.wait_for(lock, time_between_looks,
                      [&, before = state_]() FERRY_REQUIRES(mutex_) { return state_ != before; });
    throw_if_cancelled();
  }
  ++uses_;
  return {*this, view_.get()};
}

bool HomeSwitch::is_about_to_rejoin(HomeState home) {
  const auto now = Clock::now();
  if (home != HomeState::answering || is_stopped_) return false;
  if (rejoining_since_ == never && (!failure_ || now >= failed_at_ + time_between_tries)) {
    rejoining_since_ = now;
    rejoining_.run([this] { rejoin(); });
  }
  return !is_for_job_ && rejoining_since_ != never && now < rejoining_since_ + wait_for_short_log;
}

void HomeSwitch::check_patience(const Wait& wait, HomeState home) {
  const auto now = Clock::now();
  if (is_stopped_) throw Error(Errc::shut_down, "it is closed", EIO);
  if (rejoining_since_ != never || home == HomeState::silent) return;
  const bool is_refused = home == HomeState::answering && failure_;
  if (is_refused && (!is_for_job_ || failure_->code() != Errc::unreachable))
    throw Error(failure_->code(), failure_->what(), EIO);
  if (is_for_job_) return;
  // With pins, the user is at work offline, and wants no wait for what is not pinned.
  const bool has_just_given_up = wait.since < gave_up_at_ + time_between_tries;
  if (!view_ && !has_just_given_up && now < wait.since + limits::connect_timeout) return;
  if (!has_just_given_up) gave_up_at_ = now;
  throw Error(Errc::unreachable, wait.cause->what(), EIO);
}

bool HomeSwitch::is_worth_another_try(Use& use, const Error& error, Wait& wait) {
  const bool was_online = use.view() == nullptr;
  if (was_online && (peer_.is_connected() || error.os_error() != EIO)) return false;
  MutexLock lock(mutex_);
  const auto generation = generation_;
  lock.unlock();
  use.end();
  if (!was_online) {
    const bool lacks_room = is_for_job_ && error.os_error() == ENOSPC;
    wait = {error, generation, Clock::now()};
    return error.code() == Errc::unreachable || lacks_room;
  }
  lock.lock();
  if (is_stopped_) return false;
  if (state_ == State::online && generation == generation_) go_offline(lock);
  // A change that the home may have made can be made again offline: at worst, that is a conflict.
  return is_for_job_ || view_ || error.code() != delegations::outcome_unknown;
}

void HomeSwitch::hold_still(const std::function<void(OfflineView*)>& step) {
  MutexLock lock(mutex_);
  while (state_ == State::changing) changed_.wait(lock);
  ++uses_;
  const Use use(*this, view_.get());
  lock.unlock();
  step(use.view());
}

void HomeSwitch::await_home() {
  perform([&](OfflineView* view) {
    if (view != nullptr) throw home_is_lost();
    if (!peer_.is_connected()) throw home_is_lost();
  });
}

void HomeSwitch::stop() {
  {
    const MutexLock lock(mutex_);
    is_stopped_ = true;
  }
  rejoining_.wait();
}

void HomeSwitch::begin_change(MutexLock& lock) {
  const ElasticPool::Waiting waiting;
  state_ = State::changing;
  while (uses_ > 0) changed_.wait(lock);
}

void HomeSwitch::end_change(State state) {
  state_ = state;
  changed_.notify_all();
}

void HomeSwitch::go_offline(MutexLock& lock) {
  begin_change(lock);
  std::shared_ptr<OfflineView> view;
  {
    const Unlocked unlocked(lock);
    // Other threads wait for this, so one caller must not give it up for all.
    const CancellationScope uninterrupted(CancellationScope::never());
    const auto opened = as_result([&] {
      const auto last = peer_.take_handover();
      if (log_.has_view())
        view = std::make_shared<OfflineView>(log_.open_view(), peer_, last.get());
    });
    if (!opened) log(Severity::warning, opened.error().within("cannot work offline").what());
    listener_.went_offline(view);
  }
  view_ = std::move(view);
  failure_.reset();
  end_change(State::offline);
}

void HomeSwitch::rejoin() {
  const CancellationScope until_stopped(
      CancellationScope::when([&] { return is_stopped_.load(); }));
  auto rejoined = as_result([&] { log_.send({}); });
  MutexLock lock(mutex_);
  auto view = view_;
  if (rejoined) {
    begin_change(lock);
    {
      const Unlocked unlocked(lock);
      rejoined = as_result([&] { connect(view); });
      if (!rejoined) listener_.went_offline(view);
    }
    if (rejoined) view_ = nullptr;
    if (rejoined) ++generation_;
    end_change(rejoined ? State::online : State::offline);
  }
  if (!rejoined && !failure_)
    log(Severity::info, rejoined.error().within("cannot go online").what());
  failure_ = rejoined ? std::nullopt : std::optional(rejoined.error());
  failed_at_ = Clock::now();
  rejoining_since_ = never;
  lock.unlock();
}

void HomeSwitch::connect(const std::shared_ptr<OfflineView>& view) {
  listener_.leaving(view);
  const auto used = view ? view->relocations() : std::vector<delegations::Relocation>();
  peer_.relocate(used);
  peer_.connect_now();
  listener_.went_online(used);
}

}  // namespace ferry::detail
