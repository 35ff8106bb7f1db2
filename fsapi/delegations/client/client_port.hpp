// What a DelegationClient is given, and what comes out of it.
#pragma once

#include "fsapi/delegations/client/step.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail::delegations {

struct Snapshot;

/// When a client that has a log disconnects by itself from a home that has gone silent.
enum class GivesUp : std::uint8_t {
  never,
  /// Once its lease has ended, and only if no caller loses anything by that.
  when_harmless,
  at_once,
};

/// The outputs of a DelegationClient. None of these may block, or call the client.
class ClientPort {
 public:
  virtual ~ClientPort() = default;

  /// Requests must reach the home in this order.
  virtual void send(Request request) = 0;
  /// The permit for a request that is about to be sent, or an empty one: see Request::permit.
  virtual Secret issue_permit() = 0;
  /// The connection has ended. Responses from it must no longer be passed to the client.
  virtual void disconnected() = 0;

  /// What the client has said of `ino` no longer holds. Returns whether a cache above the client
  /// must drop the inode too. If so, the home gets the delegation back only when the caller passes
  /// the inode on to DelegationClient::release(), after take_invalidated().
  virtual bool invalidate(Ino ino) = 0;
  /// Whether a cache above the client refers to `ino`, so that it must not be forgotten.
  virtual bool is_in_use(Ino ino) = 0;
  virtual void directory_moved(Ino directory, const std::string& path) = 0;

  // As the functions of Rescuer.
  virtual std::shared_ptr<Loss> begin_loss(const Error& cause) = 0;
  virtual void rescue(const std::shared_ptr<Loss>& loss) = 0;
  virtual bool is_rescue_behind() = 0;

  // For the content cache. By default there is none.
  /// Starts to look for these bytes, or returns false. The result must go to
  /// DelegationClient::loaded(), unless the connection ends first.
  virtual bool load(Ticket /*ticket*/, const std::vector<content::WantedBytes>& /*wanted*/) {
    return false;
  }
  virtual void keep(const ContentVersion& /*version*/, const Extent& /*fetched*/) {}
  /// A program has begun to read a large file.
  virtual void note_read(Ino /*ino*/, const ContentVersion& /*version*/) {}

  // Only for a client with a log.
  /// Takes what the client held when it lost its home. The changes in it count as no loss.
  virtual void hand_over(Snapshot snapshot) = 0;
  /// As Runtime::is_answering().
  virtual bool is_home_answering() = 0;
};

struct ClientOptions {
  std::string name;  ///< For messages.
  /// Past this many, the inodes that are not in use are forgotten.
  std::size_t most_inodes = limits::cached_inodes;
  /// The client serves ferry::Directory and ferry::File, and so it:
  /// - defers only writes, resizes, and the creation of a regular file without O_EXCL;
  /// - gives back its exclusive delegations once it is idle, so that a server that is then cut off
  ///   cannot block the home for longer than a lease;
  /// - leaves it to the home to refuse the open of a file that the home does not delegate.
  bool is_for_api = false;
  /// This node's user and group, which stand for those of the home.
  std::uint32_t user = 0;
  std::uint32_t group = 0;
  /// At a disconnection it makes a snapshot, so that unconfirmed changes go into an offline log.
  bool has_log = false;
  GivesUp gives_up = GivesUp::never;
  /// Its user goes on offline. That user reports lost locks, and tries again after a disconnection.
  bool is_switched = false;
};

/// The code of the error for a change that a switched client's home may or may not have made.
inline constexpr Errc outcome_unknown = Errc::io;

/// What all parts of one DelegationClient share.
struct ClientContext {
  ClientPort& port;
  ClientOptions options;
  Time now;                 ///< As last told.
  bool is_metered = false;  ///< The link to the home is paid for by the byte.
};

}  // namespace ferry::detail::delegations
