#include "fsapi/files/session.hpp"

#include <fmt/core.h>

#include <cerrno>

#include "actors/runtime.hpp"
#include "fsapi/files/file_service.hpp"
#include "fsapi/files/system_actor.hpp"

namespace ferry::detail {
namespace {

using Kind = Operation::Kind;

template <class Byte>
std::span<Byte> piece_at(std::span<Byte> whole, std::size_t start) {
  return whole.subspan(start, std::min(whole.size() - start, limits::atomic_bytes));
}

const char* mode_name(const SessionImage& image) {
  if (image.access_mode == O_RDONLY) return "read";
  if (image.access_mode == O_WRONLY) return image.appends ? "append" : "write";
  return image.appends ? "read and append" : "read and write";
}

}  // namespace

Session::Session(Runtime& runtime, SessionImage image)
    : runtime_(runtime.shared_from_this()),
      image_(std::move(image)),
      blocks_(FileService::of(runtime).blocks_for(image_)),
      offset_(std::make_shared<std::atomic<std::uint64_t>>(image_.offset)),
      troubles_seen_(image_.troubles_seen),
      has_written_(image_.has_written) {
  static const ActorType type{"ferry.session", 1};
  const auto describe = [name = image_.name, mode = mode_name(image_), offset = offset_] {
    return fmt::format("{}: {}, at {}", name, mode, offset->load());
  };
  instance_ = runtime.spawn(
      type, std::make_unique<SystemActor>(nullptr, "a session moves with its task (move that)"),
      {Lane::system, describe, image_.visible_bits});
}

Session::~Session() { runtime_->retire(instance_); }

SessionImage Session::image(bool for_move) {
  auto image = image_;
  image.offset = *offset_;
  image.troubles_seen = troubles_seen_;
  image.has_written = for_move && has_written_;
  image.visible_bits = for_move ? instance_.actor.secret.high : 0;
  if (for_move) has_left_ = true;
  return image;
}

std::size_t Session::read(std::span<std::byte> buffer) {
  const std::lock_guard lock(offset_mutex_);
  const auto count = read_at(*offset_, buffer);
  *offset_ += count;
  return count;
}

void Session::write(std::span<const std::byte> data) {
  const std::lock_guard lock(offset_mutex_);
  if (image_.appends && !data.empty()) {
    *offset_ = append(data).end;
  } else {
    write_at(*offset_, data);
    *offset_ += data.size();
  }
}

std::size_t Session::read_at(std::uint64_t offset, std::span<std::byte> buffer) {
  check_mode(O_WRONLY, "read");
  if (offset > limits::file_bytes) return 0;
  std::size_t done = 0;
  while (done < buffer.size()) {
    Operation read{.kind = Kind::read, .offset = offset + done, .buffer = piece_at(buffer, done)};
    {
      const std::lock_guard lock(read_ahead_mutex_);
      read.ahead = read_ahead_.after({read.offset, read.offset + read.buffer.size()});
    }
    const auto count = static_cast<std::size_t>(perform(read, "read"));
    done += count;
    if (count < read.buffer.size()) break;
  }
  return done;
}

void Session::write_at(std::uint64_t offset, std::span<const std::byte> data) {
  check_mode(O_RDONLY, "write");
  check_range(offset, data.size(), "write");
  for (std::size_t done = 0; done < data.size(); done += limits::atomic_bytes) {
    has_written_ = true;
    Operation write{.kind = Kind::write, .offset = offset + done, .data = piece_at(data, done)};
    perform(write, "write");
    report(write.facts.trouble, "write");
  }
}

Range Session::append(std::span<const std::byte> data) {
  check_mode(O_RDONLY, "append to");
  if (data.empty()) {
    const auto end = size();
    return {end, end};
  }
  Range written;
  for (std::size_t done = 0; done < data.size(); done += limits::atomic_bytes) {
    has_written_ = true;
    Operation append{.kind = Kind::append, .data = piece_at(data, done)};
    const auto at = perform(append, "append to");
    report(append.facts.trouble, "append to");
    written = written.joined({at, at + append.data.size()});
  }
  return written;
}

std::uint64_t Session::seek(std::int64_t distance, Seek from) {
  const std::lock_guard lock(offset_mutex_);
  const std::uint64_t base = from == Seek::start ? 0 : from == Seek::current ? offset() : size();
  // Before the start, it wraps round to far past the limit.
  const auto target = base + static_cast<std::uint64_t>(distance);
  if (target > limits::file_bytes) {
    throw failure("seek in", {Errc::invalid_argument, "that offset is out of range", EINVAL});
  }
  return *offset_ = target;
}

std::uint64_t Session::size() {
  Operation size{.kind = Kind::size};
  return perform(size, "get the size of");
}

void Session::truncate(std::uint64_t size) {
  check_mode(O_RDONLY, "truncate");
  check_range(size, 0, "truncate");
  Operation truncate{.kind = Kind::command, .offset = size, .action = Action::truncate};
  perform(truncate, "truncate");
}

Facts Session::stat() {
  Operation settle{.kind = Kind::command, .action = Action::settle};
  perform(settle, "stat");
  return settle.facts;
}

void Session::sync() {
  Operation sync{.kind = Kind::command, .action = Action::sync};
  perform(sync, "sync");
  report(sync.facts.trouble, "sync");
}

void Session::close() {
  if (!has_written_.exchange(false)) return;
  Operation settle{.kind = Kind::command, .action = Action::settle};
  perform(settle, "close");
  report(settle.facts.trouble, "close");
}

std::uint64_t Session::perform(Operation& operation, const char* verb) {
  has_left_.store(false, std::memory_order_relaxed);
  if (!blocks_) throw failure(verb, {Errc::denied, "its grant has ended (open it again)", ESTALE});
  operation.grant = image_.grant->address;
  blocks_->perform(operation);
  if (!*operation.result) throw failure(verb, operation.result->error());
  return **operation.result;
}

void Session::check_mode(int forbidden_mode, const char* verb) const {
  if (image_.access_mode != forbidden_mode) return;
  throw failure(verb,
                {Errc::denied, fmt::format("it is open only to {}", mode_name(image_)), EBADF});
}

void Session::check_range(std::uint64_t offset, std::uint64_t size, const char* verb) const {
  if (offset <= limits::file_bytes && size <= limits::file_bytes - offset) return;
  throw failure(verb, {Errc::limit, "that is past the largest size of a file", EFBIG});
}

void Session::report(const Trouble& trouble, const char* verb) {
  if (trouble.count <= troubles_seen_ || !trouble.latest) return;
  troubles_seen_ = trouble.count;
  throw failure(verb, *trouble.latest);
}

Error Session::failure(const char* verb, const Error& cause) const {
  return cause.within(fmt::format("cannot {} {}", verb, image_.name));
}

}  // namespace ferry::detail
