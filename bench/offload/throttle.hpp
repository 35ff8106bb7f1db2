#pragma once

#include <sched.h>

#include <chrono>
#include <csignal>
#include <ctime>
#include <stdexcept>
#include <thread>
#include <utility>
#include <vector>

namespace ferry::bench {

/// The first two cores that this process may use, or the one twice.
inline std::pair<int, int> two_cores() {
  cpu_set_t allowed;
  ::sched_getaffinity(0, sizeof allowed, &allowed);
  std::vector<int> cores;
  for (int core = 0; core < CPU_SETSIZE; ++core) {
    if (CPU_ISSET(core, &allowed)) cores.push_back(core);
  }
  return {cores.front(), cores.at(cores.size() > 1 ? 1 : 0)};
}

/// Holds a child process to a share of one core, as a cgroup would but without root: it stops the
/// process whenever its processor time is ahead of that share. It must end before the child is
/// reaped, so that the id cannot be another's.
class Throttle {
 public:
  Throttle(pid_t process, double share) : process_(process), share_(share) {
    if (::clock_getcpuclockid(process, &clock_) != 0)
      throw std::runtime_error("cannot time a child");
    thread_ = std::jthread([this](const std::stop_token& stop) { run(stop); });
  }

 private:
  using Seconds = std::chrono::duration<double>;
  /// What an idle process may save up.
  static constexpr Seconds burst{0.004};

  void run(const std::stop_token& stop) const {
    Seconds credit{};
    Seconds used{};
    bool stopped = false;
    timespec time{};
    for (auto before = std::chrono::steady_clock::now();
         !stop.stop_requested() && ::clock_gettime(clock_, &time) == 0;) {
      const auto now = std::chrono::steady_clock::now();
      const Seconds elapsed = now - std::exchange(before, now);
      const Seconds total =
          std::chrono::seconds(time.tv_sec) + std::chrono::nanoseconds(time.tv_nsec);
      credit = std::min(burst, credit + share_ * elapsed - (total - used));
      used = total;
      if (std::exchange(stopped, credit < Seconds()) != (credit < Seconds())) {
        ::kill(process_, stopped ? SIGSTOP : SIGCONT);
      }
      std::this_thread::sleep_for(std::chrono::milliseconds(1));
    }
    ::kill(process_, SIGCONT);
  }

  pid_t process_;
  double share_;
  clockid_t clock_{};
  std::jthread thread_;
};

}  // namespace ferry::bench
