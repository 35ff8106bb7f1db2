#pragma once

#include <array>

#include "actors/wire/frames.hpp"
#include "offload/launcher/launcher.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// Takes what a worker prints, and sends it to the worker's app in whole lines. Any thread may call
/// it.
class WorkerOutput {
 public:
  WorkerOutput(Runtime& runtime, const NodeId& home) : runtime_(runtime), home_(home) {}

  /// Call it once. Returns the worker's ends of its three streams. Failures throw.
  Launcher::Streams open();

  /// The descriptors that become readable when there is output. While the link still carries
  /// earlier output they are negative, and so a worker that prints too much is made to wait.
  [[nodiscard]] std::array<int, 2> descriptors_to_watch() const;
  /// Sends what the pipes hold. It does not wait.
  void forward();
  /// After the worker has ended: sends the rest, even if that is no whole line.
  void finish();

  /// The end of what the worker has written to its standard error.
  [[nodiscard]] std::string last_errors() const;

 private:
  struct Stream {
    Descriptor pipe;
    std::string unsent;
  };

  void forward(bool is_last) FERRY_REQUIRES(mutex_);

  Runtime& runtime_;
  NodeId home_;
  mutable Mutex mutex_;
  std::array<Stream, 2> streams_ FERRY_GUARDED_BY(mutex_);  ///< Standard output, then error.
  std::string last_errors_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
