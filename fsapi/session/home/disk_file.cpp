#include "fsapi/session/home/disk_file.hpp"

#include <fcntl.h>

#include <cerrno>
#include <system_error>

#include "fsapi/disk/disk_status.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

tl::unexpected<Error> last_error() {
  const int os_error = errno;
  return tl::unexpected(Error(Error::from_errno(os_error, "").code(),
                              std::generic_category().message(os_error), os_error));
}

tl::unexpected<Error> moved_away() {
  return tl::unexpected(Error(Errc::not_found, "it was removed or moved (open it again)", ESTALE));
}

}  // namespace

void DiskFile::offer(Descriptor descriptor, int access_mode) {
  descriptors_.offer(std::move(descriptor), access_mode);
}

Result<Descriptor> DiskFile::duplicate_descriptor() {
  const FileDescriptors::Use use(descriptors_);
  if (!use.opened) return tl::unexpected(use.opened.error());
  Descriptor copy(::fcntl(any_descriptor(), F_DUPFD_CLOEXEC, 0));
  if (!copy) return last_error();
  return copy;
}

bool DiskFile::park(const std::filesystem::path& kept) {
  const auto location = body ? std::nullopt : remember();
  // A checkpoint could not flush a parked file that has been moved away.
  return location && flush() && descriptors_.park(*location, kept);
}

bool DiskFile::is_gone() const {
  if (missed_undo_ != MissedUndo::no) return true;
  const FileDescriptors::Use use(descriptors_);
  return !use.opened && use.opened.error().code() == Errc::not_found;
}

std::uint64_t DiskFile::size() const {
  if (body) return body->size();
  const FileDescriptors::Use use(descriptors_);
  // Nothing uses the descriptor's own offset.
  return static_cast<std::uint64_t>(std::max<off_t>(0, ::lseek(any_descriptor(), 0, SEEK_END)));
}

Result<std::size_t> DiskFile::read(std::uint64_t offset, std::span<std::byte> buffer) {
  if (body) return as_result([&] { return body->read(offset, buffer); });
  if (!backing) return read_here(offset, buffer);
  return backing->read({offset, offset + buffer.size()}, [&] { return read_here(offset, buffer); });
}

Result<std::size_t> DiskFile::read_here(std::uint64_t offset, std::span<std::byte> buffer) {
  const FileDescriptors::Use use(descriptors_);
  if (!use.opened) return tl::unexpected(use.opened.error());
  std::size_t done = 0;
  while (done < buffer.size()) {
    const auto count = ::pread(descriptors_.reader(), buffer.data() + done, buffer.size() - done,
                               static_cast<off_t>(offset + done));
    if (count == 0) break;
    if (count < 0 && errno != EINTR) return last_error();
    if (count > 0) done += static_cast<std::size_t>(count);
  }
  return done;
}

Result<> DiskFile::write(std::uint64_t offset, std::span<const std::byte> data) {
  if (!backing || data.empty()) return write_here(offset, data);
  return backing->change({.end = offset + data.size(), .begin = offset},
                         [&] { return write_here(offset, data); });
}

Result<> DiskFile::write_here(std::uint64_t offset, std::span<const std::byte> data) {
  {
    const MutexLock lock(mutex_);
    if (written_.count() > limits::tracked_ranges) written_ = RangeSet(everything);
    written_.add({offset, offset + data.size()});
  }
  if (body) return as_result([&] { body->write(offset, data); }).map([&] { unflushed_ = true; });
  const FileDescriptors::Use use(descriptors_);
  if (!use.opened) return tl::unexpected(use.opened.error());
  const Watcher::OwnChange writing(watch_, Watcher::OwnChange::write);
  for (std::size_t done = 0; done < data.size();) {
    const auto count = ::pwrite(descriptors_.writer(), data.data() + done, data.size() - done,
                                static_cast<off_t>(offset + done));
    if (count < 0 && errno != EINTR) return last_error();
    if (count > 0) done += static_cast<std::size_t>(count);
    unflushed_ = true;
  }
  if (incomplete_files)
    incomplete_files->note_repair(descriptors_.writer(), {offset, offset + data.size()});
  return {};
}

Result<std::uint64_t> DiskFile::write_as(const std::optional<Author>& author, std::uint64_t offset,
                                         std::span<const std::byte> data, bool appends) {
  if (author && missed_undo_ == MissedUndo::replaying) return offset;
  if (missed_undo_ != MissedUndo::no) return moved_away();
  const FileDescriptors::Use use(descriptors_);
  if (!use.opened) return tl::unexpected(use.opened.error());
  if (const auto self = held_for(author))
    return undo_log->write(*author, self, offset, data, appends);
  return Content::write_as(author, offset, data, appends);
}

bool DiskFile::begin_appends(const Author& author) {
  if (missed_undo_ != MissedUndo::no) return false;
  const FileDescriptors::Use use(descriptors_);
  const auto self = use.opened && size() == 0 ? held_for(author) : nullptr;
  return self && undo_log->begin_appends(author, self);
}

