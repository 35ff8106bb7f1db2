#pragma once

#include "fsapi/backends/peer/client_driver.hpp"

namespace ferry::detail {

/// An open file of a PeerFileSystem. Its destructor takes the client's lock.
class PeerFileHandle final : public FileHandle, private DelegatedFile {
 public:
  PeerFileHandle(ClientDriver& driver, delegations::OpenHandle handle)
      : driver_(driver), handle_(std::move(handle)) {}
  PeerFileHandle(const PeerFileHandle&) = delete;
  PeerFileHandle& operator=(const PeerFileHandle&) = delete;
  ~PeerFileHandle() override;

  [[nodiscard]] Ino ino() const override { return handle_.ino; }
  std::size_t read(std::uint64_t offset, std::span<std::byte> buffer) override;
  std::uint64_t write(std::optional<std::uint64_t> offset,
                      std::span<const std::byte> data) override;
  void allocate(int mode, Range range) override;
  std::uint64_t seek(std::uint64_t offset, bool to_hole) override;
  void flush(std::uint64_t lock_owner) override;
  void sync() override;
  bool try_lock(const FileLock& lock) override;
  FileLock test_lock(const FileLock& lock) override;
  SessionFuture open_session(const SessionOptions& options) override;
  DelegatedFile* delegated() override { return this; }

 private:
  [[nodiscard]] bool is_delegated(Mode mode) override;
  void set_author(const std::optional<Author>& author) override;
  std::uint64_t size() override;
  void resize(std::uint64_t size) override;
  [[nodiscard]] std::function<void()> write_back() override;
  ContentHash hash_at_home(Range range) override;
  void read_alone() override;
  void will_resemble(Ino basis) override;
  void resembles(std::shared_ptr<FileHandle> basis, std::uint64_t size) override;

  /// Ends all locks of the kind and the owner in `unlock`. It asks the home only if there may be
  /// any.
  void end_locks(const FileLock& unlock);

  ClientDriver& driver_;
  bool has_bases_ = false;
  delegations::OpenHandle handle_;  ///< Only a ClientLock's holder may use what changes in it.
};

}  // namespace ferry::detail
