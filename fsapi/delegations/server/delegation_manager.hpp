#pragma once

#include <condition_variable>
#include <mutex>

#include "fsapi/delegations/server/delegation_table.hpp"

namespace ferry::detail {

inline InodeKey key_of(const struct stat& status) { return {status.st_dev, status.st_ino}; }

/// The adapter around a node's DelegationTable. Any thread may call it.
class Gate {
 public:
  using Holder = DelegationTable::Holder;

  /// A turn for work on the disk itself. While it lasts, no cache contradicts the inodes that it
  /// has waited for. A thread has one at a time.
  class Pass {
   public:
    explicit Pass(Gate& gate);
    Pass(const Pass&) = delete;
    Pass& operator=(const Pass&) = delete;
    ~Pass();

    void wait_for(const DelegationTable::Needs& needs);
    /// Waits to read each inode on `path`, and for `mode` on the last one and its directory.
    void wait_for(int directory, const std::string& path, Mode mode);
    /// If not, it has waited for everything, at no cost.
    [[nodiscard]] bool has_rivals() const { return has_rivals_; }

   private:
    Gate& gate_;
    DelegationTable::Turn turn_ = 0;
    bool has_rivals_ = false;
  };

  /// `wake` is called when the holder may have work. It must not block or call the gate.
  Holder admit(std::function<void()> wake);
  void remove(Holder holder);
  /// At shutdown: nothing waits any more.
  void open_for_good();

  /// Wakes those whom it recalls from.
  bool try_run(DelegationTable::Turn turn, bool is_polite = false);

  /// For inputs that may let another's turn run.
  void make_way(const std::function<void(DelegationTable&)>& input);

  /// For all other inputs and questions.
  template <class Use>
  auto with(const Use& use) {
    const std::lock_guard lock(mutex_);
    return use(delegations_);
  }

 private:
  bool try_run_locked(DelegationTable::Turn turn, bool is_polite);
  void wake_waiting();

  std::mutex mutex_;
  std::condition_variable changed_;
  DelegationTable delegations_;
  std::map<Holder, std::function<void()>> wakers_;
  Holder last_holder_ = DelegationTable::native;
  bool is_open_for_good_ = false;
};

}  // namespace ferry::detail
