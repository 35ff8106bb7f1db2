#pragma once

#include <functional>
#include <map>

#include "actors/wire/frames.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// Counts what one activation has yielded to each reader that the reader has not taken yet. This is
/// the back-pressure of streams. Any thread may call it.
class UnreadValues : public std::enable_shared_from_this<UnreadValues> {
 public:
  using Interrupted = std::function<bool()>;

  /// Counts a value. Call the result when the reader has taken it, or never will.
  std::function<void()> add(const Address& reader, std::size_t bytes);
  /// The actor has yielded to `reader` on another node, and how much of that is unread is unknown.
  /// Readers take values in order, so the next value that is taken settles it.
  void inherit(const Address& reader);
  /// Forgets a reader that has taken everything.
  void forget_if_idle(const Address& reader);

  /// These two wait while a reader is behind, and return false if `is_interrupted` ends the wait. A
  /// step waits much sooner than a yield, because the actor can move while it waits between steps.
  bool wait_before_step(const std::vector<Address>& readers, const Interrupted& is_interrupted);
  bool wait_before_yield(const Address& reader, const Interrupted& is_interrupted);
  /// Makes a wait call its `is_interrupted` again.
  void wake();

 private:
  struct Unread {
    std::size_t values = 0;
    std::size_t bytes = 0;
    bool is_inherited = false;
  };

  bool wait(const Address& reader, bool is_for_step, const Interrupted& is_interrupted);

  Mutex mutex_;
  CondVar changed_;
  std::uint64_t changes_ FERRY_GUARDED_BY(mutex_) = 0;
  std::map<Address, Unread> by_reader_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
