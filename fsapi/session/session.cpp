#include "fsapi/session/session.hpp"

#include <fmt/core.h>

#include <cerrno>

#include "actors/runtime/activation.hpp"
#include "actors/runtime/runtime.hpp"
#include "fsapi/session/attributes.hpp"
#include "fsapi/session/detached/detached_use.hpp"
#include "fsapi/session/open_files.hpp"
#include "fsapi/vfs/open_flags.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

using Kind = Operation::Kind;

template <class Byte>
std::span<Byte> piece_at(std::span<Byte> whole, std::size_t start) {
  return whole.subspan(start, std::min(whole.size() - start, limits::atomic_bytes));
}

/// Loading an atomic costs far less than storing it, and most writes find their flags set.
void set_flag(std::atomic<bool>& flag) {
  if (!flag) flag = true;
}

const char* mode_name(int access_mode, bool appends) {
  if (access_mode == O_RDONLY) return "read";
  if (access_mode == O_WRONLY) return appends ? "append" : "write";
  return appends ? "read and append" : "read and write";
}

OpenFiles& open_files_of(Runtime& runtime) {
  return runtime.extension<OpenFilesOwner>().open_files();
}

/// Reports a failure that no call of the File is left to throw. At home the handler would have been
/// thrown it, so the turn of `task` fails, unless that is null.
void report_late_failure(const Error& error, Incarnation* task) {
  if (error.code() == Errc::shut_down) return;
  log(Severity::error, error.what());
  if (task == nullptr) return;
  if (error.code() == Errc::unreachable) task->note_failure();
  task->fail_turn(error);
}

}  // namespace

std::unique_ptr<Session> Session::open(Runtime& runtime, std::shared_ptr<FileSystem> file_system,
                                       std::unique_ptr<FileHandle> handle, SessionOptions options,
                                       Wait wait) {
  if (handle->delegated() == nullptr) {
    return std::make_unique<Session>(runtime, handle->open_session(options)());
  }
  auto use = std::make_shared<DelegatedUse>(std::move(file_system), std::move(handle));
  const bool empties = std::exchange(options.empties, false);
  if (empties) use->file().resize(0);
  auto grant = use->open_session(options);
  const auto mode = options.access_mode == O_RDONLY ? Mode::read : Mode::write;
  const bool stays = use->file().is_delegated(mode) && !options.policy && !options.relaxation;
  // Only the home can say that the file is in a mirror, whose bytes must not cross the link.
  if (stays && wait == Wait::before_output && !open_files_of(runtime).has_mirrors()) {
    const SessionImage known{.file = {Activation::current()->instance().actor.home},
                             .name = options.name,
                             .access_mode = options.access_mode,
                             .appends = options.appends};
    std::unique_ptr<Session> session(new Session(runtime, known, grant, std::move(use)));
    if (mode == Mode::write) session->await_grant_before_output(std::move(grant));
    return session;
  }
  const auto image = grant();
  if (empties) use->write_back()();
  // The home recalls the delegation of a file that is open elsewhere too, or that it gives a
  // policy.
  if (!stays || !use->file().is_delegated(mode) || !image.mirrored_path.empty()) use = nullptr;
  return std::unique_ptr<Session>(new Session(runtime, image, nullptr, std::move(use)));
}

// Whoever hears from the task next must find a new file on the disk.
void Session::await_grant_before_output(FileHandle::SessionFuture grant) {
  auto* task = Activation::current()->task().get();
  task->before_output([task, grant = std::move(grant), name = name_, has_thrown = has_thrown_] {
    const auto granted = as_result(grant);
    if (granted || has_thrown->exchange(true)) return;
    report_late_failure(granted.error().within("cannot open " + name), task);
  });
}

Session::Session(Runtime& runtime, const SessionImage& image)
    : Session(runtime, image, nullptr, nullptr) {}

