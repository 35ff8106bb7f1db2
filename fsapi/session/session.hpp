#pragma once

#include <atomic>

#include "fsapi/session/delegated_use.hpp"
#include "fsapi/session/leased_use.hpp"
#include "fsapi/session/session_task.hpp"
#include "fsapi/vfs/local_path.hpp"

namespace ferry::detail {

class Backing;
class DetachedUse;
class DiskFile;

/// The state of one open File: its mode and offset. It belongs to one holder, which calls it
/// directly, and it moves inside that holder's image: so a task and all its offsets are always in
/// one place and in one checkpoint. Any thread may call it. Failures throw.
///
/// A file that was opened through another node's directory starts under its delegation. The session
/// changes to range leases for good when that is recalled, or when it is moved, locked or given a
/// policy or a relaxation.
class Session final : private Incarnation::Writer {
 public:
  /// When a step waits for the file's home.
  enum class Wait : bool {
    now,
    /// If a recorded task takes the step, only before that task's next output.
    before_output,
  };

  /// A session under range leases.
  Session(Runtime& runtime, const SessionImage& image);
  /// A session on the file that `handle` has open. With Wait::before_output, the caller must be a
  /// recorded task whose home is the file's.
  static std::unique_ptr<Session> open(Runtime& runtime, std::shared_ptr<FileSystem> file_system,
                                       std::unique_ptr<FileHandle> handle, SessionOptions options,
                                       Wait wait);
  Session(const Session&) = delete;
  Session& operator=(const Session&) = delete;
  ~Session() override;

  [[nodiscard]] Runtime& runtime() const { return *runtime_; }
  [[nodiscard]] const std::string& name() const { return name_; }

  /// The session as it began. It waits for the file's home, if that has not granted it yet.
  const SessionImage& granted();
  /// For a message it is a new session like this one, and otherwise this very one.
  SessionImage image(Packing::Purpose purpose);

  std::size_t read(std::span<std::byte> buffer);
  void write(std::span<const std::byte> data);
  std::size_t read_at(std::uint64_t offset, std::span<std::byte> buffer);
  void write_at(std::uint64_t offset, std::span<const std::byte> data);
  /// Where the data went. If it took several pieces, others' appends may lie between them.
  Range append(std::span<const std::byte> data);

  std::uint64_t seek(std::int64_t distance, Seek from);
  [[nodiscard]] std::uint64_t offset() const { return actor_.offset(); }
  std::uint64_t size();
  void truncate(std::uint64_t size);
  Attributes attributes();
  /// Asks the file's home, once that has all writes.
  FileReport report();
  void sync();
  void close() { close(Wait::now); }
  /// Closes the session for ~File. It may put off the wait for the home. A failure is logged, and
  /// also fails the turn of an offloaded task whose home is the file's.
  void drop();

  /// Takes, changes or ends a lock. Returns false if another open of the file is in the way.
  bool try_lock(const FileLock& lock);

  void set_policy(RangePolicy policy);
  void set_relaxation(std::chrono::milliseconds relaxation);
  /// Null if the session's grant has ended.
  std::shared_ptr<BlockManager> blocks() { return leased_.blocks(granted()); }

  /// A request to move the session then moves `task`.
  void belong_to(const Address& task) { actor_.belong_to(task); }

  [[nodiscard]] LazyLocalPath& local_path() { return local_path_; }

  /// Whether the session has been packed for a move and not used since.
  [[nodiscard]] bool has_left() const { return has_left_; }

 private:
  /// `known` has all but what only the home can say, which `grant` then gives.
  Session(Runtime& runtime, const SessionImage& known, FileHandle::SessionFuture grant,
          std::shared_ptr<DelegatedUse> delegated);
  void await_grant_before_output(FileHandle::SessionFuture grant);

  // One piece of a read or a write, in either tier.
  std::size_t read_piece(std::uint64_t offset, std::span<std::byte> buffer);
  std::uint64_t write_piece(std::optional<std::uint64_t> offset, std::span<const std::byte> data,
                            const char* verb);

