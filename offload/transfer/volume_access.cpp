#include "offload/transfer/volume_access.hpp"

#include "fsapi/content/chunker.hpp"
#include "fsapi/frontends/api/path_operation.hpp"
#include "fsapi/session/session.hpp"

namespace ferry::detail {
namespace {

/// Runs `step`, again if an inode goes stale under it or a pinned share goes offline.
void perform(const VolumePath& where, std::string_view verb,
             const std::function<void(PathOperation&)>& step) try {
  PathOperation operation(*subtree_of(where.volume), {}, fmt::format("{} {}", verb, where.path));
  operation.run([&] { step(operation); });
} catch (const Error& error) {
  fail_at(where, verb, error);
}

PathEnd entry_to_change(PathOperation& operation, const VolumePath& where, int if_no_entry) {
  operation.check_writable();
  auto end = operation.walk(where.path, LastSymlink::keep);
  if (!end.is_entry()) refuse(if_no_entry);
  return end;
}

EntryStatus entry_status_of(const struct stat& status) {
  return {.mode = status.st_mode,
          .size = static_cast<std::uint64_t>(status.st_size),
          .has_holes = status.st_blocks * 512 < status.st_size,
          .modified = Moment::of(status.st_mtim),
          .number = status.st_ino};
}

std::shared_ptr<FileHandle> holding(std::shared_ptr<FileSystem> files,
                                    std::unique_ptr<FileHandle> handle) {
  return {handle.release(), [files = std::move(files)](FileHandle* open) {
            std::default_delete<FileHandle>()(open);
          }};
}

}  // namespace

void fail_at(const VolumePath& where, std::string_view verb, const Error& cause) {
  const bool is_grant_lost =
      cause.code() == Errc::denied && (cause.os_error() == EIO || cause.os_error() == ESTALE);
  if (where.is_share() &&
      (cause.code() == Errc::unreachable || cause.code() == Errc::actor_gone || is_grant_lost)) {
    throw Outage(where.failure(verb, cause));
  }
  throw where.failure(verb, cause);
}

std::optional<EntryStatus> look_up(const VolumePath& where, LastSymlink last,
                                   std::string_view verb) try {
  EntryStatus status;
  perform(where, verb, [&](PathOperation& operation) {
    const auto ino = operation.find_existing(where.path, last).ino;
    status = entry_status_of(operation.file_system().status(ino).status);
  });
  return status;
} catch (const Error& error) {
  if (error.os_error() != ENOENT) throw;
  return std::nullopt;
}

Listing list_entries(const VolumePath& directory) {
  Listing listing;
  perform(directory, "list", [&](PathOperation& operation) {
    const auto found = operation.find_existing(directory.path);
    if (!S_ISDIR(found.type)) refuse(ENOTDIR);
    for (auto& [name, ino, status] : operation.file_system().list_with_status(found.ino)) {
      // The names are another node's word, and must not lead out of the directory.
      if (name.empty() || name == "." || name == ".." || name.find('/') != std::string::npos)
        throw Error(Errc::corrupt, "its node sent a name that no file can have");
      listing.emplace(std::move(name), entry_status_of(status));
    }
  });
  return listing;
}

std::string read_link(const VolumePath& symlink) {
  std::string target;
  perform(symlink, "read", [&](PathOperation& operation) {
    target = operation.file_system().read_link(
        operation.find_existing(symlink.path, LastSymlink::keep).ino);
  });
  return target;
}

void revalidate(const VolumePath& where) {
  perform(where, "read",
          [](PathOperation& operation) { operation.while_revalidating([] { return true; }); });
}

void make_entry(const VolumePath& where, std::uint32_t mode, const std::string& target) {
  perform(where, S_ISDIR(mode) ? "make directory" : "make symlink", [&](PathOperation& operation) {
    const auto end = entry_to_change(operation, where, EEXIST);
    operation.file_system().make(end.directory, end.name, mode, target);
  });
}

void change_if_supported(const VolumePath& where, const Change& change) try {
  perform(where, "write", [&](PathOperation& operation) {
    operation.check_writable();
    operation.file_system().change(operation.find_existing(where.path).ino, change, false);
  });
} catch (const Error& error) {
  const int cause = error.os_error();
  if (cause != EPERM && cause != EOPNOTSUPP && cause != ENOSYS) throw;
  if (change.mode && change.modified) change_if_supported(where, {.modified = change.modified});
}

void rename_entry(const VolumePath& from, const VolumePath& to) {
  perform(to, "write", [&](PathOperation& operation) {
    const auto old_end = entry_to_change(operation, from, EINVAL);
    const auto new_end = entry_to_change(operation, to, EINVAL);
    operation.file_system().rename(old_end.directory, old_end.name, new_end.directory, new_end.name,
                                   0);
  });
}

void remove_entry(const VolumePath& where) {
  perform(where, "remove", [&](PathOperation& operation) {
    const auto end = entry_to_change(operation, where, EINVAL);
    if (end.ino == 0) refuse(ENOENT);
    operation.file_system().remove(end.directory, end.name, S_ISDIR(end.type));
  });
}

OpenFile OpenFile::to_read(const VolumePath& where) {
  OpenFile file(where, "read");
  perform(where, "read", [&](PathOperation& operation) {
    const auto found = operation.find_existing(where.path);
    if (S_ISDIR(found.type)) refuse(EISDIR);
    if (!S_ISREG(found.type))
      throw Error(Errc::invalid_argument, "it is not a regular file", EINVAL);
    file.files_ = operation.shared_file_system();
    file.handle_ = holding(file.files_, file.files_->open(found.ino, O_RDONLY));
  });
  if (auto* cached = file.handle_->delegated()) cached->read_alone();
  return file;
}

OpenFile OpenFile::create(const VolumePath& where, const VolumePath& shown) {
  OpenFile file(shown, "write");
  perform(shown, "write", [&](PathOperation& operation) {
    const auto end = entry_to_change(operation, where, EISDIR);
    // A cache must ask its home before an exclusive create, unless it has the directory's names.
    const bool is_known_free = where.is_share() && end.ino == 0;
    file.files_ = operation.shared_file_system();
    file.handle_ = holding(
        file.files_,
        file.files_->create(end.directory, end.name, O_RDWR | (is_known_free ? 0 : O_EXCL), 0600));
  });
  return file;
}

template <class Step>
auto OpenFile::attempt(const Step& step) {
  try {
    return step();
  } catch (const Error& error) {
    fail_at(shown_, verb_, error);
  }
}

bool OpenFile::uses_session(Mode mode, std::size_t bytes) {
  auto* cached = handle_->delegated();
  if (!session_.is_open() && bytes >= limits::atomic_bytes && cached != nullptr &&
      !cached->is_delegated(mode)) {
    const int flags = mode == Mode::read ? O_RDONLY : O_WRONLY;
    session_ = File(Session::open(subtree_of(shown_.volume)->runtime(), files_,
                                  files_->open(handle_->ino(), flags),
                                  SessionOptions::of(shown_.path, flags, {}), Session::Wait::now));
  }
  return session_.is_open();
}

std::size_t OpenFile::read(std::uint64_t offset, std::span<std::byte> buffer) {
  return attempt([&] {
    return uses_session(Mode::read, buffer.size()) ? session_.read_at(offset, buffer)
                                                   : handle_->read(offset, buffer);
  });
}

Range OpenFile::data_from(std::uint64_t offset) {
  return attempt([&] {
    const auto begin = as_result([&] { return handle_->seek(offset, false); });
    if (begin) return Range{*begin, handle_->seek(*begin, true)};
    if (begin.error().os_error() != ENXIO) throw Error(begin.error());
    return Range();
  });
}

void OpenFile::write(std::uint64_t offset, std::span<const std::byte> data) {
  attempt([&] {
    uses_session(Mode::write, data.size()) ? session_.write_at(offset, data)
                                           : void(handle_->write(offset, data));
  });
}

void OpenFile::push() {
  if (auto* cached = handle_->delegated()) attempt([&] { std::ignore = cached->write_back(); });
}

void OpenFile::resize(std::uint64_t size) {
  attempt([&] {
    session_.is_open() ? session_.truncate(size)
                       : files_->change(handle_->ino(), {.size = size}, true);
  });
}

void OpenFile::sync() {
  attempt([&] { session_.is_open() ? session_.sync() : handle_->sync(); });
}

void OpenFile::close() {
  attempt([&] {
    if (session_.is_open()) session_.close();
    if (const auto handle = std::exchange(handle_, nullptr)) handle->flush(0);
  });
}

ContentHash OpenFile::hash(Range range) {
  return attempt([&] {
    if (auto* cached = handle_->delegated()) return cached->hash_at_home(range);
    return content::hash_range(
        [&](std::uint64_t offset, std::span<std::byte> buffer) {
          return handle_->read(offset, buffer);
        },
        range);
  });
}

void OpenFile::write_like(const OpenFile& basis) {
  auto* cached = handle_->delegated();
  if (cached != nullptr && basis.files_ == files_)
    attempt([&] { cached->will_resemble(basis.handle_->ino()); });
}

void OpenFile::read_like(const OpenFile& basis, std::uint64_t basis_size) {
  if (auto* cached = handle_->delegated()) cached->resembles(basis.handle_, basis_size);
}

}  // namespace ferry::detail
