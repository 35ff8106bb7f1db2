#include "fsapi/disk/file_location.hpp"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>

#include <cerrno>
#include "fsapi/vfs/open_flags.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

std::optional<FileLocation> look_at(int directory, const char* name) {
  struct statx status{};
  if (::statx(directory, name, AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW,
              STATX_INO | STATX_BTIME | STATX_NLINK, &status) != 0 ||
      status.stx_nlink == 0) {
    return std::nullopt;
  }
  const auto born = status.stx_btime.tv_sec * 1'000'000'000 + status.stx_btime.tv_nsec;
  return FileLocation{{}, status.stx_ino, (status.stx_mask & STATX_BTIME) != 0 ? born : 0};
}

}  // namespace

std::optional<FileLocation> FileLocation::of(int descriptor) {
  auto found = look_at(descriptor, "");
  std::error_code ignored;
  if (found) found->path = fs::read_symlink(fmt::format("/proc/self/fd/{}", descriptor), ignored);
  return found;
}

std::string FileLocation::kept_name() const { return fmt::format("{}-{}", inode, born); }

bool FileLocation::is_at(const fs::path& candidate) const {
  const auto found = look_at(AT_FDCWD, candidate.c_str());
  return found && found->inode == inode && found->born == born;
}

Result<Descriptor> FileLocation::open(int flags, const fs::path& kept) const {
  fs::path found = is_at(path) ? fs::path(path) : kept / kept_name();
  std::error_code error;
  for (fs::directory_iterator each(fs::path(path).parent_path(), error);
       !is_at(found) && !error && each != fs::directory_iterator(); each.increment(error)) {
    found = each->path();
  }
  if (!is_at(found)) {
    return tl::unexpected(
        Error(Errc::not_found, path + " has been removed, moved or replaced", ENOENT));
  }
  auto opened = open_past_lease(
      [&] { return Descriptor(::open(found.c_str(), flags | O_CLOEXEC | O_NOFOLLOW)); });
  if (!opened) return tl::unexpected(Error::from_errno(errno, "cannot open " + path));
  return opened;
}

}  // namespace ferry::detail
