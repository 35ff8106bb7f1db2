// file:///DIR as a store: for filters, mash-ups, and a disk that is not always plugged in.
#include "persistence/objects/disk.hpp"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>

#include <cerrno>
#include <system_error>

#include "persistence/base/disk_space.hpp"
#include "persistence/base/file_io.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;
using Use = KnownDirectories::Use;

constexpr std::uint64_t piece_bytes = 1U << 20U;

ObjectInfo info_of(const std::string& name, const struct stat& status) {
  const auto modified = std::chrono::seconds(status.st_mtim.tv_sec) +
                        std::chrono::nanoseconds(status.st_mtim.tv_nsec);
  ObjectInfo info{name, S_ISDIR(status.st_mode), status.st_size,
                  std::chrono::system_clock::time_point(modified),
                  fmt::format("{}-{}", modified.count(), status.st_size)};
  // The kernel's clock moves in ticks, and FAT's in steps of two seconds.
  const std::chrono::milliseconds tick(status.st_mtim.tv_nsec == 0 ? 2100 : 20);
  if (info.modified + tick > std::chrono::system_clock::now()) info.doubt = tick;
  return info;
}

/// The store's directory, open for one call. All paths of that call go through the descriptor, so
/// none can lead into the mount point if the disk is detached meanwhile. Between calls nothing is
/// open, so the disk can be unmounted.
class Root {
 public:
  explicit Root(Descriptor directory) : directory_(std::move(directory)) {}
  fs::path operator/(const std::string& path) const { return directory_.proc_path() + "/" + path; }

 private:
  Descriptor directory_;
};

void check(bool has_worked) {
  if (!has_worked) throw store_error(errno, std::generic_category().message(errno));
}

/// Nothing for a symlink or a special file, which the store does not show.
std::optional<ObjectInfo> info_at(const fs::path& path) {
  struct stat status{};
  if (::lstat(path.c_str(), &status) != 0) check(errno == ENOENT || errno == ENOTDIR);
  if (!S_ISREG(status.st_mode) && !S_ISDIR(status.st_mode)) return std::nullopt;
  return info_of(path.filename(), status);
}

/// A change must not replace or remove what no listing has shown.
void check_is_not_hidden(const fs::path& path) {
  struct stat status{};
  if (::lstat(path.c_str(), &status) != 0 || S_ISREG(status.st_mode) || S_ISDIR(status.st_mode)) {
    return;
  }
  throw store_error(EACCES, "a symlink or special file has that name in the store (rename one)");
}

/// Returns the file's version from before the rename. Afterwards the name may already belong to
/// another program's file, whose version would hide that program's change.
std::string rename_file(const fs::path& from, const fs::path& to) {
  check_is_not_hidden(to);
  struct stat status{};
  check(::lstat(from.c_str(), &status) == 0 && ::rename(from.c_str(), to.c_str()) == 0);
  return info_of({}, status).version;
}

void move_directory(const fs::path& from, const fs::path& to) {
  if (rename_without_replacing(from, to)) return;
  if (errno == EEXIST) throw store_error(ESTALE, "the store has something by that name");
  check(false);
}

std::string write_whole(const fs::path& part, const fs::path& path, const Upload& upload) {
  Descriptor file(::open(part.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0666));
  check(file.get() >= 0);
  try {
    std::string piece;
    for (std::uint64_t at = 0; at < upload.size; at += piece.size()) {
      throw_if_cancelled();
      piece.resize(std::min(piece_bytes, upload.size - at));
      upload.read_at(at, piece);
      write_fully(file, at, piece);
    }
    // NOLINTNEXTLINE(clang-analyzer-unix.StdCLibraryFunctions): check() has thrown
    check(::fsync(file.get()) == 0);
    file = {};  // An SMB server may set the time when the file is closed.
    return rename_file(part, path);
  } catch (const Error&) {
    ::unlink(part.c_str());
    throw;
  }
}

