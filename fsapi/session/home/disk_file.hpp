#pragma once

#include <sys/stat.h>

#include <atomic>
#include <filesystem>

#include "fsapi/disk/file_location.hpp"
#include "fsapi/disk/incomplete_files.hpp"
#include "fsapi/disk/watcher.hpp"
#include "fsapi/session/attributes.hpp"
#include "fsapi/session/backing.hpp"
#include "fsapi/session/body.hpp"
#include "fsapi/session/home/file_descriptors.hpp"
#include "fsapi/undo/undo_log.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

struct HomeFile;

/// A file on its home. Any thread may call it. Its errors give only the cause.
class DiskFile final : public Undoable {
 public:
  /// Keeps `descriptor` if it is the first that can read, or the first that can write.
  void offer(Descriptor descriptor, int access_mode);

  /// A new descriptor of the file. It must have no `body`.
  Result<Descriptor> duplicate_descriptor();

  /// Negative if the file has none open. Parking may close it at any moment.
  [[nodiscard]] int any_descriptor() const { return descriptors_.any(); }

  /// Flushes the file, and from then on closes its descriptors between uses, unless it could not be
  /// found again. See FileDescriptors.
  bool park(const std::filesystem::path& kept);
  /// Returns whether it was parked, and now stays open.
  bool unpark() { return descriptors_.unpark(); }
  [[nodiscard]] bool is_parked() const { return descriptors_.is_parked(); }
  /// Whether it was removed or moved away while it was parked. Its inode may be another file's now.
  [[nodiscard]] bool is_gone() const;

  [[nodiscard]] std::uint64_t size() const override;
  Result<std::size_t> read(std::uint64_t offset, std::span<std::byte> buffer) override;
  Result<> write(std::uint64_t offset, std::span<const std::byte> data) override;
  Result<std::uint64_t> write_as(const std::optional<Author>& author, std::uint64_t offset,
                                 std::span<const std::byte> data, bool appends) override;
  /// As UndoLog::begin_appends(), if the file is empty.
  bool begin_appends(const Author& author);

  Result<> resize(std::uint64_t size) override;
  Result<> flush() override;
  std::string identity() override;
  bool is_blank(Range range) override;
  [[nodiscard]] bool is_older_than_boot() const override;

  /// For a checkpoint or a journal, which may need the file even after it has lost its name.
  std::optional<FileLocation> remember();
  [[nodiscard]] bool is_remembered() const { return remembered_; }
  /// A pointer that keeps the file open. Null if the file is closing.
  UndoLog::FilePtr held();

  // For other nodes.
  /// As in FileHandle.
  std::optional<ContentVersion> content_version();
  /// Adds the size and the fetched bytes to `grant`.
  void load(Grant& grant);
  Result<> store(const std::vector<Extent>& extents, const std::optional<Author>& author);
  // These count bytes that have crossed a link by another way, for File::traffic().
  void count_sent(const RangeSet& ranges);
  void count_received(const RangeSet& ranges);

  /// Does what the action needs of the disk.
  Result<FileReport> perform(Action action, std::uint64_t number,
                             const std::optional<Author>& author);

  /// From now on `on_change` is called, on any thread, when something outside Ferry writes the
  /// file. Returns true, the first time only, if the caller must also call poll() from now on.
  bool watch(const std::shared_ptr<Watcher>& watcher, std::function<void()> on_change);
  /// While the result lasts, an event of that kind does not count as a change from outside Ferry.
  [[nodiscard]] Watcher::OwnChange own_change(Watcher::OwnChange::Kind kind) const {
    return {watch_, kind};
  }
  /// Whether the file may have changed since the last poll in a way that inotify does not report.
  [[nodiscard]] bool poll();
  /// No other call may be under way.
  void unwatch();
  /// Where the file is now, as far as the kernel knows.
  [[nodiscard]] std::filesystem::path path() const;

  /// Records a failure that the next write, sync or close of each open session must report.
  void add_writeback_error(const Error& error);
  /// Records such a failure for the bytes from another node that store() could not write.
  void note_unstored(const std::vector<Extent>& extents, const Error& cause);
  [[nodiscard]] WritebackErrors writeback_errors() const;

  // Set once, before any other call.
  std::weak_ptr<HomeFile> owner;
  std::shared_ptr<UndoLog> undo_log;
  std::shared_ptr<IncompleteFiles> incomplete_files;  ///< Null unless other nodes may write it.
  std::shared_ptr<Backing> backing;  ///< Null unless the file is a cache of another.
  std::shared_ptr<Body> body;        ///< In place of descriptors.

 private:
  Result<std::size_t> read_here(std::uint64_t offset, std::span<std::byte> buffer);
  enum class Asker : bool { program, checkpoint };
  Result<> sync_for(Asker asker);
  Result<> write_here(std::uint64_t offset, std::span<const std::byte> data);
  /// Null if the change cannot be recorded, as the file may not be read.
  UndoLog::FilePtr held_for(const std::optional<Author>& author);

  [[nodiscard]] std::string proc_path() const {
    return "/proc/self/fd/" + std::to_string(any_descriptor());
  }
  void count_blocks(const RangeSet& written);

  Mutex flush_mutex_;  ///< So that one flush does not count on another that is under way.
  mutable Mutex mutex_;
  WritebackErrors writeback_errors_ FERRY_GUARDED_BY(mutex_);
  /// What was written since the file was opened, to tell a transfer of it from a first read.
  RangeSet written_ FERRY_GUARDED_BY(mutex_);
  Mutex poll_mutex_;
  std::optional<Status> polled_ FERRY_GUARDED_BY(poll_mutex_);  ///< What the last poll saw.
  std::unique_ptr<Watcher::Watch> watch_owner_;
  std::atomic<Watcher::Watch*> watch_ = nullptr;
  mutable FileDescriptors descriptors_{watch_};
  std::atomic<bool> remembered_ = false;
  /// The file was gone when a task's writes were rolled back. Wherever it is, it still has those
  /// writes, so the replay's changes succeed and do nothing. After the checkpoint that ends the
  /// replay, changes fail.
  enum class MissedUndo : std::uint8_t { no, replaying, replayed };
  std::atomic<MissedUndo> missed_undo_ = MissedUndo::no;
  std::atomic<bool> unflushed_ = false;
  std::atomic<std::uint64_t> bytes_from_home_ = 0;
  std::atomic<std::uint64_t> bytes_to_home_ = 0;
  std::atomic<std::uint64_t> transfers_ = 0;
};

}  // namespace ferry::detail
