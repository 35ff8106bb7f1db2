#pragma once

#include <filesystem>
#include <string>

#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

/// The part of one output stream that is kept, by its offsets in the whole stream. The newest bytes
/// are in memory until flush(), so a stream that is read as fast as it is written needs no disk.
/// One thread uses it at a time.
class OutputSpool {
 public:
  /// Goes on with the file at `path`, if there is one.
  explicit OutputSpool(std::filesystem::path path);

  [[nodiscard]] std::uint64_t begin() const { return begin_; }
  [[nodiscard]] std::uint64_t end() const { return flushed_end_ + unflushed_.size(); }
  [[nodiscard]] std::size_t unflushed_bytes() const { return unflushed_.size(); }

  void append(std::string_view bytes) { unflushed_ += bytes; }
  /// Returns false if the disk does not take the bytes, which then stay in memory.
  bool flush();
  void drop_until(std::uint64_t offset);
  /// At most `size` bytes from `offset`, which is from begin() and before end(). Failures throw.
  [[nodiscard]] std::string read(std::uint64_t offset, std::size_t size) const;

 private:
  /// The file starts with a header that has `begin_`, and has a hole for what was dropped.
  void write_header();

  std::filesystem::path path_;
  Descriptor file_;
  std::uint64_t begin_ = 0;
  std::uint64_t punched_until_ = 0;
  std::uint64_t flushed_end_ = 0;
  std::string unflushed_;
};

}  // namespace ferry::detail
