#include "fsapi/delegations/client/handle_table.hpp"

#include "fsapi/vfs/open_flags.hpp"

namespace ferry::detail::delegations {
namespace {

/// A home that has withheld a delegation this recently would withhold it again.
constexpr std::chrono::seconds undelegated_time{1};

bool has_failed(const std::shared_ptr<const Awaited>& request) {
  return request && request->response && request->response->error;
}

}  // namespace

OpenHandle HandleTable::add(Ino ino, int flags) {
  auto& inode = inodes_.at(ino);
  if (!S_ISREG(inode.status.mode)) refuse(S_ISDIR(inode.status.mode) ? EISDIR : ENXIO);
  const bool writes = (flags & O_ACCMODE) != O_RDONLY;
  inode.used_at = context_.now;
  ++inode.handles;
  if (writes) ++inode.writers;
  open_.insert(ino);
  return {.ino = ino, .writes = writes, .errors = std::make_shared<ErrorCursor>(errors_of(inode))};
}

Step<> HandleTable::check_open(const OpenHandle& handle, int flags) {
  const auto& inode = inodes_.at(handle.ino);
  if (inode.is_delegated()) return check_with_status(handle.ino, flags);
  if (context_.options.is_for_api && inode.undelegated_at > context_.now - undelegated_time) {
    // The caller needs a session, and the home checks the permissions when it grants that.
    hold(handle.ino);
    return {};
  }
  return check_at_home(handle.ino, flags);
}

/// Sends the holds together with the request for the status, to spare a round trip.
Step<> HandleTable::check_at_home(Ino ino, int flags) {
  const auto reader = hold_for(ino, Mode::read);
  const auto writer = (flags & O_ACCMODE) != O_RDONLY ? hold_for(ino, Mode::write) : nullptr;
  return on_success(connection_.send(GetStatus{ino}).awaited, [=, this](const Response&) {
    // A hold does not wait for the changes of other caches, so it may deserve a second try.
    auto& inode = inodes_.at(ino);
    if (has_failed(reader)) inode.holds_reader = false;
    if (has_failed(writer)) inode.holds_writer = false;
    return check_with_status(ino, flags);
  });
}

Step<> HandleTable::check_with_status(Ino ino, int flags) {
  const auto& inode = inodes_.at(ino);
  if (!may_access(connection_.greeting(), inode, access_needed_by(flags))) refuse(EACCES);
  // A reader whose bytes are all here or on their way needs no hold until the recall, which comes
  // before any unlink.
  if ((flags & O_ACCMODE) == O_RDONLY && inode.is_delegated() &&
      inode.lacking({0, inode.status.size}).empty()) {
    return {};
  }
  const auto holding = hold(ino);
  return holding && !inode.is_delegated() ? result_of(holding) : Step<>();
}

void HandleTable::close(const OpenHandle& handle) {
  auto& inode = inodes_.at(handle.ino);
  if (handle.writes) {
    --inode.writers;
  } else {
    inode.read_at = context_.now;
  }
  if (handle.read_until > 0 && inode.status.size > limits::read_ahead_piece_bytes) {
    files_are_read_through_ = handle.read_until > limits::read_ahead_piece_bytes;
  }
  prefetcher_.on_close(inode, handle.read_until);
  if (--inode.handles > 0) return;
  open_.erase(handle.ino);
  if (inode.status.links == 0 && inode.session_requests == 0) data_.discard(handle.ino);
  data_.write_back(handle.ino);
  end_hold_if_unused(handle.ino);
}

std::shared_ptr<const Awaited> HandleTable::hold_for(Ino ino, Mode mode) {
  auto& inode = inodes_.at(ino);
  auto& is_held = mode == Mode::read ? inode.holds_reader : inode.holds_writer;
  if (is_held) return nullptr;
  auto request = connection_.send(Hold{ino, mode}).awaited;
  is_held = true;
  return request;
}

std::shared_ptr<const Awaited> HandleTable::hold(Ino ino) {
  const auto& inode = inodes_.at(ino);
  if (inode.handles == 0) return nullptr;
  const bool can_read = may_access(connection_.greeting(), inode, R_OK);
  const auto reader = can_read ? hold_for(ino, Mode::read) : nullptr;
  const auto writer = inode.writers > 0 ? hold_for(ino, Mode::write) : nullptr;
  return writer ? writer : reader;
}

void HandleTable::hold_all() {
  for (const auto ino : open_) hold(ino);
}

void HandleTable::end_hold_if_unused(Ino ino) {
  auto& inode = inodes_.at(ino);
  if (inode.handles > 0 || inode.session_requests > 0) return;
  if (inode.holds_reader || inode.holds_writer) connection_.send(Close{ino});
  inode.holds_reader = false;
  inode.holds_writer = false;
  inode.lock_owners.clear();
}

Step<std::size_t> HandleTable::read(OpenHandle& handle, std::uint64_t offset,
                                    std::span<std::byte> buffer) {
  const Range range{offset, offset + buffer.size()};
  const auto& inode = inodes_.at(handle.ino);
  const bool is_miss =
      inode.is_delegated() && !inode.lacking(range.within({0, inode.status.size})).empty();
  auto step = data_.read(handle.ino, offset, buffer, ahead_of(handle, range));
  if (!handle.is_read_alone) prefetcher_.on_read(handle.ino, range, is_miss);
  return step;
}

// The kernel reads ahead too, and its requests overtake each other.
Range HandleTable::ahead_of(OpenHandle& handle, Range range) const {
  auto& until = handle.read_until;
  if (range.end <= until && until - range.begin <= limits::atomic_bytes) return {};
  if (range.begin > until && range.begin - until <= range.size() && until > 0) range.begin = until;
  const bool is_first = std::exchange(until, range.end) == 0 && range.begin == 0;
  const auto ahead = handle.read_ahead.after(range);
  if (!is_first || !files_are_read_through_) return ahead;
  return ahead.joined({range.end, 2 * limits::read_ahead_piece_bytes});
}

Step<> HandleTable::sync(const OpenHandle& handle) {
  if (auto reported = handle.errors->report(); reported.loss) return reported;
  data_.write_back(handle.ino);
  const auto asked = connection_.send(Sync{handle.ino}).awaited;
  return after(asked, [asked, errors = handle.errors] {
    auto reported = errors->report();
    if (!reported.loss && asked->response->error) throw Error(*asked->response->error);
    return reported;
  });
}

Step<> HandleTable::write_back(const OpenHandle& handle) {
  data_.write_back(handle.ino);
  return connection_.await_deferred(inodes_.at(handle.ino).last_deferred);
}

void HandleTable::prepare_lock(const OpenHandle& handle, const FileLock& lock) {
  // A program on the home that takes the lock next must find the writes.
  data_.write_back(handle.ino);
  hold(handle.ino);
  inodes_.at(handle.ino).lock_owners.emplace(lock.is_flock, lock.owner);
}

Step<> HandleTable::lock(const OpenHandle& handle, const FileLock& lock) {
  if (auto reported = handle.errors->report(); reported.loss) return reported;
  prepare_lock(handle, lock);
  return connection_.ask(Lock{handle.ino, lock});
}

Step<FileLock> HandleTable::test_lock(const OpenHandle& handle, const FileLock& lock) {
  if (auto reported = handle.errors->report(); reported.loss) return {.loss = reported.loss};
  prepare_lock(handle, lock);
  return connection_.ask<FileLock>(TestLock{handle.ino, lock});
}

bool HandleTable::remove_lock_owner(const OpenHandle& handle, const FileLock& lock) {
  return inodes_.at(handle.ino).lock_owners.erase({lock.is_flock, lock.owner}) > 0;
}

Step<> HandleTable::unlock(const OpenHandle& handle, const FileLock& lock) {
  data_.write_back(handle.ino);
  return connection_.ask(Lock{handle.ino, lock});
}

Step<SessionImage> HandleTable::open_session(const OpenHandle& handle,
                                             const SessionOptions& options) {
  data_.write_back(handle.ino);
  hold(handle.ino);
  auto& request = connection_.send(OpenSession{handle.ino, options});
  request.session_on = handle.ino;
  ++inodes_.at(handle.ino).session_requests;
  return result_of<SessionImage>(request.awaited);
}

void HandleTable::end_session_request(Ino ino) {
  --inodes_.at(ino).session_requests;
  end_hold_if_unused(ino);
}

}  // namespace ferry::detail::delegations
