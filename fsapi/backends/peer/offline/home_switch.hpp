#pragma once

#include "actors/hosting/background.hpp"
#include "fsapi/backends/peer/offline/offline_view.hpp"

namespace ferry::detail {

/// Decides, for each operation on a cache of another node's directory, whether it goes to that
/// cache or to the offline cache, and changes over between the two. Any thread may call it.
///
/// It goes offline when an operation finds the cache disconnected. It goes online again when an
/// operation finds the home answering: the log is sent in the background, operations are then held
/// while the rest of the log is sent, and the cache connects.
class HomeSwitch {
 public:
  /// What must move with each change. Each method runs while no operation does.
  class Listener {
   public:
    /// `view` is null if nothing can be used offline.
    virtual void went_offline(const std::shared_ptr<OfflineView>& view) = 0;
    /// The last changes are about to be sent. went_offline() or went_online() follows.
    virtual void leaving(const std::shared_ptr<OfflineView>& view) = 0;
    virtual void went_online(const std::vector<delegations::Relocation>& used_offline) = 0;

   protected:
    ~Listener() = default;
  };

  /// An operation on a job's files waits for the home for as long as it takes.
  HomeSwitch(PeerFileSystem& peer, OfflineLog& log, Listener& listener, bool is_for_job)
      : peer_(peer), log_(log), listener_(listener), is_for_job_(is_for_job) {}
  HomeSwitch(const HomeSwitch&) = delete;
  HomeSwitch& operator=(const HomeSwitch&) = delete;
  ~HomeSwitch() { stop(); }

  /// Runs `step(view)`, with a null view while it is online. If the step fails because the home has
  /// gone or is needed, it runs again once there is another way.
  template <class Step>
  auto perform(const Step& step) {
    std::optional<Error> doubt;  // The home may have made the change, so it must not get it again.
    for (Wait wait;;) {
      Use use = enter(wait);
      if (doubt && use.view() == nullptr) throw Error(*doubt);
      try {
        return step(use.view());
      } catch (const Error& error) {
        if (doubt || !is_worth_another_try(use, error, wait)) throw;
        if (!is_for_job_ && error.code() == delegations::outcome_unknown) doubt = error;
      }
    }
  }
  /// Runs `step` between two changes, and never waits for the home.
  void hold_still(const std::function<void(OfflineView*)>& step);

  /// Returns once it is online, or throws why it cannot be.
  void await_home();
  /// Ends the changing over. Afterwards it stays as it is.
  void stop();

 private:
  enum class State : std::uint8_t { online, offline, changing };
  /// One operation's wait for the home.
  struct Wait {
    std::optional<Error> cause;  ///< Set once the operation needs the home.
    std::uint64_t generation = 0;
    Time since;
  };
  /// Keeps the state from changing.
  class Use {
   public:
    Use(HomeSwitch& owner, OfflineView* view) : owner_(&owner), view_(view) {}
    Use(Use&& other) noexcept : owner_(std::exchange(other.owner_, nullptr)), view_(other.view_) {}
    Use& operator=(Use&&) = delete;
    ~Use() { end(); }
    void end();
    [[nodiscard]] OfflineView* view() const { return view_; }

   private:
    HomeSwitch* owner_;
    OfflineView* view_;
  };

  Use enter(Wait& wait);
  bool is_worth_another_try(Use& use, const Error& error, Wait& wait);
  /// Starts the way back if the home answers. Returns whether an operation should wait for that.
  bool is_about_to_rejoin(OfflineLog::HomeState home) FERRY_REQUIRES(mutex_);
  /// Throws if an operation that needs the home has waited long enough.
  void check_patience(const Wait& wait, OfflineLog::HomeState home) FERRY_REQUIRES(mutex_);
  /// Waits until no operation runs, and lets none start.
  void begin_change(MutexLock& lock) FERRY_REQUIRES(mutex_);
  void end_change(State state) FERRY_REQUIRES(mutex_);
  void go_offline(MutexLock& lock) FERRY_REQUIRES(mutex_);
  void rejoin();
  void connect(const std::shared_ptr<OfflineView>& view);

  PeerFileSystem& peer_;
  OfflineLog& log_;
  Listener& listener_;
  const bool is_for_job_;

  Mutex mutex_;
  CondVar changed_;
  State state_ FERRY_GUARDED_BY(mutex_) = State::online;
  std::shared_ptr<OfflineView> view_ FERRY_GUARDED_BY(mutex_);
  std::size_t uses_ FERRY_GUARDED_BY(mutex_) = 0;
  std::uint64_t generation_ FERRY_GUARDED_BY(mutex_) = 0;  ///< How often it has gone online.
  Time rejoining_since_ FERRY_GUARDED_BY(mutex_) = never;
  std::optional<Error> failure_ FERRY_GUARDED_BY(mutex_);  ///< Of the last try to rejoin.
  Time failed_at_ FERRY_GUARDED_BY(mutex_);
  Time gave_up_at_ FERRY_GUARDED_BY(mutex_);  ///< When an operation last stopped waiting.
  std::atomic<bool> is_stopped_ = false;
  JobGroup rejoining_;
};

}  // namespace ferry::detail
