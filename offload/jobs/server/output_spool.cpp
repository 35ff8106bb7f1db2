#include "offload/jobs/server/output_spool.hpp"

#include <endian.h>
#include <fcntl.h>

#include "fsapi/vfs/errors.hpp"
#include "persistence/base/file_io.hpp"
#include "persistence/base/result.hpp"

namespace ferry::detail {
namespace {

constexpr std::uint64_t header_bytes = 4096;
constexpr std::uint64_t least_hole_bytes = 1U << 20U;

}  // namespace

OutputSpool::OutputSpool(std::filesystem::path path)
    : path_(std::move(path)), file_(::open(path_.c_str(), O_RDWR | O_CLOEXEC)) {
  std::uint64_t stored = 0;
  if (!file_ || ::pread(file_.get(), &stored, sizeof stored, 0) != sizeof stored) return;
  begin_ = punched_until_ = le64toh(stored);
  flushed_end_ = std::max(size_of(file_), header_bytes + begin_) - header_bytes;
}

void OutputSpool::write_header() {
  const std::uint64_t stored = htole64(begin_);
  write_fully(file_, 0, {reinterpret_cast<const char*>(&stored), sizeof stored});
}

bool OutputSpool::flush() {
  if (unflushed_.empty()) return true;
  const auto written = as_result([&] {
    if (!file_)
      file_ = Descriptor(checked(::open(path_.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0600)));
    write_header();
    write_fully(file_, header_bytes + flushed_end_, unflushed_);
  });
  if (written) flushed_end_ += std::exchange(unflushed_, {}).size();
  return written.has_value();
}

void OutputSpool::drop_until(std::uint64_t offset) {
  begin_ = std::clamp(offset, begin_, end());
  if (begin_ > flushed_end_) {
    unflushed_.erase(0, begin_ - flushed_end_);
    flushed_end_ = begin_;
  }
  if (!file_ || begin_ < punched_until_ + least_hole_bytes) return;
  if (!as_result([&] { write_header(); })) return;
  ::fallocate(file_.get(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, header_bytes,
              static_cast<off_t>(punched_until_ = begin_));
}

std::string OutputSpool::read(std::uint64_t offset, std::size_t size) const {
  if (offset >= flushed_end_) return unflushed_.substr(offset - flushed_end_, size);
  std::string bytes(std::min<std::uint64_t>(size, flushed_end_ - offset), '\0');
  read_fully(file_, header_bytes + offset, bytes);
  return bytes;
}

}  // namespace ferry::detail
