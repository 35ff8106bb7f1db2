#include "fsapi/backends/peer/peer_file_handle.hpp"

#include "actors/runtime/promise.hpp"
#include "fsapi/backends/peer/operation_scope.hpp"

namespace ferry::detail {

using delegations::Purpose;

PeerFileHandle::~PeerFileHandle() {
  const ClientLock client(driver_);
  client->handles().close(handle_);
  if (has_bases_) driver_.remove_bases(ino());
}

ContentHash PeerFileHandle::hash_at_home(Range range) {
  auto client = std::make_optional<OperationScope>(driver_);
  const auto answer = driver_.ask(content::HashRange{ino(), range});
  client.reset();
  while (answer->wait(std::chrono::milliseconds(100)) == nullptr) throw_if_cancelled();
  return value_or_throw(*answer->wait()).bytes;
}

void PeerFileHandle::read_alone() {
  const ClientLock client(driver_);
  handle_.is_read_alone = true;
}

void PeerFileHandle::will_resemble(Ino basis) {
  const OperationScope client(driver_);
  has_bases_ = true;
  driver_.add_write_basis(ino(), basis, client->inodes().at(basis).status.size);
}

void PeerFileHandle::resembles(std::shared_ptr<FileHandle> basis, std::uint64_t size) {
  auto version = basis->content_version();
  auto read = [basis = std::move(basis)](std::uint64_t offset, std::span<std::byte> buffer) {
    return basis->read(offset, buffer);
  };
  const ClientLock client(driver_);
  has_bases_ = true;
  driver_.add_read_basis(ino(), {std::move(read), size, std::move(version)});
}

std::size_t PeerFileHandle::read(std::uint64_t offset, std::span<std::byte> buffer) {
  OperationScope client(driver_);
  std::size_t done = 0;
  while (done < buffer.size() && offset < limits::file_bytes - buffer.size()) {
    const auto piece = buffer.subspan(done, std::min(buffer.size() - done, limits::atomic_bytes));
    const auto count = client.finish(client->handles().read(handle_, offset + done, piece));
    done += count;
    if (count < piece.size()) break;
  }
  return done;
}

std::uint64_t PeerFileHandle::write(std::optional<std::uint64_t> offset,
                                    std::span<const std::byte> data) {
  std::optional<std::uint64_t> first;
  for (std::size_t done = 0; done < data.size(); done += limits::atomic_bytes) {
    OperationScope client(driver_, Purpose::change);
    client.finish(handle_.errors->report());
    const auto piece = data.subspan(done, std::min(data.size() - done, limits::atomic_bytes));
    const auto at = offset ? std::optional(*offset + done) : std::nullopt;
    const auto written_at = client.finish(client->data().write(ino(), at, piece, handle_.author));
    first = first.value_or(written_at);
  }
  return first.value_or(offset.value_or(0));
}

void PeerFileHandle::allocate(int mode, Range range) {
  OperationScope client(driver_, Purpose::change);
  client.finish(client->data().allocate(ino(), static_cast<std::uint32_t>(mode), range));
}

std::uint64_t PeerFileHandle::seek(std::uint64_t offset, bool to_hole) {
  OperationScope client(driver_);
  return client.finish(client->data().seek(ino(), offset, to_hole)).offset;
}

void PeerFileHandle::flush(std::uint64_t lock_owner) {
  if (handle_.writes) ClientLock(driver_)->data().write_back(ino());
  end_locks({.owner = lock_owner});
  if (!handle_.writes) return;
  ClientLock client(driver_);
  client.finish(handle_.errors->report());
}

void PeerFileHandle::sync() {
  OperationScope client(driver_);
  client.finish(client->handles().sync(handle_));
}

bool PeerFileHandle::try_lock(const FileLock& lock) try {
  if (lock.is_flock && lock.kind == FileLock::Kind::none) {
    end_locks(lock);
  } else {
    OperationScope client(driver_);
    client.finish(client->handles().lock(handle_, lock));
  }
  return true;
} catch (const Error& error) {
  if (error.os_error() == EAGAIN || error.os_error() == EACCES) return false;
  throw;
}

FileLock PeerFileHandle::test_lock(const FileLock& lock) {
  OperationScope client(driver_);
  return client.finish(client->handles().test_lock(handle_, lock));
}

void PeerFileHandle::end_locks(const FileLock& unlock) {
  if (!ClientLock(driver_)->handles().remove_lock_owner(handle_, unlock)) return;
  OperationScope client(driver_);
  client.finish(client->handles().unlock(handle_, unlock));
}

FileHandle::SessionFuture PeerFileHandle::open_session(const SessionOptions& options) {
  // The request uses nothing that is cached, so it need not wait for a lease.
  auto step = [&] {
    if (const ClientLock client(driver_); client->is_connected()) {
      return client->handles().open_session(handle_, options);
    }
    return OperationScope(driver_)->handles().open_session(handle_, options);
  }();
  return [driver = driver_.shared_from_this(), step = std::move(step)] {
    return ClientLock(*driver).finish(step);
  };
}

bool PeerFileHandle::is_delegated(Mode mode) {
  const ClientLock client(driver_);
  // While writes must wait for the home, a session does better: range leases still buffer them.
  if (mode == Mode::write) return client->data().can_buffer(ino());
  return client->inodes().at(ino()).is_delegated();
}

void PeerFileHandle::set_author(const std::optional<Author>& author) {
  const ClientLock client(driver_);
  handle_.author = author;
}

std::uint64_t PeerFileHandle::size() {
  OperationScope client(driver_);
  return static_cast<std::uint64_t>(client.finish(client->statuses().status(ino())).status.st_size);
}

void PeerFileHandle::resize(std::uint64_t size) {
  OperationScope client(driver_, Purpose::change);
  client.finish(handle_.errors->report());
  client.finish(client->statuses().change(ino(), {.size = size}, handle_.author));
}

std::function<void()> PeerFileHandle::write_back() {
  auto step = ClientLock(driver_)->handles().write_back(handle_);
  return [driver = driver_.shared_from_this(), step = std::move(step), errors = handle_.errors] {
    ClientLock client(*driver);
    client.finish(step);
    client.finish(errors->report());
  };
}

}  // namespace ferry::detail