Session::Session(Runtime& runtime, const SessionImage& known, FileHandle::SessionFuture grant,
                 std::shared_ptr<DelegatedUse> delegated)
    : runtime_(runtime.shared_from_this()),
      open_files_(open_files_of(runtime)),
      name_(known.name),
      access_mode_(known.access_mode),
      appends_(known.appends),
      home_(known.file.home),
      actor_(runtime, name_ + ": " + mode_name(access_mode_, appends_), known.visible_bits),
      grant_(std::move(grant)),
      is_granted_(grant_ == nullptr),
      granted_(known),
      mirror_(open_files_.open_mirror(known)),
      errors_seen_(known.errors_seen),
      relaxation_(std::clamp<Duration>(known.relaxation, {}, limits::relaxation)),
      has_written_(known.has_written),
      has_locked_(known.has_locked.value_or(false)),
      is_delegated_(delegated != nullptr),
      delegated_(std::move(delegated)) {
  if (is_granted_) runtime.check_reach(known.file);
  actor_.offset() = known.offset;
  if (!mirror_ && !is_delegated_) leased_.blocks(known);
  task_.adopt_caller();
  // The count starts again with each run of the file's home.
  if (const auto* own = known.grant ? Granted::as<FileGrant>(known.grant) : nullptr) {
    errors_seen_ = std::min(known.errors_seen, own->file->disk->disk().writeback_errors().count);
  }
}

Session::~Session() { task_.release(); }

template <class Step>
auto Session::attempt(const char* verb, const Step& step) try {
  return step();
} catch (const Error& error) {
  const auto task = task_.recorded_at(home_);
  if (task && error.code() == Errc::unreachable) task->note_failure();
  if (is_delegated_ && has_written_) has_thrown_loss_ = true;
  throw failure(verb, error);
}

const SessionImage& Session::granted() {
  if (is_granted_) return granted_;
  const MutexLock lock(grant_mutex_);
  if (grant_ != nullptr) {
    granted_ = attempt("use", grant_);
    grant_ = nullptr;
    errors_seen_ = granted_.errors_seen;
    relaxation_ = std::clamp<Duration>(granted_.relaxation, {}, limits::relaxation);
    is_granted_ = true;
  }
  return granted_;
}

SessionImage Session::image(Packing::Purpose purpose) {
  const bool is_state = purpose != Packing::Purpose::message;
  if (is_state) task_.adopt_caller();
  // Only under range leases would the copy hear that this node was lost with unsent writes.
  if (!is_state && access_mode_ != O_RDONLY) leave_delegation();
  auto image = granted();
  image.file = OpenFiles::authority_of(image);
  if (auto* own = backing(); own != nullptr && access_mode_ == O_RDONLY) {
    image.source = {own->source()};
  }
  image.offset = offset();
  image.errors_seen = errors_seen_;
  image.relaxation = relaxation_;
  image.has_written = is_state && has_written_;
  image.has_locked = {is_state && has_locked_};
  image.visible_bits = is_state ? actor_.visible_bits() : 0;
  if (purpose == Packing::Purpose::move) {
    has_left_ = true;
    leased_.note_leaving();
  }
  return image;
}

Backing* Session::backing() {
  if (home_ != runtime_->id()) return nullptr;
  const auto* own = Granted::as<FileGrant>(granted().grant);
  return own != nullptr ? own->file->disk->disk().backing.get() : nullptr;
}

Session* Session::direct() {
  if (is_delegated_ || access_mode_ != O_RDONLY || home_ == runtime_->id() || !granted().source) {
    return nullptr;
  }
  std::call_once(direct_opened_, [&] {
    if (auto own = open_files_.open_directly(*granted().source)) {
      direct_ = std::make_unique<Session>(*runtime_, *own);
    }
  });
  return has_direct_failed_ ? nullptr : direct_.get();
}

Session::User Session::begin_use(Mode mode, const char* verb) {
  has_left_.store(false, std::memory_order_relaxed);
  task_.adopt_caller();
  auto task = task_.get();
  if (!task || !SessionTask::is_recorded_at(*task, home_)) return {std::move(task)};
  if (task->is_cut_off()) {
    task->note_failure();
    throw failure(verb, {Errc::unreachable, "its home is away", EIO});
  }
  if (mode == Mode::write && task->blocks() == nullptr) task->note_write();
  const Author author{task_key(task->actor()), task->epoch()};
  return {std::move(task), author};
}

std::optional<DetachedUse> Session::detached_use() {
  task_.adopt_caller();
  auto task = task_.has_blocks() ? task_.recorded_at(home_) : nullptr;
  if (!task || task->blocks() == nullptr) return std::nullopt;
  return DetachedUse(std::move(task), granted());
}

