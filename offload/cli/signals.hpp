#pragma once

#include <sys/signalfd.h>

#include <csignal>
#include <set>

#include "persistence/base/descriptor.hpp"

namespace ferry::cli {

/// Receives signals through a descriptor. Make it before any thread. Signals that are ignored, as
/// under nohup, stay ignored.
class Signals {
 public:
  explicit Signals(std::initializer_list<int> numbers) {
    sigemptyset(&taken_);
    for (const int number : numbers) {
      struct sigaction action{};
      ::sigaction(number, nullptr, &action);
      // A shell ignores SIGINT for all that it starts in the background, but kill still means it.
      if (action.sa_handler != SIG_IGN || number == SIGINT) sigaddset(&taken_, number);
    }
    ::sigprocmask(SIG_BLOCK, &taken_, &before_);
    descriptor_ = detail::Descriptor(::signalfd(-1, &taken_, SFD_CLOEXEC));
  }

  [[nodiscard]] const detail::Descriptor& descriptor() const { return descriptor_; }

  signalfd_siginfo take() {
    signalfd_siginfo info{};
    if (::read(descriptor_.get(), &info, sizeof info) > 0)
      received_.insert(static_cast<int>(info.ssi_signo));
    return info;
  }

  void restore() const { ::sigprocmask(SIG_SETMASK, &before_, nullptr); }

  /// Ends this process with SIGINT if it got one and `status` says that the program died of one. A
  /// shell stops its script only if the command has died of the signal.
  void die_if_interrupted(int status) const {
    if (status != 128 + SIGINT || !received_.contains(SIGINT)) return;
    restore();
    std::raise(SIGINT);
  }

 private:
  sigset_t taken_{};
  sigset_t before_{};
  detail::Descriptor descriptor_;
  std::set<int> received_;
};

}  // namespace ferry::cli
