#pragma once

#include <sys/stat.h>

#include <span>

#include "fsapi/disk/file_location.hpp"

namespace ferry::detail {

/// The bytes of a file of this node that has no descriptor. Any thread may call it. Failures throw.
class Body {
 public:
  virtual ~Body() = default;

  /// Its device and inode number tell it from any other file.
  virtual struct stat status() = 0;
  virtual std::uint64_t size() = 0;
  virtual std::size_t read(std::uint64_t offset, std::span<std::byte> buffer) = 0;
  virtual void write(std::uint64_t offset, std::span<const std::byte> data) = 0;
  virtual void resize(std::uint64_t size) = 0;
  /// For a program's fsync.
  virtual void sync() = 0;
  /// For a task's checkpoint, which must not outlive the writes before it.
  virtual void make_durable() = 0;
  virtual std::optional<FileLocation> location() = 0;
  /// The directory of this disk that it belongs to.
  [[nodiscard]] virtual std::filesystem::path directory() const = 0;
};

}  // namespace ferry::detail
