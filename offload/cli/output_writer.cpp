#include "offload/cli/output_writer.hpp"

#include <poll.h>
#include <unistd.h>

namespace ferry::cli {

using detail::ControlMessage;
using detail::MutexLock;

void OutputWriter::add(ControlMessage piece) {
  const MutexLock lock(mutex_);
  queue_.push_back(std::move(piece));
  added_.notify_one();
}

int OutputWriter::finish() {
  if (thread_.joinable()) {
    add({});
    thread_.join();
  }
  return error_;
}

void OutputWriter::work() {
  for (auto piece = next(); !piece.bytes.empty(); piece = next()) {
    for (std::string_view left = piece.bytes; !left.empty() && error_ == 0;) {
      const auto count = ::write(stream_, left.data(), left.size());
      if (pollfd room{stream_, POLLOUT, 0}; count < 0 && (errno == EAGAIN || errno == EINTR)) {
        ::poll(&room, 1, -1);
      } else if (count < 0) {
        error_ = errno;
      } else {
        left.remove_prefix(static_cast<std::size_t>(count));
      }
    }
    send_({error_ == 0 ? ControlMessage::Kind::taken : ControlMessage::Kind::refused,
           stream_,
           {},
           piece.size});
  }
}

ControlMessage OutputWriter::next() {
  MutexLock lock(mutex_);
  while (queue_.empty()) added_.wait(lock);
  auto piece = std::move(queue_.front());
  queue_.pop_front();
  return piece;
}

}  // namespace ferry::cli
