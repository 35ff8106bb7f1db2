#include "offload/cli/message_sender.hpp"

#include <sys/socket.h>

namespace ferry::cli {

using detail::MutexLock;

MessageSender::~MessageSender() {
  {
    const MutexLock lock(mutex_);
    is_stopped_ = true;
    ::shutdown(client_->node().socket().get(), SHUT_RDWR);
    changed_.notify_all();
  }
  thread_.join();
}

void MessageSender::send(detail::ControlMessage message) {
  const MutexLock lock(mutex_);
  queue_.push_back(std::move(message));
  changed_.notify_all();
}

void MessageSender::flush() {
  MutexLock lock(mutex_);
  changed_.wait_for(lock, std::chrono::seconds(5),
                    [&]() FERRY_REQUIRES(mutex_) { return queue_.empty() && !is_sending_; });
}

void MessageSender::reconnect(std::shared_ptr<JobClient> client) {
  const MutexLock lock(mutex_);
  client_.swap(client);
  queue_.clear();
}

void MessageSender::work() {
  for (MutexLock lock(mutex_); !is_stopped_;) {
    if (queue_.empty()) {
      changed_.wait(lock);
      continue;
    }
    const auto client = client_;
    const auto message = std::move(queue_.front());
    queue_.pop_front();
    is_sending_ = true;
    lock.unlock();
    client->node().send(message);
    lock.lock();
    is_sending_ = false;
    changed_.notify_all();
  }
}

}  // namespace ferry::cli
