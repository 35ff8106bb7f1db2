#pragma once

#include <deque>
#include <functional>
#include <thread>

#include "offload/control/protocol.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::cli {

/// Writes one output stream of a job on its own thread, which blocks on the descriptor. So a slow
/// reader holds up neither signals nor the other streams.
class OutputWriter {
 public:
  /// `send` takes the acknowledgements, on that thread.
  OutputWriter(int stream, std::function<void(const detail::ControlMessage&)> send)
      : stream_(stream), send_(std::move(send)) {}
  OutputWriter(const OutputWriter&) = delete;
  OutputWriter& operator=(const OutputWriter&) = delete;
  ~OutputWriter() { finish(); }

  /// Takes a `data` message.
  void add(detail::ControlMessage piece);
  /// Waits until all is written. Returns the errno of a write that failed.
  int finish();

 private:
  void work();
  detail::ControlMessage next();

  int stream_;
  std::function<void(const detail::ControlMessage&)> send_;
  int error_ = 0;
  detail::Mutex mutex_;
  detail::CondVar added_;
  std::deque<detail::ControlMessage> queue_ FERRY_GUARDED_BY(mutex_);  ///< An empty piece ends it.
  std::thread thread_{[this] { work(); }};
};

}  // namespace ferry::cli
