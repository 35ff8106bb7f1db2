#include "ferry/file.hpp"

#include <cerrno>
#include <msgpack.hpp>

#include "actors/runtime/activation.hpp"
#include "actors/runtime/calls.hpp"
#include "fsapi/frontends/api/packing.hpp"
#include "fsapi/service/file_service.hpp"
#include "fsapi/service/path_server.hpp"
#include "fsapi/session/attributes.hpp"
#include "fsapi/session/session.hpp"

namespace ferry {
namespace {

std::span<const std::byte> bytes_in(std::string_view text) {
  return std::as_bytes(std::span(text));
}

/// Grows as it reads, so that asking for far more than there is costs nothing.
template <class Read>
std::string read_string(std::size_t size, Read read) {
  std::string bytes;
  while (bytes.size() < size) {
    const auto done = bytes.size();
    bytes.resize(done + std::min(size - done, detail::limits::atomic_bytes));
    const auto wanted = std::as_writable_bytes(std::span(bytes)).subspan(done);
    const auto count = read(done, wanted);
    bytes.resize(done + count);
    if (count < wanted.size()) break;
  }
  return bytes;
}

detail::FileLock::Kind kind_of(LockMode mode) {
  using Kind = detail::FileLock::Kind;
  return mode == LockMode::shared ? Kind::shared : Kind::exclusive;
}

detail::Range locked_range(std::uint64_t offset, std::uint64_t size) {
  constexpr auto largest = detail::limits::file_bytes;
  if (offset > largest || size > largest - offset) {
    throw Error(Errc::invalid_argument, "cannot lock past the largest size of a file", EINVAL);
  }
  return {offset, size == 0 ? detail::endless : offset + size};
}

void wait_for_lock(detail::Session& session, const detail::FileLock& lock) {
  const auto* activation = detail::Activation::current();
  detail::retry_lock([&] {
    if (session.try_lock(lock)) return true;
    if (activation == nullptr || !activation->is_cancelled()) return false;
    throw Error(Errc::cancelled, "cannot lock " + session.name() + ": the call was cancelled",
                EINTR);
  });
}

}  // namespace

std::string_view detail::bytes_of(const msgpack::object& object) {
  return object.as<std::string_view>();
}

detail::Session& detail::session_of(const File& file) { return file.session(); }

File::File() = default;
File::File(std::unique_ptr<detail::Session> session) : session_(std::move(session)) {}
File::File(File&& other) noexcept : session_(std::move(other.session_)) {
  const auto* spawning = detail::Spawning::current();
  if (session_ && spawning != nullptr) session_->belong_to(spawning->actor());
}

File& File::operator=(File&& other) noexcept {
  File replaced(std::move(other));
  session_.swap(replaced.session_);
  return *this;
}

File::~File() {
  // What a move leaves behind is not closed: the session goes on elsewhere.
  if (!session_ || (session_->has_left() && detail::Activation::current() == nullptr)) return;
  std::exchange(session_, nullptr)->drop();
}

std::size_t File::read(std::span<std::byte> buffer) { return session().read(buffer); }

std::string File::read(std::size_t size) {
  return read_string(size, [&](std::size_t, auto buffer) { return read(buffer); });
}

void File::write(std::span<const std::byte> data) { session().write(data); }
void File::write(std::string_view data) { write(bytes_in(data)); }

std::size_t File::read_at(std::uint64_t offset, std::span<std::byte> buffer) const {
  return session().read_at(offset, buffer);
}

std::string File::read_at(std::uint64_t offset, std::size_t size) const {
  return read_string(size,
                     [&](std::size_t done, auto buffer) { return read_at(offset + done, buffer); });
}

void File::write_at(std::uint64_t offset, std::span<const std::byte> data) {
  session().write_at(offset, data);
}

void File::write_at(std::uint64_t offset, std::string_view data) {
  write_at(offset, bytes_in(data));
}

std::uint64_t File::append(std::span<const std::byte> data) { return session().append(data).begin; }
std::uint64_t File::append(std::string_view data) { return append(bytes_in(data)); }

std::uint64_t File::seek(std::int64_t distance, Seek from) {
  return session().seek(distance, from);
}
std::uint64_t File::offset() const { return session().offset(); }
void File::truncate(std::uint64_t size) { session().truncate(size); }
std::uint64_t File::size() const { return session().size(); }
FileStatus File::stat() const { return detail::status_of(session().attributes()); }

FileTraffic File::traffic() const {
  const auto report = session().report();
  return {report.bytes_from_home, report.bytes_to_home, report.transfers};
}

void File::sync() { session().sync(); }

void File::close() {
  if (const auto closing = std::move(session_)) closing->close();
}

void File::lock(LockMode mode) {
  wait_for_lock(session(), {.kind = kind_of(mode), .is_flock = true});
}

bool File::try_lock(LockMode mode) {
  return session().try_lock({.kind = kind_of(mode), .is_flock = true});
}

void File::unlock() { session().try_lock({.is_flock = true}); }

void File::lock_range(std::uint64_t offset, std::uint64_t size, LockMode mode) {
  wait_for_lock(session(), {.kind = kind_of(mode), .range = locked_range(offset, size)});
}

bool File::try_lock_range(std::uint64_t offset, std::uint64_t size, LockMode mode) {
  return session().try_lock({.kind = kind_of(mode), .range = locked_range(offset, size)});
}

void File::unlock_range(std::uint64_t offset, std::uint64_t size) {
  session().try_lock({.range = locked_range(offset, size)});
}

void File::set_policy(Policy policy) { session().set_policy(detail::range_policy_of(policy)); }

void File::set_relaxation(std::chrono::milliseconds relaxation) {
  session().set_relaxation(relaxation);
}

File File::duplicate() const {
  return File(std::make_unique<detail::Session>(
      session().runtime(), session().image(detail::Packing::Purpose::message)));
}

std::filesystem::path File::local_path() const {
  auto& file = session();
  return detail::within("give " + file.name() + " a local path", [&] {
    auto& server = file.runtime().extension<detail::FileService>().path_server();
    return file.local_path().get([&] { return server.show(file); }).use(detail::running_task());
  });
}

const std::string& File::name() const { return session().name(); }

std::string File::pack() const {
  if (!session_) return {};
  return detail::pack_image(session_->runtime(),
                            session_->image(detail::Packing::current().purpose()));
}

void File::msgpack_unpack(const msgpack::object& object) {
  auto image = detail::unpack_image<detail::SessionImage>(object);
  *this =
      image ? File(std::make_unique<detail::Session>(detail::Packing::current().runtime(), *image))
            : File();
}

detail::Session& File::session() const {
  if (!session_) throw Error(Errc::invalid_argument, "this ferry::File is not open", EBADF);
  return *session_;
}

}  // namespace ferry
