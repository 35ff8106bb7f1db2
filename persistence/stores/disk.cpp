// file:///DIR as a store: for filters, mash-ups, and a disk that is not always plugged in.
#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>

#include <cerrno>
#include <system_error>

#include "persistence/stores/registry.hpp"
#include "persistence/system/disk_space.hpp"
#include "persistence/system/file_io.hpp"
#include "persistence/system/paths.hpp"
#include "persistence/system/threads.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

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

class DiskStore final : public ObjectStore {
 public:
  explicit DiskStore(const StoreSettings& settings)
      : root_(settings.host), writer_(settings.writer) {
    features = {.atomic_put = true, .checks_version = true, .moves_directories = true};
  }

  std::string put(const std::string& path, const Upload& upload,
                  const Expected& /*expected*/) override {
    std::string version;
    if (path.ends_with('/')) {
      check(::mkdir((root_ / path).c_str(), 0777) == 0 || errno == EEXIST);
    } else {
      version = write_whole(path, upload);
    }
    sync_directory(root_ / parent_of(path));
    return version;
  }

  void get(const std::string& path, const std::string& version, std::uint64_t offset,
           std::uint64_t length, const Sink& sink) override {
    const Descriptor file(::open((root_ / path).c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC));
    struct stat status{};
    check(file && ::fstat(file.get(), &status) == 0);
    const auto info = info_of({}, status);
    if (!version.empty() && version != info.version) {
      throw store_error(ESTALE, "it has changed in the store");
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
    check(::unlinkat(AT_FDCWD, (root_ / path).c_str(), path.ends_with('/') ? AT_REMOVEDIR : 0) ==
          0);
  }

  std::vector<ObjectInfo> query(const std::string& directory, const std::string& prefix) override {
    std::vector<ObjectInfo> found;
    std::error_code error;
    for (fs::directory_iterator each(root_ / directory, error);
         !error && each != fs::directory_iterator(); each.increment(error)) {
      const std::string name = each->path().filename();
      auto info = name.starts_with(prefix) ? stat(join_path(directory, name)) : std::nullopt;
      if (info) found.push_back(std::move(*info));
    }
    errno = error.value();
    check(!error);
    return found;
  }

  std::optional<ObjectInfo> stat(const std::string& path) override {
    struct stat status{};
    if (::lstat((root_ / path).c_str(), &status) != 0) {
      check((errno == ENOENT || errno == ENOTDIR) && ::access(root_.c_str(), F_OK) == 0);
    }
    if (!S_ISREG(status.st_mode) && !S_ISDIR(status.st_mode)) return std::nullopt;
    return info_of(leaf_of(path), status);
  }

  std::string rename(const std::string& from, const std::string& to, const Expected&,
                     const Expected&) override {
    std::string version;
    if (from.ends_with('/')) {
      move_directory(root_ / from, root_ / without_slash(to));
    } else {
      version = rename_file(root_ / from, root_ / to);
    }
    sync_directory(root_ / parent_of(to));
    return version;
  }

 private:
  std::string write_whole(const std::string& path, const Upload& upload) {
    const auto part = root_ / hidden_beside(path, "part", writer_);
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
      return rename_file(part, root_ / path);
    } catch (const Error& error) {
      ::unlink(part.c_str());
      throw is_disk_full(error.os_error()) ? full() : error;
    }
  }

  /// Returns the file's version from before the rename. Afterwards the name may already belong to
  /// another program's file, whose version would hide that program's change.
  [[nodiscard]] std::string rename_file(const fs::path& from, const fs::path& to) const {
    struct stat status{};
    check(::lstat(from.c_str(), &status) == 0 && ::rename(from.c_str(), to.c_str()) == 0);
    return info_of({}, status).version;
  }

  void move_directory(const fs::path& from, const fs::path& to) const {
    if (rename_without_replacing(from, to)) return;
    if (errno == EEXIST) throw store_error(ESTALE, "the store has something by that name");
    check(false);
  }

  static Error full() { return store_error(ENOSPC, "the store is full"); }

  void check(bool has_worked) const {
    const int cause = errno;
    if (has_worked) return;
    if (::access(root_.c_str(), F_OK) != 0) {
      throw store_error(EHOSTUNREACH, "cannot reach " + root_.string() + ": it is not there");
    }
    throw is_disk_full(cause) ? full() : store_error(cause, std::generic_category().message(cause));
  }

  fs::path root_;
  std::string writer_;
};
FERRY_STORE(DiskStore, "file");

}  // namespace
}  // namespace ferry::detail
