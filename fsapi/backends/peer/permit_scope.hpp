#pragma once

#include <functional>
#include <utility>

#include "ferry/detail/ids.hpp"

namespace ferry::detail {

/// While one exists, each Make, Link, Remove, Rename, SetStatus, OpenSession and GrantDirectory
/// that this thread sends through a PeerFileSystem carries a permit: see Request::permit. An inner
/// scope replaces the outer one.
class PermitScope {
 public:
  /// Is called just before the request is sent to the actor `server`, under the cache's lock. It
  /// must neither block nor call the file system.
  using Issue = std::function<Secret(const Address& server)>;

  explicit PermitScope(Issue issue)
      : issue_(std::move(issue)), outer_(std::exchange(innermost, this)) {}
  PermitScope(const PermitScope&) = delete;
  PermitScope& operator=(const PermitScope&) = delete;
  ~PermitScope() { innermost = outer_; }

  /// An empty Secret if this thread has no scope.
  static Secret issue_for(const Address& server) {
    return innermost != nullptr && innermost->issue_ ? innermost->issue_(server) : Secret();
  }

 private:
  static inline thread_local const PermitScope* innermost = nullptr;

  Issue issue_;
  const PermitScope* outer_;
};

}  // namespace ferry::detail