void Session::keep_blocks(bool fetches) try {
  auto use = detached_use();
  if (!use || mirror_ || direct() != nullptr) return;
  use->keep();
  if (fetches)
    use->fetch([&] { return size_at_home(); }, std::bind_front(&Session::read_at_home, this));
} catch (const Error&) {
  return;  // The session was never granted, which its next use reports.
}

std::shared_ptr<DelegatedUse> Session::current_delegation() {
  if (!is_delegated_) return nullptr;
  const MutexLock lock(delegated_mutex_);
  return delegated_;
}

std::shared_ptr<DelegatedUse> Session::delegation_for(Mode mode, const char* verb) {
  auto use = current_delegation();
  if (!use) return nullptr;
  const auto author = begin_use(mode, verb).author;
  if (has_thrown_loss_ || has_unthrown_loss_ || !use->file().is_delegated(mode)) {
    leave_delegation();
    return nullptr;
  }
  if (mode == Mode::write) use->file().set_author(author);
  return use;
}

// The home counts a change that it could not store among the file's write-back errors, whichever
// tier it came by. So the session's next write, sync or close reports it, unless it has already.
void Session::leave_delegation() {
  const auto use = current_delegation();
  if (!use) return;
  granted();
  if (has_written_) std::ignore = as_result(use->write_back());
  {
    const MutexLock lock(delegated_mutex_);
    delegated_ = nullptr;
    is_delegated_ = false;
  }
  if (has_thrown_loss_.exchange(false)) errors_seen_ = report().writeback_errors.count;
}

void Session::begin_flush() try {
  if (!unflushed_.exchange(false) || home_ == runtime_->id()) return;
  if (const auto task = task_.recorded_at(home_);
      task && task->blocks() != nullptr && task->is_cut_off())
    return;
  if (const auto use = current_delegation()) {
    await_flush_ = [this, wait = use->write_back()] {
      if (!as_result(wait)) has_unthrown_loss_ = true;
    };
    return;
  }
  await_flush_ = leased_.write_back(granted());
} catch (const Error&) {
  await_flush_ = nullptr;  // The node has shut down, and makes no more checkpoints.
}

// If a write could not be stored, the session's next use reports that, wherever it is by then.
void Session::end_flush() {
  if (const auto wait = std::exchange(await_flush_, nullptr)) wait();
}

std::size_t Session::read(std::span<std::byte> buffer) {
  const MutexLock lock(offset_mutex_);
  const auto count = read_at(actor_.offset(), buffer);
  actor_.offset() += count;
  return count;
}

void Session::write(std::span<const std::byte> data) {
  const MutexLock lock(offset_mutex_);
  if (appends_ && !data.empty()) {
    actor_.offset() = append(data).end;
  } else {
    write_at(actor_.offset(), data);
    actor_.offset() += data.size();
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
    has_direct_failed_ = true;  // The file's home may still have it.
  }
  std::size_t done = 0;
  while (done < buffer.size()) {
    const auto piece = piece_at(buffer, done);
    const auto count = read_piece(offset + done, piece);
    done += count;
    if (count < piece.size()) break;
  }
  return done;
}

std::size_t Session::read_piece(std::uint64_t offset, std::span<std::byte> buffer) {
  auto use = detached_use();
  return use ? use->read(offset, buffer, std::bind_front(&Session::read_at_home, this))
             : read_at_home(offset, buffer);
}

std::size_t Session::read_at_home(std::uint64_t offset, std::span<std::byte> buffer) {
  if (const auto use = delegation_for(Mode::read, "read")) {
    const auto count = attempt("read", [&] { return use->handle().read(offset, buffer); });
    if (const auto task = task_.get()) task->count_read(count);
    return count;
  }
  Operation read{.kind = Kind::read, .offset = offset, .buffer = buffer};
  read.ahead = leased_.read_ahead_after({offset, offset + buffer.size()});
  const auto count = static_cast<std::size_t>(perform(read, "read"));
  // After a failed write, the session would not be reading what it wrote.
  if (has_written_) throw_new(read.report.writeback_errors, "read");
  return count;
}

void Session::write_at(std::uint64_t offset, std::span<const std::byte> data) {
  check_mode(O_RDONLY, "write");
  check_range(offset, data.size(), "write");
  for (std::size_t done = 0; done < data.size(); done += limits::atomic_bytes) {
    write_piece(offset + done, piece_at(data, done), "write");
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
    const auto piece = piece_at(data, done);
    const auto at = write_piece(std::nullopt, piece, "append to");
    written = written.joined({at, at + piece.size()});
  }
  return written;
}

