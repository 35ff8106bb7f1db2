#include "fsapi/backends/export/export.hpp"

#include <cstdio>
#include <random>

#include "fsapi/disk/disk_paths.hpp"
#include "fsapi/vfs/limits.hpp"
#include "fsapi/vfs/open_flags.hpp"
#include "fsapi/vfs/permissions.hpp"

namespace ferry::detail {
namespace {

using delegations::Outcome;

std::uint64_t random_number() {
  std::random_device device;
  return std::uniform_int_distribution<std::uint64_t>()(device);
}

}  // namespace

Export::Export(ExportSettings settings)
    : settings_(std::move(settings)), owner_salt_(random_number()) {}

void Export::perform(const delegations::Request& request,
                     DelegationTable::Reservation /*reservation*/,
                     delegations::Response& response) {
  if (const auto* reading = std::get_if<delegations::Read>(&request.operation)) {
    for (const auto& piece : reading->pieces) read(piece, response);
    return;
  }
  response.outcome =
      std::visit([this](const auto& operation) { return execute(operation); }, request.operation);
}

void Export::read(const delegations::Piece& piece, delegations::Response& response) {
  if (!std::holds_alternative<delegations::Data>(response.outcome)) {
    response.outcome = delegations::Data();
  }
  auto& extents = std::get<delegations::Data>(response.outcome).extents;
  if (piece.range.end > limits::file_bytes) refuse(EINVAL);
  auto total = piece.range.size();
  for (const auto& each : extents) total += each.extent.bytes.size();
  if (total > 2 * limits::atomic_bytes) refuse(EINVAL);

  Extent extent{piece.range.begin, std::string(piece.range.size(), '\0')};
  const auto buffer = std::as_writable_bytes(std::span(extent.bytes));
  const auto handle = handle_for(piece.ino, O_RDONLY);
  const bool has_version = handle->content_version().has_value();
  extent.bytes.resize(handle->read(extent.offset, buffer));
  extents.push_back({piece.ino, std::move(extent), has_version});
}

content::OwnFile Export::open_to_read(Ino ino) {
  const auto handle = handle_for(ino, O_RDONLY);
  auto version = handle->content_version();
  const auto size =
      version ? version->size
              : static_cast<std::uint64_t>(file_system().status(own_ino(ino)).status.st_size);
  const auto read = [handle](std::uint64_t offset, std::span<std::byte> buffer) {
    return handle->read(offset, buffer);
  };
  return {read, size, std::move(version)};
}

Moment Export::calendar_time() {
  timespec now{};
  ::clock_gettime(CLOCK_REALTIME_COARSE, &now);
  return Moment::of(now);
}

std::uint32_t Export::allowed_mode(const delegations::Make& make) {
  check_entry_name(make.name);
  const auto type = make.mode & S_IFMT;
  if (!S_ISREG(type) && !S_ISDIR(type) && !S_ISLNK(type) && !S_ISFIFO(type) && !S_ISSOCK(type)) {
    refuse(EPERM);
  }
  return type | allowed_permissions(type, make.mode);
}

void Export::check_rename(const delegations::Rename& rename) {
  check_entry_name(rename.name);
  check_entry_name(rename.new_name);
  if ((rename.flags & ~std::uint32_t{RENAME_NOREPLACE | RENAME_EXCHANGE}) != 0) refuse(EINVAL);
}

std::shared_ptr<FileHandle> Export::handle_for(Ino ino, int access_mode) {
  if (access_mode != O_RDONLY && settings_.access != Access::read_write) throw granted_read_only();
  if (const auto* held = held_file(ino)) {
    const auto& handle = access_mode == O_RDONLY ? held->reader : held->writer;
    if (handle && (access_mode != O_RDWR || held->reader == held->writer)) return handle;
  }
  return file_system().open(own_ino(ino), access_mode);
}

std::shared_ptr<FileHandle> Export::any_handle_for(Ino ino) {
  const auto* held = held_file(ino);
  return handle_for(ino, held != nullptr && held->has_writers ? O_WRONLY : O_RDONLY);
}

Export::HeldFile* Export::held_file(Ino ino) {
  const auto found = held_.find(ino);
  return found != held_.end() ? &found->second : nullptr;
}

void Export::hold_new(Ino ino, const std::shared_ptr<FileHandle>& handle) {
  held_[ino] = {.has_readers = true, .has_writers = true, .reader = handle, .writer = handle};
}

void Export::close(Ino ino) {
  const auto entry = held_.extract(ino);
  if (!entry) return;
  const auto& held = entry.mapped();
  // The cache does not wait for a Close, so an error has nobody to go to.
  for (const auto& owner : held.lock_owners) {
    const FileLock none{.owner = owner.second, .is_flock = owner.first};
    const auto& handle = held.writer ? held.writer : held.reader;
    std::ignore = as_result([&] { return handle->try_lock(none); });
  }
  if (held.writer) std::ignore = as_result([&] { held.writer->flush(owner_salt_); });
}

void Export::close_all() {
  while (!held_.empty()) close(held_.begin()->first);
}

std::uint32_t Export::type_of(Ino ino) {
  return file_system().status(own_ino(ino)).status.st_mode & S_IFMT;
}

FileLock Export::own_lock(FileLock lock) const {
  if (lock.kind > FileLock::Kind::exclusive) refuse(EINVAL);
  lock.owner ^= owner_salt_;
  return lock;
}

Outcome Export::execute(const delegations::Hello& /*hello*/) {
  return delegations::Greeting{::geteuid(), ::getegid(), umask()};
}

Outcome Export::execute(const delegations::Hold& hold) {
  const bool writes = hold.mode == Mode::write;
  auto handle = handle_for(hold.ino, writes ? O_WRONLY : O_RDONLY);
  auto& held = held_[hold.ino];
  (writes ? held.has_writers : held.has_readers) = true;
  if (can_keep(*handle)) (writes ? held.writer : held.reader) = std::move(handle);
  return delegations::Done();
}

Outcome Export::execute(const delegations::Close& closing) {
  close(closing.ino);
  return delegations::Done();
}

Outcome Export::execute(const delegations::GetSpace& /*get*/) {
  const auto space = file_system().space();
  return delegations::Space{space.f_frsize, space.f_blocks, space.f_bfree,  space.f_bavail,
                            space.f_files,  space.f_ffree,  space.f_namemax};
}

// A lock lasts only while its handle does, so the handle must be one that is kept.
Outcome Export::execute(const delegations::Lock& lock) {
  const auto asked = own_lock(lock.lock);
  const std::pair owner(asked.is_flock, asked.owner);
  auto* held = held_file(lock.ino);
  const bool ends = asked.kind == FileLock::Kind::none;
  if (ends && (held == nullptr || !held->lock_owners.contains(owner))) return delegations::Done();

  const bool is_write_lock = asked.kind == FileLock::Kind::exclusive && !asked.is_flock;
  const bool writes = is_write_lock || (held != nullptr && held->has_writers);
  execute(delegations::Hold{lock.ino, writes ? Mode::write : Mode::read});
  held = &held_.at(lock.ino);
  const auto& preferred = writes ? held->writer : held->reader;
  const auto& handle = preferred || is_write_lock ? preferred : held->reader;
  if (!handle) refuse(ENOLCK);
  if (!handle->try_lock(asked)) refuse(EAGAIN);
  if (ends && asked.range == everything) {
    held->lock_owners.erase(owner);
  } else {
    held->lock_owners.insert(owner);
  }
  return delegations::Done();
}

Outcome Export::execute(const delegations::TestLock& test) {
  return any_handle_for(test.ino)->test_lock(own_lock(test.lock));
}

Outcome Export::execute(const delegations::GrantDirectory& grant) {
  if (!S_ISDIR(type_of(grant.ino))) refuse(ENOTDIR);
  return grant_directory(own_ino(grant.ino), grant.path, std::min(grant.access, settings_.access));
}

Outcome Export::execute(const delegations::Seek& seek) {
  return delegations::Offset{any_handle_for(seek.ino)->seek(seek.offset, seek.to_hole)};
}

Outcome Export::execute(const delegations::Sync& sync) {
  if (held_file(sync.ino) == nullptr && S_ISDIR(type_of(sync.ino))) {
    file_system().sync_directory(own_ino(sync.ino));
  } else {
    any_handle_for(sync.ino)->sync();
  }
  return delegations::Done();
}

Outcome Export::execute(const delegations::SyncTree& sync) {
  file_system().sync_tree(own_ino(sync.ino));
  return delegations::Done();
}

Outcome Export::execute(const delegations::GetXattr& get) {
  if (!is_user_xattr(get.name)) refuse(ENODATA);
  return delegations::XattrBytes{file_system().get_xattr(own_ino(get.ino), get.name)};
}

Outcome Export::execute(const delegations::ListXattrs& list) {
  const auto all = file_system().list_xattrs(own_ino(list.ino));
  delegations::XattrBytes shown;
  for (std::size_t at = 0; at < all.size();) {
    const std::string name = &all[at];
    if (is_user_xattr(name)) shown.bytes += name + '\0';
    at += name.size() + 1;
  }
  return shown;
}

Outcome Export::execute(const delegations::OpenSession& open) {
  auto options = open.options;
  if ((options.access_mode & ~O_ACCMODE) != 0) refuse(EINVAL);
  // The cache empties the file itself, in order with its other changes.
  options.empties = false;
  check_open_flags(options.flags(), options.name);
  const auto [policy, relaxation] = or_else(options.consistency(), settings_.consistency);
  options.policy = policy;
  options.relaxation = relaxation;
  return handle_for(open.ino, options.access_mode)->open_session(options)();
}

Outcome Export::execute(const delegations::Link& link) {
  check_entry_name(link.name);
  file_system().link(own_ino(link.ino), own_ino(link.directory), link.name);
  return delegations::Done();
}

Outcome Export::execute(const delegations::Write& writing) {
  const auto handle = handle_for(writing.ino, O_WRONLY);
  delegations::Offset last;
  for (const auto& [offset, bytes] : writing.extents) {
    if (offset > limits::file_bytes) refuse(EFBIG);
    last.offset = write(*handle, writing.appends ? std::nullopt : std::optional(offset),
                        std::as_bytes(std::span(bytes)), writing.author);
  }
  return last;
}

Outcome Export::execute(const delegations::SetStatus& set) {
  auto allowed = set.change;
  if (allowed.size > limits::file_bytes) refuse(EFBIG);
  if (allowed.mode) allowed.mode = allowed_permissions(type_of(set.ino), *allowed.mode);
  const auto* held = held_file(set.ino);
  change(own_ino(set.ino), allowed, held != nullptr && held->has_writers, set.author);
  return delegations::Done();
}

Outcome Export::execute(const delegations::Allocate& allocate) {
  if (allocate.range.end > limits::file_bytes) refuse(EFBIG);
  handle_for(allocate.ino, O_WRONLY)->allocate(static_cast<int>(allocate.mode), allocate.range);
  return delegations::Done();
}

Outcome Export::execute(const delegations::SetXattr& set) {
  if (!is_user_xattr(set.name)) refuse(EOPNOTSUPP);
  file_system().set_xattr(own_ino(set.ino), set.name, set.value, static_cast<int>(set.flags));
  return delegations::Done();
}

}  // namespace ferry::detail
