#pragma once

#include <deque>
#include <memory>
#include <thread>

#include "offload/cli/job_client.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::cli {

/// Sends a command's messages to its node in order, on a thread of its own. So the command goes on
/// reading while the socket is full: the node may take no more until its own messages are read.
/// Any thread may call it.
class MessageSender {
 public:
  explicit MessageSender(std::shared_ptr<JobClient> client) : client_(std::move(client)) {}
  MessageSender(const MessageSender&) = delete;
  MessageSender& operator=(const MessageSender&) = delete;
  /// Ends the connection, and drops what is unsent.
  ~MessageSender();

  /// It never waits. The flow control of each stream bounds what is queued.
  void send(detail::ControlMessage message);
  /// Waits for a few seconds at most.
  void flush();
  /// Drops what the last node has not taken.
  void reconnect(std::shared_ptr<JobClient> client);

 private:
  void work();

  detail::Mutex mutex_;
  detail::CondVar changed_;
  std::shared_ptr<JobClient> client_ FERRY_GUARDED_BY(mutex_);
  std::deque<detail::ControlMessage> queue_ FERRY_GUARDED_BY(mutex_);
  bool is_sending_ FERRY_GUARDED_BY(mutex_) = false;
  bool is_stopped_ FERRY_GUARDED_BY(mutex_) = false;
  std::thread thread_{[this] { work(); }};  ///< It blocks on the socket.
};

}  // namespace ferry::cli