UndoLog::FilePtr DiskFile::held() {
  auto home_file = owner.lock();
  return home_file ? UndoLog::FilePtr(home_file, this) : nullptr;
}

UndoLog::FilePtr DiskFile::held_for(const std::optional<Author>& author) {
  if (author && descriptors_.reader() < 0 && !body) {
    Descriptor reader(::open(proc_path().c_str(), O_RDONLY | O_CLOEXEC));
    if (reader) offer(std::move(reader), O_RDONLY);
  }
  auto self = author && (descriptors_.reader() >= 0 || body) ? held() : nullptr;
  if (!self && appender != 0) undo_log->seal_appends(*this);
  return self;
}

Result<> DiskFile::resize(std::uint64_t size) {
  if (body) return as_result([&] { body->resize(size); }).map([&] { unflushed_ = true; });
  const FileDescriptors::Use use(descriptors_);
  if (!use.opened) return tl::unexpected(use.opened.error());
  const auto cut = [&]() -> Result<> {
    const Watcher::OwnChange writing(watch_, Watcher::OwnChange::write);
    if (::ftruncate(descriptors_.writer(), static_cast<off_t>(size)) != 0) return last_error();
    unflushed_ = true;
    if (incomplete_files) incomplete_files->note_repair(descriptors_.writer(), {size, endless});
    return {};
  };
  return backing ? backing->change({size, true}, cut) : cut();
}

Result<> DiskFile::flush() {
  const MutexLock lock(flush_mutex_);
  if (body) return unflushed_.exchange(false) ? sync_for(Asker::checkpoint) : Result<>();
  if (missed_undo_ == MissedUndo::replaying) missed_undo_ = MissedUndo::replayed;
  if (!unflushed_ || is_gone()) return {};
  const FileDescriptors::Use use(descriptors_);
  if (!use.opened) return tl::unexpected(use.opened.error());
  struct stat status{};
  const bool has_name = ::fstat(any_descriptor(), &status) != 0 || status.st_nlink > 0;
  return has_name && unflushed_.exchange(false) ? sync_for(Asker::checkpoint) : Result<>();
}

// The kernel reports a failed write-back once, and all sessions share this descriptor.
Result<> DiskFile::sync_for(Asker asker) {
  const bool is_for_program = asker == Asker::program;
  Result<> synced;
  if (body) {
    synced = as_result([&] { is_for_program ? body->sync() : body->make_durable(); });
  } else if ((is_for_program ? ::fsync : ::fdatasync)(any_descriptor()) != 0) {
    synced = last_error();
  } else if (backing) {
    synced = backing->synced();
  }
  if (!synced) add_writeback_error(synced.error());
  return synced;
}

std::optional<FileLocation> DiskFile::remember() {
  remembered_ = true;
  if (body) return body->location();
  if (auto parked = descriptors_.parked_at()) return parked;
  const FileDescriptors::Use use(descriptors_);
  return FileLocation::of(any_descriptor());
}

std::string DiskFile::identity() {
  const auto location = remember();
  return location ? encode(*location).bytes : "";
}

bool DiskFile::is_blank(Range range) {
  const FileDescriptors::Use use(descriptors_);
  for (auto at = range.begin; at < range.end; at += limits::block_bytes) {
    const auto data = body ? 0 : ::lseek(descriptors_.reader(), static_cast<off_t>(at), SEEK_DATA);
    if (data < 0 && errno == ENXIO) return true;
    at = std::max(at, static_cast<std::uint64_t>(std::max<off_t>(data, 0)));
    const auto bytes = read_range(*this, Range{at, at + limits::block_bytes}.within(range));
    if (!bytes || bytes->find_first_not_of('\0') != std::string::npos) return false;
  }
  return true;
}

bool DiskFile::is_older_than_boot() const {
  const FileDescriptors::Use use(descriptors_);
  struct stat status{};
  const auto boot = std::chrono::system_clock::now() - Clock::now().time_since_epoch();
  return ::fstat(any_descriptor(), &status) == 0 &&
         status_of(attributes_of(status)).modified < boot;
}

std::optional<ContentVersion> DiskFile::content_version() {
  const FileDescriptors::Use use(descriptors_);
  if (body || backing || !use.opened || descriptors_.reader() < 0) return std::nullopt;
  return reliable_version(descriptors_.reader());
}

void DiskFile::load(Grant& grant) {
  const FileDescriptors::Use use(descriptors_);
  if (!use.opened) {
    grant.size = 0;
    grant.read_failure = use.opened.error();
    return;
  }
  const auto asked = backing ? grant.fetched.inside() : std::vector<Range>();
  for (const auto& range : asked) {
    if (const auto ready = backing->prepare(range.within({0, size()})); !ready) {
      grant.size = size();
      grant.read_failure = ready.error();
      return;
    }
  }
  grant.size = size();
  if (!grant.fetched.empty() && *grant.size >= limits::least_cached_session_bytes)
    grant.version = content_version();
  if (grant.loaded && (!grant.version || grant.version->name != grant.loaded->version))
    grant.loaded.reset();
  const auto lacking = grant.loaded ? grant.fetched - grant.loaded->ranges : grant.fetched;
  RangeSet sent;
  for (const auto& range : lacking.inside({0, *grant.size})) {
    Extent extent{range.begin, std::string(range.size(), '\0')};
    const auto count = read(range.begin, std::as_writable_bytes(std::span(extent.bytes)));
    if (!count) {
      grant.read_failure = count.error();
      return;
    }
    extent.bytes.resize(*count);
    sent.add(extent.range());
    grant.data.push_back(std::move(extent));
  }
  count_sent(sent);
}

