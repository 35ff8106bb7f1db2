#include "persistence/base/directory_identity.hpp"

#include <fcntl.h>
#include <fmt/format.h>
#include <linux/magic.h>
#include <linux/msdos_fs.h>
#include <linux/openat2.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>

#include <algorithm>
#include <array>
#include <fstream>
#include <iterator>
#include <map>
#include <sstream>
#include <vector>

#include "ferry/error.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;
using Marks = std::map<std::string, std::string>;

/// These derive statfs()'s f_fsid from their UUID. Most others derive it from the device number.
constexpr std::array<std::uint32_t, 4> types_with_lasting_id{EXT4_SUPER_MAGIC, BTRFS_SUPER_MAGIC,
                                                             TMPFS_MAGIC, zfs_magic};
/// FAT, overlays and most FUSE file systems number their inodes anew at each mount.
constexpr std::array<std::uint32_t, 7> types_with_lasting_inodes{
    EXT4_SUPER_MAGIC, BTRFS_SUPER_MAGIC, TMPFS_MAGIC,    zfs_magic,
    XFS_SUPER_MAGIC,  F2FS_SUPER_MAGIC,  NFS_SUPER_MAGIC};

/// The argument of FS_IOC_GETFSUUID, which came with Linux 6.9 and is not in older headers.
struct FileSystemUuid {
  std::uint8_t length = 0;
  std::array<std::uint8_t, 16> bytes{};
};

void add_disk_marks(const Descriptor& directory, std::uint32_t type, dev_t device, Marks& marks) {
  if (FileSystemUuid uuid; ::ioctl(directory.get(), _IOR(0x15, 0, FileSystemUuid), &uuid) == 0) {
    marks["uuid"] = fmt::format("{:02x}", fmt::join(uuid.bytes, ""));
  }
  if (std::uint32_t serial = 0; type == MSDOS_SUPER_MAGIC &&
                                ::ioctl(directory.get(), FAT_IOCTL_GET_VOLUME_ID, &serial) == 0) {
    marks["serial"] = std::to_string(serial);
  }
  std::error_code error;
  for (fs::directory_iterator each("/dev/disk/by-uuid", error);
       !error && each != fs::directory_iterator(); each.increment(error)) {
    struct stat status{};
    if (::stat(each->path().c_str(), &status) == 0 && status.st_rdev == device) {
      marks["udev"] = each->path().filename();
    }
  }
}

/// Adds what is mounted where, from the directory's line in proc(5)'s mountinfo.
void add_mount_marks(const Descriptor& directory, Marks& marks) {
  std::ifstream details("/proc/self/fdinfo/" + std::to_string(directory.get()));
  std::string mount_id;
  while (details >> mount_id && mount_id != "mnt_id:") {
  }
  if (!(details >> mount_id)) return;
  std::ifstream mounts("/proc/thread-self/mountinfo");
  for (std::string line; std::getline(mounts, line);) {
    if (!line.starts_with(mount_id + ' ')) continue;
    std::istringstream words(line);
    const std::vector<std::string> fields(std::istream_iterator<std::string>(words), {});
    const auto separator = std::ranges::find(fields, "-");
    if (fields.end() - separator < 3) return;
    marks["mounted"] = fields.at(3) + " on " + fields.at(4);
    // A server's name lasts, and a device's does not.
    if (!separator[2].starts_with("/dev/")) marks["source"] = separator[2];
  }
}

Marks marks_in(const std::string& identity) {
  Marks marks;
  std::istringstream lines(identity);
  for (std::string key; std::getline(lines, key, '=');) std::getline(lines, marks[key]);
  return marks;
}

}  // namespace

std::string identity_of(const Descriptor& directory) {
  struct statfs disk{};
  struct statx status{};
  if (::fstatfs(directory.get(), &disk) != 0 ||
      ::statx(directory.get(), "", AT_EMPTY_PATH, STATX_INO | STATX_BTIME, &status) != 0) {
    throw Error::from_errno(errno, "cannot read this disk");
  }
  const auto type = static_cast<std::uint32_t>(disk.f_type);
  Marks marks{{"type", fmt::format("{:x}", type)}};
  if (std::ranges::count(types_with_lasting_id, type) > 0) {
    marks["id"] = fmt::format("{}", fmt::join(disk.f_fsid.__val, ","));
  } else if (status.stx_dev_major != 0) {
    add_disk_marks(directory, type, makedev(status.stx_dev_major, status.stx_dev_minor), marks);
  }
  if (std::ranges::count(types_with_lasting_inodes, type) > 0) {
    marks["inode"] = std::to_string(status.stx_ino);
    if ((status.stx_mask & STATX_BTIME) != 0) {
      marks["born"] = fmt::format("{}.{:09}", status.stx_btime.tv_sec, status.stx_btime.tv_nsec);
    }
  }
  if (!marks.contains("inode") || type == NFS_SUPER_MAGIC) add_mount_marks(directory, marks);
  std::string identity;
  for (const auto& [key, value] : marks) identity += fmt::format("{}={}\n", key, value);
  return identity;
}

bool is_same_directory(const std::string& one, const std::string& other) {
  if (one == other) return true;
  const auto others = marks_in(other);
  return std::ranges::all_of(marks_in(one), [&](const auto& mark) {
    const auto found = others.find(mark.first);
    return found == others.end() || found->second == mark.second;
  });
}

bool is_mount_point(const fs::path& path) {
  if (!path.has_relative_path()) return true;
  // Unlike a comparison of device numbers, this also finds a bind mount.
  const Descriptor parent(::open(path.parent_path().c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC));
  open_how how{O_PATH | O_CLOEXEC, 0, RESOLVE_NO_XDEV};
  const Descriptor entered(static_cast<int>(
      ::syscall(SYS_openat2, parent.get(), path.filename().c_str(), &how, sizeof how)));
  if (entered || errno != ENOSYS) return !entered && errno == EXDEV;
  struct stat above{};
  struct stat status{};
  return ::stat(path.parent_path().c_str(), &above) == 0 && ::stat(path.c_str(), &status) == 0 &&
         status.st_dev != above.st_dev;
}

bool holds_nothing(const fs::path& directory) {
  std::error_code error;
  const fs::directory_iterator first(directory, error);
  return error ? error.value() == ENOENT : first == fs::directory_iterator();
}

}  // namespace ferry::detail
