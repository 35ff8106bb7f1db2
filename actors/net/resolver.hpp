#pragma once

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "persistence/base/result.hpp"

namespace ferry::detail {

/// Looks host names up in the background. ZeroMQ would do that on the thread that carries all of a
/// node's traffic, and would try only one address of one family. Any thread may call it.
class Resolver {
 public:
  struct Answer {
    std::string host;
    Result<std::vector<std::string>> addresses;
  };

  /// `on_answer` runs on another thread when there is an answer to take. It must not block.
  explicit Resolver(std::function<void()> on_answer);
  Resolver(const Resolver&) = delete;
  Resolver& operator=(const Resolver&) = delete;
  /// Does not wait: a lookup cannot be interrupted, so one that is under way ends by itself.
  ~Resolver();

  /// Starts a lookup, unless one of that name is under way. Returns the addresses from the last one
  /// that succeeded, so that a known peer can be dialled while the name server is slow or down.
  std::vector<std::string> look_up(const std::string& host);
  std::vector<Answer> take_answers();

 private:
  struct State;
  std::shared_ptr<State> state_;
};

}  // namespace ferry::detail
