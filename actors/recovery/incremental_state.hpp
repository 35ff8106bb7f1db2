#pragma once

#include "actors/wire/frames.hpp"

namespace ferry::detail {

/// Makes one instance's checkpoints incremental. A large state that has changed little is saved as
/// a delta on the last checkpoint, until the deltas add up to half of the state. That costs a copy
/// of the state in memory.
class IncrementalState {
 public:
  Result<Payload> restore(const Snapshot& snapshot);

  /// Puts `state` into `snapshot`.
  void save(Payload state, Snapshot& snapshot, bool may_add_layer);
  /// After save(): whether the home has made the snapshot its checkpoint.
  void settle(bool is_committed);

 private:
  struct Base {
    StateLayer state;  ///< Null if the state is too small to be worth a delta.
    std::size_t layers = 1;
    std::size_t delta_bytes = 0;
  };

  Base committed_;
  Base offered_;
};

}  // namespace ferry::detail
