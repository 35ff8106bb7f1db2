#include "persistence/base/file_io.hpp"

#include <fcntl.h>
#include <sys/stat.h>

#include <cerrno>
#include <cstdio>
#include <cstdlib>

#include "ferry/error.hpp"

namespace ferry::detail {

void read_fully(const Descriptor& file, std::uint64_t offset, std::span<char> buffer) {
  for (std::size_t done = 0; done < buffer.size();) {
    const auto count = ::pread(file.get(), buffer.data() + done, buffer.size() - done,
                               static_cast<off_t>(offset + done));
    if (count < 0 && errno == EINTR) continue;
    if (count <= 0) throw Error::from_errno(count == 0 ? EIO : errno, "cannot read this disk");
    done += static_cast<std::size_t>(count);
  }
}

void write_fully(const Descriptor& file, std::uint64_t offset, std::string_view bytes) {
  for (std::size_t done = 0; done < bytes.size();) {
    const auto count = ::pwrite(file.get(), bytes.data() + done, bytes.size() - done,
                                static_cast<off_t>(offset + done));
    if (count < 0 && errno == EINTR) continue;
    if (count < 0) throw Error::from_errno(errno, "cannot write to this disk");
    done += static_cast<std::size_t>(count);
  }
}

std::uint64_t size_of(const Descriptor& file) {
  const auto end = ::lseek(file.get(), 0, SEEK_END);
  if (end < 0) throw Error::from_errno(errno, "cannot read this disk");
  return static_cast<std::uint64_t>(end);
}

void sync_directory(const std::filesystem::path& path) {
  const Descriptor directory(::open(path.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (!directory || (::fsync(directory.get()) != 0 && errno != EINVAL)) {
    throw Error::from_errno(errno, "cannot sync " + path.string());
  }
}

std::string read_whole_file(const std::filesystem::path& path) {
  const Descriptor file(::open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  if (!file) throw Error::from_errno(errno, "cannot read " + path.string());
  std::string bytes(size_of(file), '\0');
  read_fully(file, 0, bytes);
  return bytes;
}

void replace_file(const std::filesystem::path& path, std::string_view bytes, bool is_durable) {
  const auto part = path.string() + ".part";
  const Descriptor file(::open(part.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600));
  if (file) write_fully(file, 0, bytes);
  if (!file || (is_durable && ::fsync(file.get()) != 0) ||
      ::rename(part.c_str(), path.c_str()) != 0)
    throw Error::from_errno(errno, "cannot write to this disk");
  if (is_durable) sync_directory(path.parent_path());
}

bool rename_without_replacing(const std::filesystem::path& from, const std::filesystem::path& to) {
  if (::renameat2(AT_FDCWD, from.c_str(), AT_FDCWD, to.c_str(), RENAME_NOREPLACE) == 0) return true;
  // NFS and many FUSE file systems lack the flag. There, what appears between the look and the
  // rename is replaced, if it is a file in the way of a file, or an empty directory.
  if (errno != EINVAL && errno != ENOSYS) return false;
  struct stat status{};
  if (::lstat(to.c_str(), &status) == 0)
    errno = EEXIST;
  else if (errno == ENOENT && ::rename(from.c_str(), to.c_str()) == 0)
    return true;
  if (errno == ENOTEMPTY) errno = EEXIST;
  return false;
}

Descriptor scratch_file(const std::filesystem::path& directory) {
  std::string name = directory / "scratch-XXXXXX";
  Descriptor file(::mkostemp(name.data(), O_CLOEXEC));
  if (!file) throw Error::from_errno(errno, "cannot make a file in " + directory.string());
  ::unlink(name.c_str());
  return file;
}

}  // namespace ferry::detail