Result<> DiskFile::store(const std::vector<Extent>& extents, const std::optional<Author>& author) {
  RangeSet stored;
  for (const auto& extent : extents) {
    const auto done =
        write_as(author, extent.offset, std::as_bytes(std::span(extent.bytes)), false);
    if (!done) return tl::unexpected(done.error());
    stored.add(extent.range());
  }
  count_received(stored);
  return {};
}

void DiskFile::count_sent(const RangeSet& ranges) {
  bytes_from_home_ += ranges.bytes();
  const MutexLock lock(mutex_);
  count_blocks(ranges & written_);
}

void DiskFile::count_received(const RangeSet& ranges) {
  bytes_to_home_ += ranges.bytes();
  count_blocks(ranges);
}

void DiskFile::count_blocks(const RangeSet& written) {
  RangeSet blocks;
  for (const auto& range : written.inside()) blocks.add(range.rounded(counted_block_bytes));
  transfers_ += blocks.bytes() / counted_block_bytes;
}

Result<FileReport> DiskFile::perform(Action action, std::uint64_t number,
                                     const std::optional<Author>& author) {
  if (action == Action::undo && missed_undo_ == MissedUndo::no && is_gone())
    missed_undo_ = MissedUndo::replaying;
  if (action == Action::truncate && missed_undo_ == MissedUndo::replayed) return moved_away();
  if (missed_undo_ != MissedUndo::no || (action == Action::settle && is_gone()))
    return FileReport();
  const FileDescriptors::Use use(descriptors_);
  if (!use.opened) return tl::unexpected(use.opened.error());
  Result<> changed;
  if (action == Action::truncate) {
    const auto self = held_for(author);
    changed = self ? undo_log->resize(*author, self, number) : resize(number);
  }
  if (action == Action::undo) changed = undo_log->undo(number, *this);
  if (!changed) return tl::unexpected(changed.error());
  if (action == Action::sync) std::ignore = sync_for(Asker::program);
  struct stat status{};
  const auto seen = body ? as_result([&] { status = body->status(); })
                    : ::fstat(any_descriptor(), &status) != 0 ? last_error()
                                                              : Result<>();
  if (!seen) return tl::unexpected(seen.error());
  auto attributes = attributes_of(status);
  if (backing) backing->describe(attributes);
  return FileReport{attributes, bytes_from_home_, bytes_to_home_, transfers_, writeback_errors()};
}

bool DiskFile::watch(const std::shared_ptr<Watcher>& watcher, std::function<void()> on_change) {
  if (watch_ != nullptr || backing || body) return false;
  const FileDescriptors::Use use(descriptors_);
  watch_owner_ = std::make_unique<Watcher::Watch>(watcher, proc_path(), std::move(on_change));
  watch_ = watch_owner_.get();
  std::ignore = poll();
  return watch_owner_->needs_polling();
}

bool DiskFile::poll() {
  if (const auto* watch = watch_.load(); watch == nullptr || !watch->needs_polling()) return false;
  const FileDescriptors::Use use(descriptors_);
  const MutexLock lock(poll_mutex_);
  const auto now =
      as_result([&] { return status_at(any_descriptor(), {}, Freshness::from_server); });
  const auto before = std::exchange(polled_, now.value_or(std::nullopt));
  return !before || !polled_ || !is_unchanged(*before, *polled_);
}

void DiskFile::unwatch() {
  watch_ = nullptr;
  watch_owner_.reset();
}

std::filesystem::path DiskFile::path() const {
  if (body) return body->directory();
  if (const auto parked = descriptors_.parked_at()) return parked->path;
  const FileDescriptors::Use use(descriptors_);
  std::error_code ignored;
  return std::filesystem::read_symlink(proc_path(), ignored);
}

void DiskFile::note_unstored(const std::vector<Extent>& extents, const Error& cause) {
  add_writeback_error(cause.within("its home could not store an earlier write"));
  if (!incomplete_files || backing || body) return;
  const FileDescriptors::Use use(descriptors_);
  if (const auto file = identity_at(any_descriptor())) {
    incomplete_files->note_failure(*file, extents, cause);
  }
}

void DiskFile::add_writeback_error(const Error& error) {
  const MutexLock lock(mutex_);
  writeback_errors_ = {writeback_errors_.count + 1, error};
}

WritebackErrors DiskFile::writeback_errors() const {
  const MutexLock lock(mutex_);
  return writeback_errors_;
}

}  // namespace ferry::detail
