#pragma once

#include <deque>
#include <list>

#include "fsapi/delegations/server/cache_delegations.hpp"
#include "fsapi/delegations/server/served_files.hpp"

namespace ferry::detail {

/// The home's end of one cache's connection, as a state machine without I/O, locks or a clock.
///
/// It starts the cache's requests in order. A request that must wait for another cache is set aside
/// and later ones go on, because the Release that the other cache waits for may be among them. A
/// request that lacks its permit holds up all later ones.
///
/// A task's first write to a new file needs a sync of the undo log. Such writes wait in a *batch*
/// until the requests that have already arrived have been started, and then share one sync. Only
/// the creation of other files overtakes the batch.
class DelegationServer {
 public:
  /// Where the server's output goes. Neither function may call the server.
  class Host {
   public:
    virtual ~Host() = default;
    virtual void send(const Address& cache, const delegations::Response& response) = 0;
    /// Asks for a call of wake() at `time`.
    virtual void wake_at(Time time) = 0;
  };
  struct Settings {
    bool is_writable = false;
    Duration lease{};
  };
  /// Gets the result of a request that had a permit. It must not call the server.
  using Completion = std::function<void(Result<delegations::Outcome>)>;

  DelegationServer(ServedFiles& files, CacheDelegations& delegations, Host& host, Settings settings)
      : files_(files), delegations_(delegations), host_(host), settings_(settings) {}

  /// Throws if the connection is not open or has too many requests. The cache must then give it up.
  void receive(delegations::Request request, Time now);
  /// Call it when the host was asked to, when the table has recalls for this cache or has made way
  /// for it, and when the files may have changed. Extra calls do no harm.
  void wake(Time now);

  /// Lets the request with this permit start. It may have arrived or not. `completion` is called
  /// exactly once: when the request has succeeded or failed, or else when the server ends.
  void permit(const Secret& secret, Completion completion, Time now);
  /// Makes the request with this permit fail with `error`, without being performed.
  void refuse(const Secret& secret, const Error& error, Time now);

  /// Ends the cache's delegations, and drops the requests that wait. A Leave does this too.
  void end();
  [[nodiscard]] bool has_ended() const { return has_ended_; }

 private:
  /// What the task's journal has said of a request.
  struct Verdict {
    Completion completion;
    std::optional<Error> refusal;
  };
  struct Started {
    delegations::Request request;
    DelegationTable::Reservation reservation = 0;
    Verdict verdict;
  };

  void add_verdict(const Secret& secret, Verdict verdict, Time now);
  void start_permitted(Time now);
  void start(Started started, Time now);
  bool joins_batch(const delegations::Request& request);
  [[nodiscard]] bool may_overtake_batch(const delegations::Request& request) const;
  void serve_batch(Time now);
  /// Returns false if the request must wait for another cache.
  bool serve(Started& started, Time now);
  void check_allowed(const Started& started);
  bool has_reserved(const Started& started, Time now);
  bool try_run(DelegationTable::Reservation reservation, Time now);
  void perform(const Started& started, delegations::Response& response);
  void note_deferred_failure(const delegations::Operation& change, const Error& cause);
  void answer(delegations::Response& response, Time now);
  void add_recalls(delegations::Response& response);
  void schedule_poll(Time now);

  ServedFiles& files_;
  CacheDelegations& delegations_;
  Host& host_;
  Settings settings_;
  Address cache_;  ///< Empty until the Hello.
  bool has_ended_ = false;
  bool has_told_of_room_ = false;  ///< The last response lets the cache defer changes.
  Time lease_ends_;
  Time lapse_alarm_at_ = never;  ///< When it will be woken because another cache's lease ends.
  Time poll_alarm_at_;
  std::deque<delegations::Request> unstarted_;  ///< The first of them lacks its permit.
  std::map<Secret, Verdict> verdicts_;          ///< For requests that have not started.
  std::list<Started> waiting_;                  ///< These wait for other caches.
  std::vector<Started> batch_;                  ///< Writes and closes, none of which has a permit.
  FailedChanges failures_;
};

}  // namespace ferry::detail
