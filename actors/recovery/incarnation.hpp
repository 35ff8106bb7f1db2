#pragma once

#include <atomic>
#include <functional>
#include <set>
#include <vector>

#include "actors/base/inputs.hpp"
#include "actors/protocol/effects.hpp"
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
  };

  explicit Incarnation(const Address& actor) : actor_(actor) {}

  [[nodiscard]] const Address& actor() const { return actor_; }
  [[nodiscard]] Epoch epoch() const { return epoch_; }
  void enter(Epoch epoch) { epoch_ = epoch; }

  /// Whether the task's writes can be rolled back.
  [[nodiscard]] bool is_recorded() const { return epoch_ > Epoch::first && !retired_; }
  /// Whether the actor has gone on without this instance, which must then change nothing.
  [[nodiscard]] bool is_over() const { return over_ && !retired_; }
  void end() { over_ = true; }
  /// The actor has stopped. Files that it gave away are no longer its own.
  void retire() { retired_ = true; }

  /// From then on the task runs in a pool without its home, and must not use the home's files.
  void cut_off() { is_cut_off_ = true; }
  [[nodiscard]] bool is_cut_off() const { return is_cut_off_; }
  void note_write() { has_written_.store(true, std::memory_order_relaxed); }
  void note_failure() { has_failed_ = true; }
  /// How the task has used its home's files since the last call. Nothing if it has not needed them.
  std::optional<HomeFileUse> take_home_file_use() {
    if (!has_written_ && !has_failed_) return std::nullopt;
    return HomeFileUse{has_written_.exchange(false), has_failed_.exchange(false)};
  }

  /// Called whenever the task may learn something from another actor: when a handler or a timer
  /// begins, and when the reply to one of its API calls arrives. `disk_version` is that of the
  /// task's home when it forwarded the message, or 0.
  void note_input(std::uint64_t disk_version = 0) FERRY_EXCLUDES(inputs_mutex_);
  [[nodiscard]] Inputs inputs() const FERRY_EXCLUDES(inputs_mutex_);

  /// Runs `wait` once, on the task's thread with no lock held, before the task's next output: the
  /// end of its turn, a message that it sends through the API, its packing or its stop. `wait` must
  /// not throw. It is dropped without running if the incarnation is over or retired.
  void before_output(std::function<void()> wait) FERRY_EXCLUDES(waits_mutex_);
  [[nodiscard]] bool has_output_waits() const { return has_output_waits_; }
  /// Runs what before_output() has registered. Only the task's thread calls it.
  void run_output_waits() FERRY_EXCLUDES(waits_mutex_);

  void add(Writer* writer) FERRY_EXCLUDES(writers_mutex_);
  /// Flushes the writer first, as the task's next checkpoint will not wait for it.
  void remove(Writer* writer) FERRY_EXCLUDES(writers_mutex_);
  /// Runs the output waits and flushes every writer. Only the task's thread calls it.
  void bring_writes_home() FERRY_EXCLUDES(writers_mutex_, waits_mutex_);

  void count_read(std::uint64_t bytes) { bytes_read_.fetch_add(bytes, std::memory_order_relaxed); }
  void count_written(std::uint64_t bytes) {
    bytes_written_.fetch_add(bytes, std::memory_order_relaxed);
  }
  void take_traffic(Usage& usage) {
    usage.bytes_read += bytes_read_.exchange(0);
    usage.bytes_written += bytes_written_.exchange(0);
  }

 private:
  Address actor_;
  std::atomic<Epoch> epoch_ = Epoch::first;
  std::atomic<bool> over_ = false;
  std::atomic<bool> retired_ = false;
  std::atomic<bool> is_cut_off_ = false;
  std::atomic<bool> has_written_ = false;
  std::atomic<bool> has_failed_ = false;
  std::atomic<std::uint64_t> bytes_read_ = 0;
  std::atomic<std::uint64_t> bytes_written_ = 0;
  mutable Mutex inputs_mutex_;
  /// The task's state, which it has brought from elsewhere, counts as the first input.
  Inputs inputs_ FERRY_GUARDED_BY(inputs_mutex_) = Inputs::all_until(Clock::now());
  std::atomic<bool> has_output_waits_ = false;
  Mutex waits_mutex_;
  std::vector<std::function<void()>> output_waits_ FERRY_GUARDED_BY(waits_mutex_);
  Mutex writers_mutex_;  ///< Held while writers flush, so that none is destroyed meanwhile.
  std::set<Writer*> writers_ FERRY_GUARDED_BY(writers_mutex_);
};

}  // namespace ferry::detail
