#pragma once

#include <atomic>

#include "actors/recovery/incarnation.hpp"
#include "fsapi/cache/read_ahead.hpp"
#include "fsapi/session/block_manager.hpp"
#include "fsapi/session/home/disk_file.hpp"

namespace ferry::detail {

/// All of a session, as it travels in its task's state or in a message.
struct SessionImage {
  RemoteRef grant;
  Address file;
  std::string name;
  int access_mode = O_RDONLY;
  bool appends = false;
  std::uint64_t offset = 0;
  std::uint64_t errors_seen = 0;
  bool has_written = false;
  std::uint64_t visible_bits = 0;  ///< Keeps its id in listings across moves.
  Duration relaxation{};
  /// If the file is in a tree that its home declares present on both sides: its path and size.
  std::string mirrored_path;
  std::uint64_t mirrored_size = 0;
  /// If it is read-only, and its home has it from a store.
  Later<StoreSource> source;
  FERRY_FIELDS(grant, file, name, access_mode, appends, offset, errors_seen, has_written,
               visible_bits, relaxation, mirrored_path, mirrored_size, source)
};

/// Throws unless it is within the limit.
void check_relaxation(std::optional<std::chrono::milliseconds> relaxation);

/// The Session actor: one open file's mode and offset. It belongs to one holder, which calls it
/// directly, and it moves inside that holder's image: so a task and all its offsets are always in
/// one place and in one checkpoint. Any thread may call it. Failures throw.
class Session final : private Incarnation::Writer {
 public:
  Session(Runtime& runtime, SessionImage image);
  Session(const Session&) = delete;
  Session& operator=(const Session&) = delete;
  ~Session() override;

  [[nodiscard]] Runtime& runtime() const { return *runtime_; }
  [[nodiscard]] const std::string& name() const { return image_.name; }

  /// For a message it is a new session like this one, and otherwise this very one.
  SessionImage image(Packing::Purpose purpose);

  std::size_t read(std::span<std::byte> buffer);
  void write(std::span<const std::byte> data);
  std::size_t read_at(std::uint64_t offset, std::span<std::byte> buffer);
  void write_at(std::uint64_t offset, std::span<const std::byte> data);
  /// Where the data went. If it took several pieces, others' appends may lie between them.
  Range append(std::span<const std::byte> data);

  std::uint64_t seek(std::int64_t distance, Seek from);
  [[nodiscard]] std::uint64_t offset() const { return shown_->offset; }
  std::uint64_t size();
  void truncate(std::uint64_t size);
  FileReport stat();
  void sync();
  void close();

  void set_scheme(Scheme scheme);
  void set_relaxation(std::chrono::milliseconds relaxation);
  /// Null if its grant has ended.
  std::shared_ptr<BlockManager> blocks();

  /// A request to move the session then moves `task`.
  void belong_to(const Address& task);

  /// Whether it has been packed for a move and not used since.
  [[nodiscard]] bool has_left() const { return has_left_; }

 private:
  /// What listings and the runtime see, perhaps a moment after the session has ended.
  struct Shown {
    std::atomic<std::uint64_t> offset = 0;
    std::mutex mutex;
    Address task;
  };

  /// Null unless this node reads the file from its store, in place of its home.
  Session* direct();
  [[nodiscard]] Backing* backing() const;
  std::shared_ptr<Incarnation> task();
  std::uint64_t perform(Operation& operation, const char* verb);
  void notice_task();
  void begin_flush() override;
  void end_flush() override;
  void check_mode(int forbidden_mode, const char* verb) const;
  void check_range(std::uint64_t offset, std::uint64_t size, const char* verb) const;
  void report(const WritebackErrors& writeback_errors, const char* verb);
  [[nodiscard]] Error failure(const char* verb, const Error& cause) const;

  std::shared_ptr<Runtime> runtime_;
  const SessionImage image_;  ///< As it arrived. What changes is below.
  std::unique_ptr<DiskFile> mirror_;
  std::once_flag direct_opened_;
  std::unique_ptr<Session> direct_;
  std::atomic<bool> has_direct_failed_ = false;
  std::shared_ptr<Shown> shown_ = std::make_shared<Shown>();
  std::mutex offset_mutex_;  ///< Held for all of an operation that uses the offset.
  std::atomic<std::uint64_t> errors_seen_;
  std::atomic<Duration> relaxation_;
  std::atomic<bool> has_written_;
  std::atomic<bool> has_left_ = false;
  std::atomic<const Incarnation*> last_user_ = nullptr;
  std::atomic<bool> unflushed_ = false;
  std::shared_ptr<BlockManager> flushing_;
  Operation flush_;
  std::mutex task_mutex_;  ///< Held while it changes hands.
  std::mutex mutex_;       ///< Guards the next three.
  std::shared_ptr<Incarnation>
      task_;  ///< The last to use it. Its other threads count as the task too.
  std::shared_ptr<BlockManager> blocks_;
  ReadAhead read_ahead_;
  Instance instance_;
};

}  // namespace ferry::detail
