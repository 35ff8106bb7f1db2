#pragma once

#include "fsapi/delegations/server/delegation_table.hpp"
#include "fsapi/delegations/server/failed_changes.hpp"

namespace ferry::detail {

/// The files that a DelegationServer serves to one cache. All of the server's I/O is behind this
/// interface. An implementation grants, recalls and drops delegations through the same
/// CacheDelegations that the server has. The defaults suit one that grants none.
class ServedFiles {
 public:
  virtual ~ServedFiles() = default;

  /// The inodes that `operation` reads and changes, as things stand. It may throw the operation's
  /// error. It is not asked about a deferred change, which the cache's delegations cover.
  virtual DelegationTable::Needs needs_of(const delegations::Operation& /*operation*/) {
    return {};
  }
  /// Carries out any request, or throws. `reservation` is running with the request's needs. Fills
  /// in the response's outcome, delegations and listings, which are sent even after a throw. The
  /// server has already done the table's part of a Release or a Resume, and completes a Greeting.
  virtual void perform(const delegations::Request& request,
                       DelegationTable::Reservation reservation,
                       delegations::Response& response) = 0;

  /// Does the part of a deferred write that needs a sync, without the sync. Returns whether there
  /// was any. The server then holds the write back briefly, so that several share one sync.
  virtual bool prepare_for_batch(const delegations::Write& /*write*/) { return false; }

  /// What a change would touch, as things stand. It does not throw.
  virtual WriteSet write_set_of(const delegations::Operation& /*change*/) { return {}; }
  /// A deferred write has failed, although its writer was told that it succeeded.
  virtual void note_unstored(const delegations::Write& /*write*/, const Error& /*cause*/) {}

  /// For a content::Query. It throws unless the cache may read the file.
  virtual content::OwnFile open_to_read(Ino /*ino*/) { refuse(EOPNOTSUPP); }
  /// Whether what is written to these files may also be kept in the content cache.
  [[nodiscard]] virtual bool is_on_disk() const { return false; }

  /// The table's key for an inode, or nothing if the inode is unknown.
  virtual std::optional<InodeKey> key_for(Ino /*ino*/) { return std::nullopt; }
  /// The cache's number for an inode, or 0.
  virtual Ino ino_for(const InodeKey& /*key*/) { return 0; }

  /// Recalls the delegations on what programs outside Ferry have changed.
  virtual void notice_outside_changes() {}
  /// When notice_outside_changes() must next be called, even if nothing wakes the server.
  virtual Time poll_due() { return never; }
  /// Adds what the cache must hear beyond the table's recalls: moves, inodes that are gone, and the
  /// disk's version.
  virtual void add_notices(delegations::Response& /*response*/) {}

  /// The room for deferred changes. It is 0 if the home lacks anything else that they need.
  virtual std::uint64_t free_bytes() { return 0; }
  /// The time that a file would be stamped with now.
  virtual Moment calendar_time() = 0;
};

}  // namespace ferry::detail
