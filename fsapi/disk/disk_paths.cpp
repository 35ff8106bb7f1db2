#include "fsapi/disk/disk_paths.hpp"

#include <dirent.h>
#include <fcntl.h>
#include <fmt/core.h>
#include <linux/openat2.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include <array>
#include <cerrno>

#include "fsapi/vfs/errors.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

/// openat2 asks to be tried again when a rename elsewhere might have misled its check of "..".
constexpr int most_attempts = 64;

/// Opens one name in `directory`, and fails for a symlink as RESOLVE_NO_SYMLINKS would.
Descriptor open_entry(int directory, const std::string& name, int flags) {
  Descriptor opened(::openat(directory, name.c_str(), flags | O_NOFOLLOW | O_CLOEXEC));
  // With these flags, O_NOFOLLOW opens the symlink itself or fails with ENOTDIR.
  if ((flags & O_NOFOLLOW) != 0 || (flags & (O_PATH | O_DIRECTORY)) == 0) return opened;
  if (!opened && errno != ENOTDIR) return {};
  struct stat status{};
  const int looked = opened ? ::fstat(opened.get(), &status)
                            : ::fstatat(directory, name.c_str(), &status, AT_SYMLINK_NOFOLLOW);
  if (looked == 0 && !S_ISLNK(status.st_mode) && opened) return opened;
  opened = {};
  if (looked == 0) errno = S_ISLNK(status.st_mode) ? ELOOP : ENOTDIR;
  return {};
}

}  // namespace

Descriptor open_beneath(const Descriptor& root, const std::string& path, int flags) {
  const open_how how{.flags = static_cast<std::uint64_t>(flags | O_CLOEXEC),
                     .resolve = RESOLVE_BENEATH | RESOLVE_NO_SYMLINKS};
  for (int attempt = 0; attempt < most_attempts; ++attempt) {
    const auto opened = ::syscall(SYS_openat2, root.get(), path.c_str(), &how, sizeof how);
    if (opened >= 0) return Descriptor(static_cast<int>(opened));
    if (errno == ENOSYS) return open_name_by_name(root, path, flags);
    if (errno != EAGAIN && errno != EINTR) break;
  }
  return {};
}

Descriptor open_name_by_name(const Descriptor& root, const std::string& path, int flags) {
  Descriptor directory;
  for (std::size_t start = 0;;) {
    const auto end = path.find('/', start);
    auto name = path.substr(start, end - start);
    if (name == ".." || path.starts_with('/')) {
      errno = EXDEV;
      return {};
    }
    if (name.empty() && start > 0) name = ".";
    const bool is_last = end == std::string::npos;
    auto next = open_entry(directory ? directory.get() : root.get(), name,
                           is_last ? flags : O_PATH | O_DIRECTORY);
    if (is_last || !next) return next;
    directory = std::move(next);
    start = end + 1;
  }
}

std::vector<std::pair<std::string, std::uint64_t>> names_in(const Descriptor& directory,
                                                            const std::string& action,
                                                            std::size_t enough) {
  std::vector<std::pair<std::string, std::uint64_t>> names;
  alignas(dirent64) std::array<char, 32 * limits::kib> buffer;
  ::lseek(directory.get(), 0, SEEK_SET);
  while (const auto size = ::getdents64(directory.get(), buffer.data(), buffer.size())) {
    if (size < 0) throw Error::from_errno(errno, action);
    for (ssize_t position = 0; position < size;) {
      const auto* entry = reinterpret_cast<const dirent64*>(buffer.data() + position);
      position += entry->d_reclen;
      const std::string_view name = entry->d_name;
      if (name != "." && name != "..") names.emplace_back(name, entry->d_ino);
    }
    if (names.size() > enough) break;
    if (names.size() > limits::directory_entries) {
      throw Error(Errc::limit,
                  fmt::format("{}: it has over {} entries", action, limits::directory_entries),
                  EOVERFLOW);
    }
  }
  return names;
}

std::filesystem::path absolute_path_of(const Descriptor& opened) {
  std::error_code ignored;
  return std::filesystem::read_symlink(opened.proc_path(), ignored);
}

void check_entry_name(const std::string& name) {
  if (name.empty() || name == "." || name == ".." ||
      name.find_first_of(std::string_view("/\0", 2)) != std::string::npos) {
    refuse(EINVAL);
  }
}

}  // namespace ferry::detail