std::uint64_t Session::write_piece(std::optional<std::uint64_t> offset,
                                   std::span<const std::byte> data, const char* verb) {
  const auto at_home = [&] { return write_at_home(offset, data, verb); };
  auto use = detached_use();
  return use ? use->write(offset, data, at_home) : at_home();
}

std::uint64_t Session::write_at_home(std::optional<std::uint64_t> offset,
                                     std::span<const std::byte> data, const char* verb) {
  set_flag(has_written_);
  if (const auto use = delegation_for(Mode::write, verb)) {
    const auto at = attempt(verb, [&] { return use->handle().write(offset, data); });
    set_flag(unflushed_);
    if (const auto task = task_.get()) task->count_written(data.size());
    return at;
  }
  Operation write{
      .kind = offset ? Kind::write : Kind::append, .offset = offset.value_or(0), .data = data};
  const auto at = perform(write, verb);
  throw_new(write.report.writeback_errors, verb);
  return at;
}

std::uint64_t Session::seek(std::int64_t distance, Seek from) {
  const MutexLock lock(offset_mutex_);
  const std::uint64_t base = from == Seek::start ? 0 : from == Seek::current ? offset() : size();
  // Before the start, it wraps round to far past the limit.
  const auto target = base + static_cast<std::uint64_t>(distance);
  if (target > limits::file_bytes) {
    throw failure("seek in", {Errc::invalid_argument, "that offset is out of range", EINVAL});
  }
  return actor_.offset() = target;
}

std::uint64_t Session::size() {
  if (mirror_) return mirror_->size();
  auto use = detached_use();
  return use && direct() == nullptr ? use->size([&] { return size_at_home(); }) : size_at_home();
}

std::uint64_t Session::size_at_home() {
  constexpr const char* verb = "get the size of";
  if (const auto use = delegation_for(Mode::read, verb)) {
    return attempt(verb, [&] { return use->file().size(); });
  }
  if (auto* own = direct()) return own->size();
  Operation size{.kind = Kind::size};
  return perform(size, verb);
}

void Session::truncate(std::uint64_t size) {
  check_mode(O_RDONLY, "truncate");
  check_range(size, 0, "truncate");
  const auto at_home = [&] {
    const auto use = delegation_for(Mode::write, "truncate");
    if (!use) return void(command(Action::truncate, "truncate", size));
    attempt("truncate", [&] { use->file().resize(size); });
    has_written_ = unflushed_ = true;
  };
  auto use = detached_use();
  use ? use->truncate(size, at_home) : at_home();
}

Attributes Session::attributes() {
  const auto use = delegation_for(Mode::read, "stat");
  return use ? attributes_of(attempt("stat", [&] { return use->status(); })) : report().attributes;
}

FileReport Session::report() { return command(Action::settle, "stat"); }

void Session::sync() {
  const auto at_home = [&] {
    if (const auto use = delegation_for(Mode::read, "sync"))
      return attempt("sync", [&] { use->handle().sync(); });
    throw_new(command(Action::sync, "sync").writeback_errors, "sync");
  };
  auto use = detached_use();
  use ? use->settle(at_home) : at_home();
}

void Session::drop() {
  auto* task = task_to_fail();
  const auto closed = as_result([&] { close(Wait::before_output); });
  if (!closed) report_late_failure(closed.error(), task);
}

Incarnation* Session::task_to_fail() {
  const bool is_offloaded = home_ != runtime_->id() && task_.is_recorded_caller();
  return is_offloaded && !*has_thrown_ ? task_.recorded_at(home_).get() : nullptr;
}

void Session::close(Wait wait) {
  if (task_.is_over()) return;
  const auto stored = as_result([&] {
    auto use = task_.has_blocks() ? detached_use() : std::nullopt;
    use ? use->settle([&] { store_writes(wait); }) : store_writes(wait);
  });
  if (has_locked_.exchange(false)) attempt("unlock", [&] { open_files_.end_locks(granted()); });
  value_or_throw(stored);
}

