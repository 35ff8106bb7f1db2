#pragma once

#include "fsapi/vfs/file_system.hpp"

namespace ferry::detail {

/// A session's use of another node's file through this node's cache of its directory, for as long
/// as that has the file's delegation. Any thread may call it.
class DelegatedUse {
 public:
  DelegatedUse(std::shared_ptr<FileSystem> file_system, std::unique_ptr<FileHandle> handle)
      : file_system_(std::move(file_system)), handle_(std::move(handle)) {}

  [[nodiscard]] FileHandle& handle() const { return *handle_; }
  [[nodiscard]] DelegatedFile& file() const { return *handle_->delegated(); }
  [[nodiscard]] struct stat status() const { return file_system_->status(handle_->ino()).status; }

  /// As DelegatedFile::write_back(), with a result that may outlast this object.
  [[nodiscard]] std::function<void()> write_back() const {
    return [file_system = file_system_, wait = file().write_back()] { wait(); };
  }
  /// As FileHandle::open_session(), likewise.
  [[nodiscard]] FileHandle::SessionFuture open_session(const SessionOptions& options) const {
    return [file_system = file_system_, wait = handle_->open_session(options)] { return wait(); };
  }

 private:
  std::shared_ptr<FileSystem> file_system_;
  std::unique_ptr<FileHandle> handle_;
};

}  // namespace ferry::detail
