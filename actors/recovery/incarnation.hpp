#pragma once

#include <atomic>
#include <mutex>
#include <set>

#include "actors/protocol/effects.hpp"

namespace ferry::detail {

/// One instance of an actor, as the files that it uses see it. Any thread may call it.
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

  /// Whether its writes can be rolled back.
  [[nodiscard]] bool is_recorded() const { return epoch_ > Epoch::first && !retired_; }
  /// Whether the actor has gone on without this instance, which must then change nothing.
  [[nodiscard]] bool is_over() const { return over_ && !retired_; }
  void end() { over_ = true; }
  /// The actor has stopped. Files that it gave away are no longer its own.
  void retire() { retired_ = true; }

  /// From then on it runs in a pool without its home, and must not use that node's files.
  void cut_off() { is_cut_off_ = true; }
  [[nodiscard]] bool is_cut_off() const { return is_cut_off_; }
  void note_write() { has_written_.store(true, std::memory_order_relaxed); }
  void note_failure() { has_failed_ = true; }
  /// Since the last time. Nothing if it has not relied on its home.
  std::optional<Reliance> take_reliance() {
    if (!has_written_ && !has_failed_) return std::nullopt;
    return Reliance{has_written_.exchange(false), has_failed_.exchange(false)};
  }

  void add(Writer* writer) {
    const std::lock_guard lock(mutex_);
    writers_.insert(writer);
  }
  /// Its writes go home first, as the task's next checkpoint will not wait for them.
  void remove(Writer* writer) {
    const std::lock_guard lock(mutex_);
    if (!is_over()) {
      writer->begin_flush();
      writer->end_flush();
    }
    writers_.erase(writer);
  }
  void bring_writes_home() {
    const std::lock_guard lock(mutex_);
    for (auto* writer : writers_) writer->begin_flush();
    for (auto* writer : writers_) writer->end_flush();
  }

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
  std::mutex mutex_;
  std::set<Writer*> writers_;
};

}  // namespace ferry::detail
