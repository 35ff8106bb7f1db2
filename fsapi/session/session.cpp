#include "fsapi/session/session.hpp"

#include <fmt/core.h>

#include <cerrno>

#include "actors/runtime/activation.hpp"
#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/service/file_service.hpp"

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

void check_relaxation(std::optional<std::chrono::milliseconds> relaxation) {
  if (relaxation && (relaxation->count() < 0 || *relaxation > limits::relaxation)) {
    throw Error(Errc::invalid_argument, "a relaxation is from 0 to 24 hours");
  }
}

Session::Session(Runtime& runtime, SessionImage image)
    : runtime_(runtime.shared_from_this()),
      image_(std::move(image)),
      mirror_(FileService::of(runtime).open_mirror(image_)),
      errors_seen_(image_.errors_seen),
      relaxation_(std::clamp<Duration>(image_.relaxation, {}, limits::relaxation)),
      has_written_(image_.has_written) {
  static const ActorType type{"ferry.session", 1};
  runtime.check_reach(image_.file);
  shown_->offset = image_.offset;
  const auto task = [shown = shown_] {
    const std::lock_guard lock(shown->mutex);
    return shown->task;
  };
  const auto describe = [name = image_.name, mode = mode_name(image_), shown = shown_, task] {
    return fmt::format("{}: {}, at {}{}", name, mode, shown->offset.load(),
                       task() ? ", of " + short_name(task()) : "");
  };
  auto secret = random_secret();
  if (image_.visible_bits != 0) secret.high = image_.visible_bits;
  instance_ = runtime.spawn(
      type,
      std::make_unique<SystemActor>(nullptr, "a session moves with its task, and it has none"),
      {.thread_class = ThreadClass::system,
       .describe = describe,
       .secret = secret,
       .leader = task});
  try {
    if (!mirror_) blocks_ = FileService::of(runtime).attach(image_);
  } catch (const Error&) {
    runtime.retire(instance_);
    throw;
  }
  notice_task();
  // The count starts again with each run of the file's home.
  if (const auto* granted = Granted::as<FileGrant>(image_.grant)) {
    errors_seen_ =
        std::min(image_.errors_seen, granted->file->disk->disk().writeback_errors().count);
  }
}

Session::~Session() {
  if (task_) task_->remove(this);
  if (blocks_) blocks_->detach(Activation::successor_node());
  runtime_->retire(instance_);
}

SessionImage Session::image(Packing::Purpose purpose) {
  const bool is_state = purpose != Packing::Purpose::message;
  if (is_state) notice_task();
  auto image = image_;
  image.file = FileService::of(*runtime_).authority_of(image_);
  if (auto* own = backing(); own != nullptr && image.access_mode == O_RDONLY)
    image.source = {own->source()};
  image.offset = offset();
  image.errors_seen = errors_seen_;
  image.relaxation = relaxation_;
  image.has_written = is_state && has_written_;
  image.visible_bits = is_state ? instance_.actor.secret.high : 0;
  if (purpose == Packing::Purpose::move) {
    has_left_ = true;
    const std::lock_guard lock(mutex_);
    if (blocks_) blocks_->session_is_leaving();
  }
  return image;
}

Backing* Session::backing() const {
  const auto* granted = Granted::as<FileGrant>(image_.grant);
  return granted != nullptr ? granted->file->disk->disk().backing.get() : nullptr;
}

Session* Session::direct() {
  if (!image_.source || image_.access_mode != O_RDONLY || image_.file.home == runtime_->id()) {
    return nullptr;
  }
  std::call_once(direct_opened_, [&] {
    auto* sources = FileService::of(*runtime_).sources();
    auto own = sources != nullptr ? sources->open_directly(*image_.source) : std::nullopt;
    if (own) direct_ = std::make_unique<Session>(*runtime_, std::move(*own));
  });
  return has_direct_failed_ ? nullptr : direct_.get();
}

void Session::belong_to(const Address& task) {
  const std::lock_guard lock(shown_->mutex);
  shown_->task = task;
}

void Session::notice_task() {
  const auto* activation = Activation::current();
  if (activation == nullptr || !activation->task() || last_user_ == activation->task().get())
    return;
  const std::lock_guard changing_hands(task_mutex_);
  if (const auto earlier = task()) earlier->remove(this);
  activation->task()->add(this);
  belong_to(activation->instance().actor);
  const std::lock_guard lock(mutex_);
  task_ = activation->task();
  last_user_ = task_.get();
}

std::shared_ptr<Incarnation> Session::task() {
  if (last_user_ == nullptr) return nullptr;
  const std::lock_guard lock(mutex_);
  return task_;
}

void Session::begin_flush() try {
  if (!unflushed_.exchange(false) || image_.file.home == runtime_->id()) return;
  flush_ = {.kind = Kind::command, .grant = image_.grant->address, .action = Action::settle};
  for (flushing_ = blocks(); !flushing_->begin(flush_);) flushing_ = blocks();
} catch (const Error&) {
  flushing_ = nullptr;  // The node has shut down, and makes no more checkpoints.
}

// If a write could not be stored, the session's next use reports that, wherever it is by then.
void Session::end_flush() {
  if (const auto manager = std::exchange(flushing_, nullptr)) manager->await(flush_);
}

