#pragma once

#include "fsapi/cache/read_ahead.hpp"
#include "fsapi/delegations/client/prefetcher.hpp"

namespace ferry::detail::delegations {

/// The state of one handle. HandleTable makes it, and must be given it back in close().
struct OpenHandle {
  Ino ino = 0;
  bool writes = false;
  std::shared_ptr<ErrorCursor> errors;  ///< A wait for a write-back may outlast the handle.
  std::optional<Author> author;         ///< Of the handle's writes and resizes.
  ReadAhead read_ahead;
  std::uint64_t read_until = 0;
  bool is_read_alone = false;  ///< The Prefetcher does not hear of its reads.
};

/// The files that are open. The home holds each of them open too, so that the file still works
/// after an unlink or a chmod. Locks and sessions are the home's, and are only passed on.
class HandleTable {
 public:
  HandleTable(const ClientContext& context, Connection& connection, InodeTable& inodes,
              DataCache& data, Prefetcher& prefetcher)
      : context_(context),
        connection_(connection),
        inodes_(inodes),
        data_(data),
        prefetcher_(prefetcher) {}

  /// Throws unless `ino` is a regular file. Call check_open() next, unless the file has just been
  /// made. Only the access mode in `flags` counts.
  OpenHandle add(Ino ino, int flags);
  /// Checks the permissions that `flags` need, and has the home hold the file if it must.
  Step<> check_open(const OpenHandle& handle, int flags);
  void close(const OpenHandle& handle);

  /// As DataCache::read(), and it reads ahead.
  Step<std::size_t> read(OpenHandle& handle, std::uint64_t offset, std::span<std::byte> buffer);
  /// Waits until the home has synced the file. A loss is reported before any other failure.
  Step<> sync(const OpenHandle& handle);
  /// Sends the dirty bytes, and waits for the deferred changes to the file. The step may outlast
  /// the handle.
  Step<> write_back(const OpenHandle& handle);

  /// Fails with EAGAIN if another owner is in the way.
  Step<> lock(const OpenHandle& handle, const FileLock& lock);
  Step<FileLock> test_lock(const OpenHandle& handle, const FileLock& lock);
  /// Returns whether the owner of `lock` may have locks of that kind, which unlock() must then end.
  bool remove_lock_owner(const OpenHandle& handle, const FileLock& lock);
  Step<> unlock(const OpenHandle& handle, const FileLock& lock);

  /// The step may outlast the handle.
  Step<SessionImage> open_session(const OpenHandle& handle, const SessionOptions& options);
  /// The home has answered an OpenSession on `ino`.
  void end_session_request(Ino ino);

  /// Asks the home to hold the file, if it is open and not held yet. Returns the last request that
  /// it has sent, or null.
  std::shared_ptr<const Awaited> hold(Ino ino);
  void hold_all();
  /// Whether a change can be deferred after which the home reaches an open file only by a
  /// descriptor. The home keeps just a few descriptors spare.
  [[nodiscard]] bool can_count_on_hold() const { return open_.size() <= limits::surely_held_files; }

 private:
  Step<> check_with_status(Ino ino, int flags);
  Step<> check_at_home(Ino ino, int flags);
  /// Returns null if the home holds the file so already.
  std::shared_ptr<const Awaited> hold_for(Ino ino, Mode mode);
  void end_hold_if_unused(Ino ino);
  Range ahead_of(OpenHandle& handle, Range range) const;
  void prepare_lock(const OpenHandle& handle, const FileLock& lock);

  const ClientContext& context_;
  Connection& connection_;
  InodeTable& inodes_;
  DataCache& data_;
  Prefetcher& prefetcher_;
  std::set<Ino> open_;
  /// The last large file was read through, and not only looked into. Reading ahead then starts with
  /// a file's first read.
  bool files_are_read_through_ = true;
};

}  // namespace ferry::detail::delegations
