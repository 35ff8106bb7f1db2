#include "persistence/system/file_io.hpp"

#include <fcntl.h>

#include <cerrno>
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

Descriptor scratch_file(const std::filesystem::path& directory) {
  std::string name = directory / "scratch-XXXXXX";
  Descriptor file(::mkostemp(name.data(), O_CLOEXEC));
  if (!file) throw Error::from_errno(errno, "cannot make a file in " + directory.string());
  ::unlink(name.c_str());
  return file;
}

}  // namespace ferry::detail
