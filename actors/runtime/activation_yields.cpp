// How an Activation sends the values that its actor yields, and waits for their readers.
#include "actors/runtime/activation.hpp"
#include "actors/runtime/promise.hpp"
#include "actors/runtime/runtime.hpp"
#include "actors/runtime/unread_values.hpp"

namespace ferry::detail {

UnreadValues& Activation::unread_values() {
  const MutexLock lock(interruptions_mutex);
  auto& unread = interruptions_.or_default().unread;
  if (!unread) unread = std::make_shared<UnreadValues>();
  return *unread;
}

void Activation::yield(Message value) {
  auto& unread = unread_values();
  const auto reader = value.to;
  // An actor that reads its own values cannot do that while it waits.
  if (reader != instance_.actor &&
      !unread.wait_before_yield(reader, [&] { return is_cancelled(); }))
    return;
  const auto on_taken = unread.add(reader, value.arguments.bytes.size());
  const auto sent = as_result([&] {
    return runtime_.send_when_room(std::move(value), [on_taken](const auto&) { on_taken(); });
  });
  if (!sent) on_taken();
  runtime_.check_recorded(value_or_throw(sent));
}

void Activation::wait_for_readers() {
  if (stepping_->readers.empty()) return;
  auto readers = stepping_->readers;
  std::erase(readers, instance_.actor);
  unread_values().wait_before_step(readers, [&] { return !active() || is_cancelled(); });
}

// Values for a reader at the actor's home take the same way as the answer, and are ahead of it.
void Activation::flush(const std::vector<Address>& readers) {
  for (const auto& reader : readers) {
    unread_values().forget_if_idle(reader);
    if (reader.home == instance_.actor.home || is_cancelled()) continue;
    const ElasticPool::Waiting waiting;
    runtime_.request(&instance_, {.to = reader, .handler = std::string(flush_handler)})->wait();
  }
}

}  // namespace ferry::detail