class DiskStore final : public ObjectStore {
 public:
  explicit DiskStore(const StoreSettings& settings,
                     std::shared_ptr<KnownDirectories> directories =
                         std::make_shared<KnownDirectories>(nullptr, KnownMounts()))
      : path_(settings.host), writer_(settings.writer), directories_(std::move(directories)) {
    features = {.atomic_put = true, .checks_version = true, .moves_directories = true};
  }

  std::string put(const std::string& path, const Upload& upload,
                  const Expected& /*expected*/) override {
    return change([&](const Root& root) {
      std::string version;
      if (path.ends_with('/')) {
        check(::mkdir((root / path).c_str(), 0777) == 0 || errno == EEXIST);
      } else {
        version = write_whole(root / hidden_beside(path, "part", writer_), root / path, upload);
      }
      sync_directory(root / parent_of(path));
      return version;
    });
  }

  void get(const std::string& path, const std::string& version, std::uint64_t offset,
           std::uint64_t length, const Sink& sink) override {
    const auto root = open_root(Use::read);
    const Descriptor file(::open((root / path).c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC));
    struct stat status{};
    check(file && ::fstat(file.get(), &status) == 0);
    const auto info = info_of({}, status);
    if (!version.empty() && version != info.version) {
      throw changed_error();
    }
    const auto end = offset + std::min(length, *info.size - std::min(offset, *info.size));
    for (std::string piece; offset < end; offset += piece.size()) {
      throw_if_cancelled();
      piece.resize(std::min(piece_bytes, end - offset));
      read_fully(file, offset, piece);
      sink(piece);
    }
  }

  void remove(const std::string& path, const Expected& /*expected*/) override {
    const auto root = open_root(Use::read);
    check_is_not_hidden(root / path);
    check(::unlinkat(AT_FDCWD, (root / path).c_str(), path.ends_with('/') ? AT_REMOVEDIR : 0) == 0);
  }

  std::vector<ObjectInfo> query(const std::string& directory, const std::string& prefix) override {
    const auto root = open_root(Use::read);
    std::vector<ObjectInfo> found;
    std::error_code error;
    for (fs::directory_iterator each(root / directory, error);
         !error && each != fs::directory_iterator(); each.increment(error)) {
      if (!each->path().filename().native().starts_with(prefix)) continue;
      if (auto info = info_at(each->path())) found.push_back(std::move(*info));
    }
    errno = error.value();
    check(!error);
    return found;
  }

  std::optional<ObjectInfo> stat(const std::string& path) override {
    const auto root = open_root(Use::read);
    auto info = info_at(root / path);
    if (info) info->name = leaf_of(path);
    return info;
  }

  std::string rename(const std::string& from, const std::string& to, const Expected&,
                     const Expected&) override {
    return change([&](const Root& root) {
      std::string version;
      if (from.ends_with('/')) {
        move_directory(root / from, root / without_slash(to));
      } else {
        version = rename_file(root / from, root / to);
      }
      sync_directory(root / parent_of(to));
      return version;
    });
  }

 private:
  [[nodiscard]] Root open_root(Use use) const try {
    return Root(directories_->open(path_, use));
  } catch (const Error& error) {
    // Whatever the cause, it must not look as if the file that was asked for is missing.
    throw store_error(error.os_error() == EACCES ? EACCES : EHOSTUNREACH, error.what());
  }

  /// For a call that may need room.
  std::string change(const std::function<std::string(const Root&)>& call) const try {
    return call(open_root(Use::write));
  } catch (const Error& error) {
    if (is_disk_full(error.os_error())) throw store_error(ENOSPC, "the store is full");
    throw;
  }

  fs::path path_;
  std::string writer_;
  std::shared_ptr<KnownDirectories> directories_;
};
FERRY_STORE(DiskStore, "file");

}  // namespace

StorePtr open_disk_store(const StoreSettings& settings,
                         std::shared_ptr<KnownDirectories> directories) {
  return std::make_shared<DiskStore>(settings, std::move(directories));
}

}  // namespace ferry::detail
