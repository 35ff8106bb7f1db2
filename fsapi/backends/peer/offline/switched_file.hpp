#pragma once

#include "fsapi/backends/peer/offline/home_switch.hpp"

namespace ferry::detail {

/// An open file that goes on when its HomeSwitch changes over. It has a handle on each side.
class SwitchedFile final : public FileHandle {
 public:
  struct Owner {
    HomeSwitch& home;
    PeerFileSystem& peer;
    OfflineLog& log;
    bool is_for_job;
    std::function<void(SwitchedFile&)> on_close;  ///< Runs while the switch holds still.
  };

  /// `opened` is a handle of `view`, or if that is null, of the peer's file system.
  SwitchedFile(const Owner& owner, Ino ino, int flags, std::unique_ptr<FileHandle> opened,
               const OfflineView* view);
  SwitchedFile(const SwitchedFile&) = delete;
  SwitchedFile& operator=(const SwitchedFile&) = delete;
  ~SwitchedFile() override;

  // As in HomeSwitch::Listener. None of them throws.
  void went_offline(const std::shared_ptr<OfflineView>& view);
  void leaving(const std::shared_ptr<OfflineView>& view);
  void went_online();
  /// The view in which this file has stayed because it has no name, or null.
  [[nodiscard]] const std::shared_ptr<OfflineView>& orphanage() const { return kept_view_; }

  [[nodiscard]] Ino ino() const override { return ino_; }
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

 private:
  template <class Step>
  auto with_handle(const Step& step);
  /// Reads from the offline cache while online, if that has the very same file.
  std::optional<std::size_t> read_prefetched(std::uint64_t offset, std::span<std::byte> buffer);
  void note_lock(const FileLock& lock);
  /// Takes the locks on the handle that is now in use, or notes that they are lost.
  void move_locks(FileHandle* to);
  void report_lost_locks();

  const Owner& owner_;
  const Ino ino_;
  const int access_mode_;
  // The switch guards these: they change only while no operation runs.
  std::shared_ptr<OfflineView> kept_view_;
  std::unique_ptr<FileHandle> online_;
  std::unique_ptr<FileHandle> offline_;
  std::optional<Error> failure_;  ///< Why the handle for the present side is null.

  std::atomic<bool> may_be_prefetched_;
  std::atomic<bool> has_lost_locks_ = false;
  Mutex mutex_;
  /// The calls that have led to the locks that are held, in order.
  std::vector<FileLock> locks_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