void Session::store_writes(Wait wait) {
  if (!has_written_) {
    // This throws if the home could not make the file.
    if (wait == Wait::now && access_mode_ != O_RDONLY) granted();
    return;
  }
  const auto use = delegation_for(Mode::read, "close");
  has_written_ = false;
  if (use) {
    unflushed_ = false;
    if (wait == Wait::now || !task_.is_recorded_caller())
      return attempt("close", use->write_back());
    return task_.get()->before_output(
        [task = task_to_fail(), name = name_, write_back = use->write_back()] {
          const auto stored = as_result(write_back);
          if (!stored) report_late_failure(stored.error().within("cannot close " + name), task);
        });
  }
  const auto settled = command(Action::settle, "close");
  unflushed_ = false;
  throw_new(settled.writeback_errors, "close");
  if (auto* own = backing()) {
    value_or_throw(own->closed(Granted::as<FileGrant>(granted().grant)->writing.get()));
  }
}

bool Session::try_lock(const FileLock& lock) {
  const bool is_unlock = lock.kind == FileLock::Kind::none;
  const char* verb = is_unlock ? "unlock" : "lock";
  if (!lock.is_flock && !is_unlock) {
    check_mode(lock.kind == FileLock::Kind::shared ? O_WRONLY : O_RDONLY, verb);
  }
  const auto task = begin_use(Mode::read, verb).task;
  if (task && task->is_over()) {
    throw failure(verb, {Errc::shut_down, "the actor no longer runs here"});
  }
  leave_delegation();
  // A program on the home that takes the lock next must find the writes.
  if (lock.kind != FileLock::Kind::exclusive && has_written_) {
    throw_new(command(Action::settle, verb).writeback_errors, verb);
  }
  LockRequest request{lock};
  if (task && task->is_recorded()) request.taker = task->run_point();
  const bool is_taken = attempt(verb, [&] { return open_files_.try_lock(granted(), request); });
  if (is_taken && !is_unlock) has_locked_ = true;
  return is_taken;
}

void Session::set_policy(RangePolicy policy) {
  command(Action::set_policy, "set the policy of", static_cast<std::uint64_t>(policy));
}

void Session::set_relaxation(std::chrono::milliseconds relaxation) {
  check_relaxation(relaxation);
  leave_delegation();
  relaxation_ = relaxation;
}

FileReport Session::command(Action action, const char* verb, std::uint64_t number) {
  Operation operation{.kind = Kind::command, .offset = number, .action = action};
  perform(operation, verb);
  return std::move(operation.report);
}

std::uint64_t Session::perform(Operation& operation, const char* verb) {
  const bool changes = !operation.data.empty() || operation.action == Action::truncate;
  const auto [task, author] = begin_use(changes ? Mode::write : Mode::read, verb);
  operation.author = author;
  leave_delegation();
  operation.relaxation = relaxation_;
  operation.task = task.get();
  const auto manager = leased_.perform(granted(), operation);
  if (!manager) throw failure(verb, grant_has_ended());
  if (!*operation.result) {
    const auto& cause = operation.result->error();
    if (operation.author && cause.code() == Errc::unreachable && manager->has_failed()) {
      task->note_failure();
    }
    throw failure(verb, cause);
  }
  if (!operation.data.empty()) set_flag(unflushed_);
  if (task && operation.kind == Kind::read) task->count_read(**operation.result);
  if (task && !operation.data.empty()) task->count_written(operation.data.size());
  return **operation.result;
}

void Session::check_mode(int forbidden_mode, const char* verb) const {
  if (access_mode_ != forbidden_mode) return;
  const auto why = fmt::format("it is open only to {}", mode_name(access_mode_, appends_));
  throw failure(verb, {Errc::denied, why, EBADF});
}

void Session::check_range(std::uint64_t offset, std::uint64_t size, const char* verb) const {
  if (offset <= limits::file_bytes && size <= limits::file_bytes - offset) return;
  throw failure(verb, {Errc::limit, "that is past the largest size of a file", EFBIG});
}

void Session::throw_new(const WritebackErrors& errors, const char* verb) {
  if (errors.count <= errors_seen_ || !errors.latest) return;
  errors_seen_ = errors.count;
  throw failure(verb, *errors.latest);
}

Error Session::failure(const char* verb, const Error& cause) const {
  *has_thrown_ = true;
  return cause.within(fmt::format("cannot {} {}", verb, name_));
}

}  // namespace ferry::detail
