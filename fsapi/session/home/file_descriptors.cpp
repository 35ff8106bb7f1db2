#include "fsapi/session/home/file_descriptors.hpp"

#include <fcntl.h>

namespace ferry::detail {

FileDescriptors::Use::Use(FileDescriptors& descriptors) : descriptors_(descriptors) {
  ++descriptors_.uses_;
  if (!descriptors_.is_parked_) return;
  const MutexLock lock(descriptors_.mutex_);
  opened = descriptors_.reopen();
}

FileDescriptors::Use::~Use() {
  if (--descriptors_.uses_ > 0 || !descriptors_.is_parked_) return;
  const MutexLock lock(descriptors_.mutex_);
  descriptors_.close_if_unused();
}

void FileDescriptors::offer(Descriptor descriptor, int access_mode) {
  const Use use(*this);
  const Watcher::OwnChange closing(watch_, Watcher::OwnChange::close);
  const MutexLock lock(mutex_);
  const bool first_reader = access_mode != O_WRONLY && reader_ < 0;
  const bool first_writer = access_mode != O_RDONLY && writer_ < 0;
  can_read_ |= first_reader;
  if (first_writer) can_write_ = true;
  if (first_reader) reader_ = descriptor.get();
  if (first_writer) writer_ = descriptor.get();
  auto kept_or_closed = std::move(descriptor);
  if (first_reader || first_writer) open_.push_back(std::move(kept_or_closed));
}

bool FileDescriptors::park(const FileLocation& location, const std::filesystem::path& kept) {
  const MutexLock lock(mutex_);
  if (const Watcher::OwnChange closing(watch_, Watcher::OwnChange::close);
      !location.open(access_mode(), kept)) {
    return false;
  }
  location_ = location;
  kept_ = kept;
  is_parked_ = true;
  close_if_unused();
  return true;
}

bool FileDescriptors::unpark() {
  if (!is_parked_) return false;
  const MutexLock lock(mutex_);
  return reopen() && is_parked_.exchange(false);
}

std::optional<FileLocation> FileDescriptors::parked_at() const {
  const MutexLock lock(mutex_);
  return is_parked_ ? std::optional(location_) : std::nullopt;
}

int FileDescriptors::access_mode() const {
  if (!can_write_) return O_RDONLY;
  return can_read_ ? O_RDWR : O_WRONLY;
}

Result<> FileDescriptors::reopen() {
  if (!open_.empty()) return {};
  auto opened = location_.open(access_mode(), kept_);
  // The file has been made read-only while it was parked.
  if (!opened && opened.error().os_error() == EACCES && can_read_ && can_write_) {
    opened = location_.open(O_RDONLY, kept_);
    if (opened) can_write_ = false;
  }
  if (!opened) return tl::unexpected(opened.error());
  if (can_read_) reader_ = opened->get();
  if (can_write_) writer_ = opened->get();
  open_.push_back(std::move(*opened));
  return {};
}

void FileDescriptors::close_if_unused() {
  if (uses_ > 0 || !is_parked_) return;
  const Watcher::OwnChange closing(watch_, Watcher::OwnChange::close);
  reader_ = writer_ = -1;
  open_.clear();
}

}  // namespace ferry::detail
