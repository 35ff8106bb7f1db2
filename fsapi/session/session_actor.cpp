#include "fsapi/session/session_actor.hpp"

#include <fmt/core.h>

#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"

namespace ferry::detail {

SessionActor::SessionActor(Runtime& runtime, std::string label, std::uint64_t visible_bits)
    : runtime_(runtime) {
  static const ActorType type{"ferry.session", 1};
  const auto task = [listed = listed_] {
    const MutexLock lock(listed->mutex);
    return listed->task;
  };
  const auto describe = [label = std::move(label), listed = listed_, task] {
    return fmt::format("{}, at {}{}", label, listed->offset.load(),
                       task() ? ", of " + short_name(task()) : "");
  };
  auto secret = random_secret();
  if (visible_bits != 0) secret.high = visible_bits;
  instance_ = runtime_.spawn(
      type,
      std::make_unique<SystemActor>(nullptr, "a session moves with its task, and it has none"),
      {.thread_class = ThreadClass::system,
       .describe = describe,
       .secret = secret,
       .leader = task});
}

SessionActor::~SessionActor() { runtime_.retire(instance_); }

void SessionActor::belong_to(const Address& task) {
  const MutexLock lock(listed_->mutex);
  listed_->task = task;
}

}  // namespace ferry::detail
