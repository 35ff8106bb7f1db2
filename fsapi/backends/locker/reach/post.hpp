#pragma once

#include "actors/runtime/promise.hpp"
#include "fsapi/backends/locker/messages.hpp"
#include "fsapi/backends/locker/reach/neighbourhood.hpp"

namespace ferry::detail::locker {

using Answer = std::shared_ptr<Promise>;

/// A device's requests to the others: over its own link, or else through the orchestrator.
/// Any thread may call it.
class Post {
 public:
  explicit Post(Runtime& runtime) : runtime_(runtime) {}

  void set_orchestrator(const NodeId& node);
  [[nodiscard]] NodeId orchestrator() const;
  [[nodiscard]] bool reaches_orchestrator() const;

  /// `completion` runs at most once, on any thread, and must not block.
  void ask(const Contact& contact, const ToDevice& message, Runtime::Completion completion);
  Answer ask(const Contact& contact, const ToDevice& message);
  Answer ask(const Address& service, Payload message);
  void deliver(Relayed relayed);

  /// Its bytes. It throws the answer's failure, if it is cancelled, or after `patience`.
  static std::string await(const Answer& answer, Duration patience);

 private:
  struct Tickets {
    std::mutex mutex;
    NodeId orchestrator;
    std::map<std::uint64_t, std::pair<Time, Runtime::Completion>> open;

    void close(std::uint64_t ticket, Result<Payload> answer);
  };

  Runtime& runtime_;
  std::shared_ptr<Tickets> tickets_ = std::make_shared<Tickets>();
};

}  // namespace ferry::detail::locker
