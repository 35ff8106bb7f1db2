#pragma once

#include "tests/simulation/frame_network.hpp"
#include "tests/simulation/timeline.hpp"
#include "tests/support/disks/simulated_store.hpp"
#include "tests/support/disks/volatile_file.hpp"

namespace ferry::test {

/// Node 0 is the home of all tasks and files. Task n has file n, and the apps share the last.
inline constexpr std::size_t device = 0;
inline constexpr std::size_t task_count = 2;
inline constexpr std::size_t shared_file = task_count;
inline constexpr Duration peer_timeout = 14s;
inline constexpr Duration lease = peer_timeout / 2;

inline Address address_of_task(std::size_t task) { return {id_of(device), {task + 1, 2}}; }
inline std::size_t task_at(const Address& address) { return address.secret.high - 1; }

/// What outlasts a node's processes.
struct Hardware {
  Hardware(std::size_t position, Timeline& real_time, Dice& chance)
      : index(position), timeline(real_time), dice(chance) {}

  /// Its own clock, which is off by hours and runs up to 4% fast or slow.
  [[nodiscard]] Time now() const {
    return Time(offset + timeline.now().time_since_epoch() / 100 * speed_percent);
  }
  [[nodiscard]] Duration real_time_until(Time time) const {
    return (time - now()) * 100 / speed_percent + 1us;
  }

  void cut_power() {
    store.cut_power(dice.below(store.unsynced() + 1));
    for (const auto& file : files) file->cut_power(dice.below(file->versions()));
  }

  std::size_t index;
  Timeline& timeline;
  Dice& dice;
  Duration offset = dice.up_to(5h);
  std::int64_t speed_percent = 96 + static_cast<std::int64_t>(dice.below(9));
  Pooling pooling = Pooling::none;
  std::uint64_t starts = 0;
  SimulatedStore store;
  std::vector<std::shared_ptr<VolatileFile>> files;
};

/// One run of a process. What it has scheduled ends with it.
class Life {
 public:
  explicit Life(Hardware& machine) : hardware(machine) { ++hardware.starts; }
  Life(const Life&) = delete;
  Life& operator=(const Life&) = delete;

  void after(Duration delay, Timeline::Event event) const {
    hardware.timeline.at(hardware.timeline.now() + delay,
                         [alive = std::weak_ptr(alive_), event = std::move(event)] {
                           if (!alive.expired()) event();
                         });
  }

  /// Keeps one alarm ahead of a state machine's deadline.
  void wake(Time& alarm, Time deadline, Timeline::Event step) const {
    if (deadline >= alarm) return;
    alarm = deadline;
    after(hardware.real_time_until(std::max(deadline, now())),
          [&alarm, deadline, step = std::move(step)] {
            if (alarm != deadline) return;
            alarm = never;
            step();
          });
  }

  [[nodiscard]] Time now() const { return hardware.now(); }

  Hardware& hardware;

 private:
  std::shared_ptr<bool> alive_ = std::make_shared<bool>();
};

}  // namespace ferry::test
