#pragma once

#include <utility>

namespace ferry::detail {

/// Runs `action`, which must not throw, at the end of the scope.
template <class Action>
class Finally {
 public:
  explicit Finally(Action action) : action_(std::move(action)) {}
  Finally(const Finally&) = delete;
  Finally& operator=(const Finally&) = delete;
  ~Finally() { action_(); }

 private:
  Action action_;
};

}  // namespace ferry::detail
