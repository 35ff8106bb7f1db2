#pragma once

#include <set>

#include "actors/runtime/promise.hpp"
#include "actors/runtime/runtime.hpp"

namespace ferry::detail {

/// Clears a node of its actors before it shuts down, while its links are still up. One thread at a
/// time may call it.
class TaskShutdown {
 public:
  TaskShutdown(Runtime& runtime, const Names& names) : runtime_(runtime), names_(names) {}

  /// Lets this node's tasks finish their messages, then saves the named ones and stops the rest. It
  /// sends all other actors home. A named task stays in a pool that keeps it. A task with no name
  /// is abandoned as soon as it is plain that it will not finish its messages by `deadline`.
  void clear_tasks(Time deadline);
  /// Erases the abandoned tasks from the store. Their file writes must have come home first, as
  /// later ones are refused.
  void erase_abandoned(Time deadline);

 private:
  struct Request {
    std::shared_ptr<Promise> reply;
    /// Set for a request to stop: the messages that the task had when it was last looked at.
    std::optional<std::size_t> queued;
  };
  /// The message for an actor, without its address, or nothing.
  using MessageFor = std::function<std::optional<Message>(const ActorListing&)>;

  /// Sends each actor its message, and waits for the replies. Returns whether there is time left
  /// and one of this node's own actors did as it was asked.
  bool ask_each(const MessageFor& message_for, Time deadline);
  [[nodiscard]] std::optional<Message> dismissal_of(const ActorListing& actor) const;
  void abandon_slow_tasks(std::map<Address, Request>& requests, Time deadline);
  void abandon(const Placement& task);

  Runtime& runtime_;
  const Names& names_;
  std::set<Address> abandoned_;
};

}  // namespace ferry::detail