  // These ask the file's home, or this node's cache of it, and never a detached task's copy.
  std::size_t read_at_home(std::uint64_t offset, std::span<std::byte> buffer);
  std::uint64_t write_at_home(std::optional<std::uint64_t> offset, std::span<const std::byte> data,
                              const char* verb);
  std::uint64_t size_at_home();
  /// Nothing unless the session's task was spawned as detached, and the file is of its home.
  std::optional<DetachedUse> detached_use();
  void keep_blocks(bool fetches) override;

  /// Null unless the session is under a delegation that covers `mode`. If the delegation has gone,
  /// the session changes to range leases.
  std::shared_ptr<DelegatedUse> delegation_for(Mode mode, const char* verb);
  std::shared_ptr<DelegatedUse> current_delegation();
  void leave_delegation();
  /// Runs an operation under range leases.
  std::uint64_t perform(Operation& operation, const char* verb);
  FileReport command(Action action, const char* verb, std::uint64_t number = 0);

  /// Null unless this node reads the file from its store, in place of its home.
  Session* direct();
  [[nodiscard]] Backing* backing();

  struct User {
    std::shared_ptr<Incarnation> task;  ///< Null if no task has used the session.
    std::optional<Author> author;       ///< Set if the task's changes can be undone.
  };
  /// Starts any use of the session.
  User begin_use(Mode mode, const char* verb);
  void begin_flush() override;
  void end_flush() override;
  void close(Wait wait);
  void store_writes(Wait wait);
  /// The task whose turn must fail if the dropped file turns out not to be stored. Null unless an
  /// offloaded handler is using a file of its own home, and the session has thrown it nothing yet.
  Incarnation* task_to_fail();

  void check_mode(int forbidden_mode, const char* verb) const;
  void check_range(std::uint64_t offset, std::uint64_t size, const char* verb) const;
  /// Throws the latest of `errors`, unless the session has thrown it before.
  void throw_new(const WritebackErrors& errors, const char* verb);
  /// Runs a step under the delegation, and names the file and `verb` in what it throws.
  template <class Step>
  auto attempt(const char* verb, const Step& step);
  [[nodiscard]] Error failure(const char* verb, const Error& cause) const;

  std::shared_ptr<Runtime> runtime_;
  OpenFiles& open_files_;
  const std::string name_;
  const int access_mode_;
  const bool appends_;
  const NodeId home_;  ///< The file's.
  SessionActor actor_;
  SessionTask task_{*this, actor_};

  Mutex grant_mutex_;
  /// Null once `granted_` has been set from it, after which that never changes.
  FileHandle::SessionFuture grant_ FERRY_GUARDED_BY(grant_mutex_);
  std::atomic<bool> is_granted_ = false;
  SessionImage granted_;

  std::unique_ptr<DiskFile> mirror_;
  std::once_flag direct_opened_;
  std::unique_ptr<Session> direct_;
  std::atomic<bool> has_direct_failed_ = false;

  Mutex offset_mutex_;  ///< Held for all of an operation that uses the offset.
  std::atomic<std::uint64_t> errors_seen_;
  std::atomic<Duration> relaxation_;
  std::atomic<bool> has_written_;
  std::atomic<bool> has_locked_;
  std::atomic<bool> has_left_ = false;
  /// Whether any call has thrown. The wait for the grant shares it, and may outlast the session.
  const std::shared_ptr<std::atomic<bool>> has_thrown_ = std::make_shared<std::atomic<bool>>(false);
  // A write under the delegation has failed, and the caller has heard of that, or else has not.
  std::atomic<bool> has_thrown_loss_ = false;
  std::atomic<bool> has_unthrown_loss_ = false;

  std::atomic<bool> unflushed_ = false;  ///< The task's next checkpoint must bring writes home.
  /// Passes from begin_flush() to end_flush(), which the task's Incarnation calls in turn.
  std::function<void()> await_flush_;

  std::atomic<bool> is_delegated_;  ///< Spares a session under range leases the lock.
  Mutex delegated_mutex_;
  std::shared_ptr<DelegatedUse> delegated_ FERRY_GUARDED_BY(delegated_mutex_);
  LeasedUse leased_{open_files_};
  LazyLocalPath local_path_;
};

}  // namespace ferry::detail
