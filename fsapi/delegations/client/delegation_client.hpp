#pragma once

#include "fsapi/delegations/client/name_changes.hpp"
#include "fsapi/delegations/client/retained_cache.hpp"

namespace ferry::detail::delegations {

/// What an operation needs before it can start.
enum class Purpose : std::uint8_t { look, change };

/// The cache's end of the delegation protocol, as a state machine without I/O, locks or a clock.
/// Operations, responses and the time go in, and a ClientPort takes what comes out. One thread may
/// use it at a time, and that thread must also be the only user of the CacheMemory.
///
/// The caller sets the time before each input. For an operation it does this, in order:
/// 1. connect(), unless is_connected();
/// 2. prepare(), and then it waits until may_start();
/// 3. begin_operation();
/// 4. any calls of names(), name_changes(), statuses(), handles() and data(), taking each Step to
///    its end;
/// 5. end_operation().
///
/// This class admits operations, and takes in delegations and gives them back. Its parts do the
/// rest.
class DelegationClient {
 public:
  /// Inodes that a cache above must drop, and the delegations that go home once it has.
  struct Invalidated {
    std::vector<Ino> inos;
    std::vector<Recall> releases;
    std::uint64_t connection = 0;
  };

  /// Hold the mutex of `memory` during every call.
  DelegationClient(ClientPort& port, ClientOptions options, CacheMemory& memory,
                   RetainedCache& retained);
  DelegationClient(const DelegationClient&) = delete;
  DelegationClient& operator=(const DelegationClient&) = delete;

  void set_time(Time now) { context_.now = now; }
  /// When on_deadline() must be called, or `never`. Any input may change it.
  [[nodiscard]] Time deadline() const;
  void on_deadline();

  /// Starts a connection, on which the home answers to the address `cache`. It takes one round
  /// trip. If the step fails, call disconnect().
  Step<> connect(const NodeId& home, const Address& cache);
  [[nodiscard]] bool is_connected() const { return connection_.is_open(); }
  void receive(Response response);
  /// The result of a ClientPort::load() on this connection.
  void loaded(Ticket ticket, content::FoundBytes found);
  void set_metered(bool is_metered) { context_.is_metered = is_metered; }
  /// The home is lost. So is each change that it has not confirmed, unless the client has a log.
  void disconnect(const Error& cause);
  /// As disconnect(), for a home that may still be there, and must then end the delegations.
  void hang_up(const Error& cause);
  /// Writes everything back, and disconnects once the home has answered. The step does not fail.
  Step<> leave();
  /// As leave(), for a client that nobody waits for. If this node then shuts down first, the
  /// changes that have been sent do not count as lost.
  void leave_unattended();
  [[nodiscard]] bool has_left() const { return has_left_; }

  /// The inodes for which ClientPort::invalidate() has returned true since the last call.
  Invalidated take_invalidated();
  void release(Invalidated invalidated);

  /// Makes sure of the lease.
  Step<> prepare(Purpose purpose);
  [[nodiscard]] bool may_start(Purpose purpose) const;
  void begin_operation();
  /// Returns whether may_start() may have become true for another operation.
  bool end_operation();

  // As the functions of FileSystem. The last two are not operations, and need no connection.
  Step<> sync_directory(Ino directory);
  Step<> sync_tree(Ino ino);
  Step<> await_changes() const { return connection_.await_deferred(connection_.last_ticket()); }
  Step<bool> revalidate(const Inputs& inputs);

  Connection& connection() { return connection_; }
  InodeTable& inodes() { return inodes_; }
  [[nodiscard]] const WritebackFailures& failures() const { return failures_; }
  DataCache& data() { return data_; }
  Prefetcher& prefetcher() { return prefetcher_; }
  HandleTable& handles() { return handles_; }
  StatusCache& statuses() { return statuses_; }
  NameCache& names() { return names_; }
  NameChanges& name_changes() { return name_changes_; }

 private:
  [[nodiscard]] bool is_conflict_for_log(const Response& response) const;
  void take_in(Response& response, const PendingRequest& request);
  void take_in(const Delegation& delegation, const PendingRequest& request);
  /// Follows each response and each lookup.
  void go_on();
  void give_back(const std::vector<Recall>& recalls);
  void send_release(std::vector<Recall> released);
  /// Drops the inode's delegation, names and bytes. Returns whether a cache above must follow.
  bool drop(Ino ino, CachedInode& inode);
  /// Drops everything, without a word to the home.
  void drop_all();
  void lose_unconfirmed_changes(const Error& cause);
  void hand_over(const std::vector<DeferredChange>& unconfirmed);
  [[nodiscard]] Time idle_release_due() const;
  /// When to ask whether the home still answers, or `never`.
  [[nodiscard]] Time silence_check_due() const;
  [[nodiscard]] bool would_lose_by_giving_up();

  ClientContext context_;
  Budget& budget_;
  RetainedCache& retained_;
  Connection connection_{context_};
  InodeTable inodes_{context_};
  WritebackFailures failures_{context_, inodes_};
  ChangeSender changes_{connection_, inodes_, failures_};
  DataCache data_;
  Prefetcher prefetcher_{context_, budget_, connection_, inodes_, data_};
  HandleTable handles_{context_, connection_, inodes_, data_, prefetcher_};
  StatusCache statuses_{context_, connection_, inodes_, failures_, changes_, data_, handles_};
  NameCache names_{context_, connection_, inodes_, statuses_, prefetcher_};
  NameChanges name_changes_{context_, connection_, inodes_,   failures_, changes_,
                            data_,    handles_,    statuses_, names_};

  std::uint64_t connections_ = 0;
  Invalidated invalidated_;
  std::uint64_t drops_ = 0;  ///< How many delegations have ended.
  /// The cache shows all that programs on the home did before this time.
  Time revalidated_at_ = Time::min();
  std::uint64_t disk_version_ = 0;  ///< That of the latest response.
  bool may_have_delegations_ = false;
  bool may_have_exclusive_ = false;
  bool has_left_ = false;
  bool is_unattended_ = false;

  int operations_ = 0;
  Time last_operation_at_;
  Time silence_checked_at_;
  bool was_greeted_ = false;  ///< The home has answered on this connection.
  /// Since when operations wait for inodes to be forgotten, or `never`.
  Time over_limit_since_ = never;
};

}  // namespace ferry::detail::delegations
