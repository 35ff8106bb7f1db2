#include "offload/workers/worker_output.hpp"

#include <fcntl.h>
#include <poll.h>

#include "actors/runtime/runtime.hpp"
#include "offload/workers/limits.hpp"

namespace ferry::detail {
namespace {

constexpr std::size_t remembered_error_bytes = 2 * limits::kib;

}  // namespace

Launcher::Streams WorkerOutput::open() {
  Launcher::Streams theirs{Descriptor(::open("/dev/null", O_RDONLY | O_CLOEXEC))};
  const MutexLock lock(mutex_);
  std::tie(streams_[0].pipe, theirs[1]) = make_pipe();
  std::tie(streams_[1].pipe, theirs[2]) = make_pipe();
  return theirs;
}

std::array<int, 2> WorkerOutput::descriptors_to_watch() const {
  if (runtime_.transport().is_carrying(home_, channel_of(Printed{{home_}}))) return {-1, -1};
  const MutexLock lock(mutex_);
  return {streams_[0].pipe.get(), streams_[1].pipe.get()};
}

void WorkerOutput::forward() {
  const MutexLock lock(mutex_);
  forward(false);
}

void WorkerOutput::finish() {
  const MutexLock lock(mutex_);
  forward(true);
}

void WorkerOutput::forward(bool is_last) {
  std::array<pollfd, 2> waits{
      {{streams_[0].pipe.get(), POLLIN, 0}, {streams_[1].pipe.get(), POLLIN, 0}}};
  if (::poll(waits.data(), waits.size(), 0) <= 0 && !is_last) return;
  for (const bool is_error_stream : {false, true}) {
    auto& [pipe, unsent] = streams_.at(is_error_stream ? 1 : 0);
    if (waits.at(is_error_stream ? 1 : 0).revents != 0) {
      std::string bytes(limits::output_line_bytes, '\0');
      bytes.resize(static_cast<std::size_t>(
          std::max<ssize_t>(::read(pipe.get(), bytes.data(), bytes.size()), 0)));
      if (bytes.empty()) pipe = {};
      unsent += bytes;
      if (is_error_stream) last_errors_ += bytes;
    }
    const auto whole_lines = unsent.rfind('\n') + 1;
    const bool sends_all = is_last || unsent.size() - whole_lines >= limits::output_line_bytes;
    const auto size = sends_all ? unsent.size() : whole_lines;
    if (size > 0) runtime_.send_output({{home_}, is_error_stream, unsent.substr(0, size)});
    unsent.erase(0, size);
  }
  last_errors_.erase(0,
                     last_errors_.size() - std::min(last_errors_.size(), remembered_error_bytes));
}

std::string WorkerOutput::last_errors() const {
  const MutexLock lock(mutex_);
  return last_errors_.substr(0, last_errors_.find_last_not_of('\n') + 1);
}

}  // namespace ferry::detail
