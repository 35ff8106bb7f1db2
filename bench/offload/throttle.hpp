#pragma once

#include <sched.h>

#include <algorithm>
#include <chrono>
#include <csignal>
#include <ctime>
#include <stdexcept>
#include <thread>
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
/// process for the rest of each 100 ms in which it has had that share of processor time. It must
/// end before the child is reaped, so that the id cannot be another's.
class Throttle {
 public:
  Throttle(pid_t process, double share) : process_(process), share_(share) {
    if (::clock_getcpuclockid(process, &clock_) != 0)
      throw std::runtime_error("cannot time a child");
    thread_ = std::jthread([this](const std::stop_token& stop) { run(stop); });
  }

 private:
  using Seconds = std::chrono::duration<double>;
  static constexpr std::chrono::milliseconds period{100};

  [[nodiscard]] Seconds used() const {
    timespec time{};
    ::clock_gettime(clock_, &time);
    return std::chrono::seconds(time.tv_sec) + std::chrono::nanoseconds(time.tv_nsec);
  }

  // What it takes beyond its share comes off the next, and what it leaves is lost.
  void run(const std::stop_token& stop) const {
    auto allowed = used();
    for (auto ends = std::chrono::steady_clock::now() + period; !stop.stop_requested();
         ends += period) {
      allowed = std::min(allowed, used()) + share_ * period;
      if (used() < allowed) ::kill(process_, SIGCONT);
      while (used() < allowed && std::chrono::steady_clock::now() < ends) {
        std::this_thread::sleep_for(std::chrono::milliseconds(1));
      }
      if (used() >= allowed) ::kill(process_, SIGSTOP);
      std::this_thread::sleep_until(ends);
    }
    ::kill(process_, SIGCONT);
  }

  pid_t process_;
  double share_;
  clockid_t clock_{};
  std::jthread thread_;
};

}  // namespace ferry::bench
