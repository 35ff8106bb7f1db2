#pragma once

#include <chrono>
#include <cstdint>
#include <string>

namespace ferry {

/// What becomes of an actor when the node that it has moved to is lost.
enum class OnHostLoss : std::uint8_t {
  resume_at_home,
  /// It goes on from its last checkpoint when that node, or another of its pool, is back. Calls
  /// wait until then, unless the actor is moved elsewhere or stopped.
  wait,
  /// Its calls fail with Errc::unreachable. If it has a name, the next run tries that node again.
  fail,
};

struct SpawnOptions {
  /// Unique on its home. An actor with a name outlives the process, however that ends, until it is
  /// stopped: the next Node on the same data directory resumes it, and Node::find() returns it.
  std::string name;
  /// After its first checkpoint, the next is taken this long after it has done anything, or 10
  /// times as long as the last one took if that is more. 0 turns that off, for an actor that is
  /// cheaper to replay than to save.
  std::chrono::milliseconds checkpoint_interval = std::chrono::seconds(10);
  /// How often a message is tried again if the process that runs it ends each time. It then fails
  /// with Errc::crashed, and the actor goes on without it. One that has ended a worker is tried
  /// again only in a worker, and never at home.
  std::uint32_t restart_limit = 3;
  /// Its periodic checkpoints do not wait for the disk. They survive a kill, but a power cut can
  /// take it back to one from half a minute earlier. Where it runs is always recorded at once.
  bool has_relaxed_durability = false;
  OnHostLoss on_host_loss = OnHostLoss::resume_at_home;
  /// Once it has moved, it goes on there without this device, and after that node's restart. It
  /// uses copies of its open files meanwhile, and calls to it wait. With a name, it also goes on
  /// after the app has ended.
  bool is_detached = false;
};

}  // namespace ferry
