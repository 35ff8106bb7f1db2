#pragma once

#include "actors/runtime/promise.hpp"
#include "fsapi/backends/locker/messages.hpp"
#include "fsapi/backends/locker/network/member_links.hpp"

namespace ferry::detail::locker {

using PendingReply = std::shared_ptr<Promise>;

/// A device's requests to the others: over its own link, or else through the orchestrator.
/// Any thread may call it.
class DeviceClient {
 public:
  explicit DeviceClient(Runtime& runtime) : runtime_(runtime) {}

  void set_orchestrator(const NodeId& node);
  [[nodiscard]] NodeId orchestrator() const;
  [[nodiscard]] bool reaches_orchestrator() const;

  /// `completion` runs at most once, on any thread, and must not block.
  void ask(const Contact& contact, const ToDevice& message, Runtime::Completion completion);
  PendingReply ask(const Contact& contact, const ToDevice& message);
  PendingReply ask(const Address& service, Payload message);
  void deliver(Relayed relayed);

  /// Returns the reply's bytes. Throws if the request fails or is cancelled, or after `patience`.
  static std::string await(const PendingReply& answer, Duration patience);

 private:
  /// The relayed requests that await an answer. Completions hold it, and may outlast the client.
  struct Tickets {
    Mutex mutex;
    NodeId orchestrator FERRY_GUARDED_BY(mutex);
    std::map<std::uint64_t, std::pair<Time, Runtime::Completion>> open FERRY_GUARDED_BY(mutex);

    void close(std::uint64_t ticket, Result<Payload> answer);
  };

  Runtime& runtime_;
  std::shared_ptr<Tickets> tickets_ = std::make_shared<Tickets>();
};

}  // namespace ferry::detail::locker