std::shared_ptr<BlockManager> Session::blocks() {
  const std::lock_guard lock(mutex_);
  if (!blocks_ || blocks_->is_withdrawn()) {
    if (blocks_) std::exchange(blocks_, nullptr)->detach({});
    blocks_ = FileService::of(*runtime_).attach(image_);
  }
  return blocks_;
}

std::size_t Session::read(std::span<std::byte> buffer) {
  const std::lock_guard lock(offset_mutex_);
  const auto count = read_at(shown_->offset, buffer);
  shown_->offset += count;
  return count;
}

void Session::write(std::span<const std::byte> data) {
  const std::lock_guard lock(offset_mutex_);
  if (image_.appends && !data.empty()) {
    shown_->offset = append(data).end;
  } else {
    write_at(shown_->offset, data);
    shown_->offset += data.size();
  }
}

std::size_t Session::read_at(std::uint64_t offset, std::span<std::byte> buffer) {
  check_mode(O_WRONLY, "read");
  if (offset > limits::file_bytes) return 0;
  if (mirror_) {
    const auto count = mirror_->read(offset, buffer);
    return count ? *count : throw failure("read", count.error());
  }
  try {
    has_left_.store(false, std::memory_order_relaxed);
    if (auto* own = direct()) return own->read_at(offset, buffer);
  } catch (const Error&) {
    has_direct_failed_ = true;  // Its home may still have it.
  }
  std::size_t done = 0;
  while (done < buffer.size()) {
    Operation read{.kind = Kind::read, .offset = offset + done, .buffer = piece_at(buffer, done)};
    {
      const std::lock_guard lock(mutex_);
      read.ahead = read_ahead_.after({read.offset, read.offset + read.buffer.size()});
    }
    const auto count = static_cast<std::size_t>(perform(read, "read"));
    // It would not be reading what it wrote.
    if (has_written_) report(read.facts.writeback_errors, "read");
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
    report(write.facts.writeback_errors, "write");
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
    report(append.facts.writeback_errors, "append to");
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
  return shown_->offset = target;
}

std::uint64_t Session::size() {
  if (mirror_) return mirror_->size();
  if (auto* own = direct()) return own->size();
  Operation size{.kind = Kind::size};
  return perform(size, "get the size of");
}

void Session::truncate(std::uint64_t size) {
  check_mode(O_RDONLY, "truncate");
  check_range(size, 0, "truncate");
  Operation truncate{.kind = Kind::command, .offset = size, .action = Action::truncate};
  perform(truncate, "truncate");
}

FileReport Session::stat() {
  Operation settle{.kind = Kind::command, .action = Action::settle};
  perform(settle, "stat");
  return settle.facts;
}

void Session::sync() {
  Operation sync{.kind = Kind::command, .action = Action::sync};
  perform(sync, "sync");
  report(sync.facts.writeback_errors, "sync");
}

void Session::close() {
  if (const auto user = task(); !has_written_.exchange(false) || (user && user->is_over())) return;
  Operation settle{.kind = Kind::command, .action = Action::settle};
  perform(settle, "close");
  unflushed_ = false;
  report(settle.facts.writeback_errors, "close");
  if (auto* own = backing()) {
    value_or_throw(own->closed(Granted::as<FileGrant>(image_.grant)->writing.get()));
  }
}

void Session::set_scheme(Scheme scheme) {
  Operation set{.kind = Kind::command,
                .offset = static_cast<std::uint64_t>(scheme),
                .action = Action::set_scheme};
  perform(set, "set the policy of");
}

void Session::set_relaxation(std::chrono::milliseconds relaxation) {
  check_relaxation(relaxation);
  relaxation_ = relaxation;
}

std::uint64_t Session::perform(Operation& operation, const char* verb) {
  has_left_.store(false, std::memory_order_relaxed);
  notice_task();
  operation.grant = image_.grant->address;
  operation.relaxation = relaxation_;
  const auto user = task();
  operation.task = user.get();
  const bool is_homes = user && user->is_recorded() && user->actor().home == image_.file.home;
  if (is_homes && user->is_cut_off()) {
    user->note_failure();
    throw failure(verb, {Errc::unreachable, "its home is away", EIO});
  }
  if (is_homes) {
    operation.author = {task_key(user->actor()), user->epoch()};
    if (!operation.data.empty() || operation.action == Action::truncate) user->note_write();
  }
  // The block manager may move away at any moment; another then takes its place.
  auto manager = blocks();
  for (; !manager || !manager->perform(operation); manager = blocks()) {
    if (!manager)
      throw failure(verb, {Errc::denied, "its grant has ended (open it again)", ESTALE});
  }
  if (!*operation.result) {
    const auto& cause = operation.result->error();
    if (is_homes && cause.code() == Errc::unreachable && manager->has_failed())
      user->note_failure();
    throw failure(verb, cause);
  }
  if (!operation.data.empty()) unflushed_ = true;
  if (user && operation.kind == Kind::read) user->count_read(**operation.result);
  if (user && !operation.data.empty()) user->count_written(operation.data.size());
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

void Session::report(const WritebackErrors& writeback_errors, const char* verb) {
  if (writeback_errors.count <= errors_seen_ || !writeback_errors.latest) return;
  errors_seen_ = writeback_errors.count;
  throw failure(verb, *writeback_errors.latest);
}

Error Session::failure(const char* verb, const Error& cause) const {
  return cause.within(fmt::format("cannot {} {}", verb, image_.name));
}

}  // namespace ferry::detail
