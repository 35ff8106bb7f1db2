#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <mutex>
#include <set>
#include <vector>

#include "actors/base/inputs.hpp"
#include "actors/protocol/effects.hpp"
#include "actors/recovery/run_point.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// One fenced run of an actor, as the file layer sees it. Any thread may call it.
class Incarnation {
 public:
  /// Something that has written for the task, and whose writes may not be at their home yet.
  class Writer {
   public:
    virtual ~Writer() = default;
    /// In two steps, so that many writers share one round trip. Neither may throw.
    virtual void begin_flush() = 0;
    virtual void end_flush() = 0;
    /// Has the task's Blocks keep the file, and if `fetches`, get its bytes. It must not throw.
    virtual void keep_blocks(bool /*fetches*/) {}
  };

  /// The bytes of its home's files that a task has with it, if it was spawned as detached.
  class Blocks {
   public:
    virtual ~Blocks() = default;
    /// Drops the unchanged files that no Writer has kept since the last call.
    virtual SavedBlocks save() = 0;
    /// The home has made the last Snapshot its checkpoint.
    virtual void committed() = 0;
    /// Whether the home has anything to check or write if it adopts the task.
    [[nodiscard]] virtual bool is_dirty() const = 0;
  };

  explicit Incarnation(const Address& actor) : actor_(actor) {}

  [[nodiscard]] const Address& actor() const { return actor_; }
  [[nodiscard]] Epoch epoch() const { return epoch_; }
  void enter(Epoch epoch) { epoch_ = epoch; }

  /// The run begins from a Snapshot of that generation.
  void begin_from(std::uint32_t generation) { generation_ = first_generation_ = generation; }
  /// Returns the generation of the Snapshot that is being taken.
  std::uint32_t next_generation() { return ++generation_; }
  RunPoint run_point();

  /// Whether the task's writes can be rolled back.
  [[nodiscard]] bool is_recorded() const { return epoch_ > Epoch::first && !retired_; }
  /// Whether the actor has gone on without this instance, which must then change nothing.
  [[nodiscard]] bool is_over() const { return over_ && !retired_; }
  /// What becomes of the writes so far when an instance ends.
  enum class Writes : bool { abandoned, flushed };
  void end(Writes writes = Writes::abandoned) {
    abandons_writes_ = writes == Writes::abandoned;
    over_ = true;
  }
  /// After end(): flushes the writes, or drops the waits for them. Only the task's thread calls it.
  void finish_writes() { abandons_writes_ ? run_output_waits() : bring_writes_home(); }
  /// The actor has stopped. Files that it gave away are no longer its own.
  void retire() { retired_ = true; }

  /// From then on the task runs without its home, and has only its Blocks of the home's files.
  void cut_off() { is_cut_off_ = true; }
  [[nodiscard]] bool is_cut_off() const { return is_cut_off_; }
  void note_write() { has_written_.store(true, std::memory_order_relaxed); }
  void note_failure() { has_failed_ = true; }
  [[nodiscard]] bool has_failed() const { return has_failed_; }
  /// Undoes note_failure(), for a failure that the task has not seen. Returns whether there was
  /// one.
  bool forget_failure() { return has_failed_.exchange(false); }
  /// The task cuts itself off, as its home is unreachable.
  void lose_home() { is_cut_off_ = has_lost_home_ = true; }
  /// How the task has used its home's files since the last call. Nothing if it has not needed them.
  std::optional<HomeFileUse> take_home_file_use() {
    if (!has_written_ && !has_failed_ && !has_lost_home_) return std::nullopt;
    return HomeFileUse{has_written_.exchange(false), has_failed_.exchange(false),
                       has_lost_home_.exchange(false)};
  }

  /// Called whenever the task may learn something from another actor: when a handler or a timer
  /// begins, and when the reply to one of its API calls arrives. `disk_version` is that of the
  /// task's home when it forwarded the message, or 0.
  void note_input(std::uint64_t disk_version = 0);
  [[nodiscard]] Inputs inputs() const;

  /// Runs `wait` once, before the task's next output: the end of its turn, a message that it sends
  /// through the API, its packing or its stop. `wait` must not throw. It is dropped without running
  /// if the writes are abandoned, or the actor has stopped. Only the task's thread calls this, with
  /// no lock held: once limits::output_waits have gathered, it runs them.
  void before_output(std::function<void()> wait);
  [[nodiscard]] bool has_output_waits() const { return has_output_waits_; }
  /// Runs what before_output() has registered. Only the task's thread calls it.
  void run_output_waits();

  /// Makes the running turn end with `error`, unless it fails otherwise or has been failed before.
  /// Only the task's thread calls these two.
  void fail_turn(const Error& error);
  std::optional<Error> take_turn_failure();

  void add(Writer* writer);
  /// Flushes the writer first, as the task's next checkpoint will not wait for it.
  void remove(Writer* writer);
  /// Runs the output waits and flushes every writer. Only the task's thread calls it.
  void bring_writes_home();

  /// Before the task's state is restored.
  void set_blocks(std::unique_ptr<Blocks> blocks) { file_work().blocks = std::move(blocks); }
  /// Null for most tasks.
  [[nodiscard]] Blocks* blocks() const {
    return has_file_work_ ? file_work_->blocks.get() : nullptr;
  }
  /// Calls Writer::keep_blocks() of each writer. Only the task's thread calls it.
  void keep_blocks(bool fetches);

  void count_read(std::uint64_t bytes) { bytes_read_.fetch_add(bytes, std::memory_order_relaxed); }
  void count_written(std::uint64_t bytes) {
    bytes_written_.fetch_add(bytes, std::memory_order_relaxed);
  }
  void take_traffic(Usage& usage) {
    usage.bytes_read += bytes_read_.exchange(0);
    usage.bytes_written += bytes_written_.exchange(0);
  }

 private:
  /// Made at a task's first use of a file, so that idle actors stay small.
  struct FileWork {
    std::uint64_t run = 0;  ///< As in RunPoint.
    Mutex waits_mutex;
    std::vector<std::function<void()>> output_waits FERRY_GUARDED_BY(waits_mutex);
    std::optional<Error> turn_failure;
    std::unique_ptr<Blocks> blocks;
    Mutex writers_mutex;  ///< Held while writers flush, so that none is destroyed meanwhile.
    std::set<Writer*> writers FERRY_GUARDED_BY(writers_mutex);
  };

  FileWork& file_work();

  Address actor_;
  std::atomic<Epoch> epoch_ = Epoch::first;
  std::atomic<std::uint32_t> first_generation_ = 0;
  std::atomic<std::uint32_t> generation_ = 0;
  std::atomic<bool> over_ = false;
  std::atomic<bool> abandons_writes_ = false;
  std::atomic<bool> retired_ = false;
  std::atomic<bool> is_cut_off_ = false;
  std::atomic<bool> has_written_ = false;
  std::atomic<bool> has_failed_ = false;
  std::atomic<bool> has_lost_home_ = false;
  std::atomic<bool> has_output_waits_ = false;
  std::atomic<bool> has_file_work_ = false;
  std::once_flag file_work_made_;
  std::atomic<std::uint64_t> bytes_read_ = 0;
  std::atomic<std::uint64_t> bytes_written_ = 0;
  // As in Inputs. The task's state, which it has brought from elsewhere, counts as the first input.
  std::atomic<Time> latest_input_ = Clock::now();
  std::atomic<Time> latest_unversioned_input_ = latest_input_.load();
  std::atomic<std::uint64_t> disk_version_ = 0;
  std::unique_ptr<FileWork> file_work_;  ///< Set once, by file_work().
};

}  // namespace ferry::detail
