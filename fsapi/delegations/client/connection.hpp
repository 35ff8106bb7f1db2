#pragma once

#include "fsapi/delegations/client/client_port.hpp"

namespace ferry::detail {
class BlockCache;
}

namespace ferry::detail::delegations {

/// What a cache must know of a deferred change in case it fails.
struct DeferredChange {
  enum class Kind : std::uint8_t { make, link, remove, rename, write, set_status };

  Kind kind = Kind::write;
  Ino subject = 0;    ///< The file that is changed, made, removed or renamed.
  Ino directory = 0;  ///< The directory that `subject` is in.
  /// A recorded task has made the change. If the home is lost, it replays the task.
  bool is_replayable = false;
  /// The bytes of a write stay in memory until they are home, in case they must be rescued.
  std::shared_ptr<BlockCache> written_from;

  // What a snapshot needs to tell whether the home has made the change.
  using Place = std::pair<Ino, std::string>;
  Place from;        ///< The name that it takes away, if any.
  Place to;          ///< The name that it makes, if any.
  Ino replaced = 0;  ///< What had that name.
  std::optional<Moment> modified;
  std::optional<std::uint64_t> size;
  bool sets_attributes = false;
};

/// A request that the home has not answered yet, or a lookup in the content cache.
struct PendingRequest {
  /// Runs when a response without an error is taken in, and so before any later response.
  using Effect = std::function<void(const Response&)>;
  struct Fetch {
    Piece piece;
    std::uint64_t truncations = 0;          ///< The inode's count when the piece was asked for.
    std::optional<ContentVersion> version;  ///< The inode's at that time.
  };

  std::shared_ptr<Awaited> awaited;
  Time sent_at;
  bool is_change = false;
  bool has_permit = false;
  bool is_leave = false;
  std::size_t written_bytes = 0;
  Effect effect;
  std::optional<DeferredChange> deferred;
  std::vector<Ino> changed_at_home;  ///< The inodes whose `changes_at_home` count this request.
  std::vector<Fetch> fetches;
  Ino session_on = 0;  ///< For an OpenSession: the file, which must stay held until the response.
};

/// A cache's requests on their way, its lease, and what else the responses tell of the home.
class Connection {
 public:
  explicit Connection(const ClientContext& context) : context_(context) {}

  void open(const NodeId& home);
  /// Answers all pending requests with `cause`, and those for changes with `cause_for_changes`.
  void close(const Error& cause, const Error& cause_for_changes);
  [[nodiscard]] bool is_open() const { return is_open_; }
  [[nodiscard]] const NodeId& home() const { return home_; }

  /// These two throw unless the connection is open.
  PendingRequest& send(Operation operation, PendingRequest::Effect effect = nullptr);
  PendingRequest& send_deferred(Operation operation, DeferredChange change);
  /// Sends a request, and finishes with its result.
  template <class Kind = Done>
  Step<Kind> ask(Operation operation) {
    return result_of<Kind>(send(std::move(operation)).awaited);
  }
  /// Asks the home for the pieces of `fetches`.
  std::shared_ptr<const Awaited> fetch(std::vector<PendingRequest::Fetch> fetches);
  /// Looks for them in the content cache. Null if there is none, and `fetches` is then untouched.
  std::shared_ptr<const Awaited> load(std::vector<PendingRequest::Fetch>& fetches,
                                      const std::vector<content::WantedBytes>& wanted);
  /// Removes a request or a lookup that has ended.
  std::optional<PendingRequest> take(Ticket ticket);
  /// Removes the request that `response` answers, if any, and renews the lease.
  std::optional<PendingRequest> take_answered(const Response& response);

  /// Waits for a new lease if the last has ended, and asks for one early if it is half over.
  Step<> keep_lease();
  /// Waits until the deferred changes up to the ticket `last` have been made or have failed.
  Step<> await_deferred(Ticket last) const;

  [[nodiscard]] const std::map<Ticket, PendingRequest>& pending() const { return pending_; }
  [[nodiscard]] Ticket last_ticket() const { return last_ticket_; }
  /// Whether a caller waits to hear how a change has turned out.
  [[nodiscard]] bool has_awaited_changes() const;
  [[nodiscard]] bool has_pending_deferred() const { return pending_deferred_ > 0; }
  [[nodiscard]] std::uint64_t fetching_bytes() const { return fetching_bytes_; }
  /// The bytes in pending writes.
  [[nodiscard]] std::size_t unstored_bytes() const { return unstored_bytes_; }

  [[nodiscard]] const Greeting& greeting() const { return greeting_; }
  [[nodiscard]] Time lease_ends() const { return lease_ends_; }
  [[nodiscard]] std::uint64_t free_bytes() const { return free_bytes_; }
  /// A time for a change, later than any before. It is on the home's clock and never ahead of that,
  /// so that make sees one order of times on both nodes.
  Moment next_moment();

 private:
  PendingRequest& add_pending();
  PendingRequest& send_request(Request request);
  std::shared_ptr<const Awaited> note_fetches(PendingRequest& request,
                                              std::vector<PendingRequest::Fetch> fetches);
  void follow_clock(Moment home_time);

  const ClientContext& context_;
  bool is_open_ = false;
  NodeId home_;
  Greeting greeting_;
  Time lease_ends_;
  Time renew_at_;
  std::uint64_t free_bytes_ = 0;
  Duration clock_offset_{};  ///< From Clock to the home's calendar.
  Duration last_moment_{};

  Ticket last_ticket_ = 0;
  std::map<Ticket, PendingRequest> pending_;
  std::size_t pending_deferred_ = 0;
  std::size_t unstored_bytes_ = 0;
  std::uint64_t fetching_bytes_ = 0;
};

}  // namespace ferry::detail::delegations
