#include "fsapi/backends/locker/network/device_client.hpp"

#include <cerrno>

#include "actors/runtime/system_actor.hpp"

namespace ferry::detail::locker {
namespace {

using namespace std::chrono_literals;

/// By then nobody waits for it any more.
constexpr auto ticket_lifetime = 10min;

}  // namespace

void DeviceClient::Tickets::close(std::uint64_t ticket, Result<Payload> answer) {
  MutexLock lock(mutex);
  const auto closed = open.extract(ticket);
  lock.unlock();
  if (closed) closed.mapped().second(std::move(answer));
}

void DeviceClient::set_orchestrator(const NodeId& node) {
  const MutexLock lock(tickets_->mutex);
  tickets_->orchestrator = node;
}

NodeId DeviceClient::orchestrator() const {
  const MutexLock lock(tickets_->mutex);
  return tickets_->orchestrator;
}

bool DeviceClient::reaches_orchestrator() const {
  const auto node = orchestrator();
  return node == runtime_.id() || runtime_.link_to(node).up;
}

void DeviceClient::ask(const Contact& contact, const ToDevice& message,
                       Runtime::Completion completion) {
  if (contact.level != Level::relay) {
    runtime_.send(nullptr, message_to(address_of(contact.node, Service::device), message),
                  std::move(completion));
    return;
  }
  if (!reaches_orchestrator()) {
    return completion(tl::unexpected(store_error(EHOSTUNREACH, "nothing leads to it")));
  }
  const auto ticket = random_secret().low;
  {
    const MutexLock lock(tickets_->mutex);
    std::erase_if(tickets_->open,
                  [](const auto& each) { return each.second.first < Clock::now(); });
    tickets_->open[ticket] = {Clock::now() + ticket_lifetime, std::move(completion)};
  }
  const ToOrchestrator relay = Relay{runtime_.id(), contact.node, ticket, encode(message).bytes};
  runtime_.send(nullptr, message_to(address_of(orchestrator(), Service::orchestrator), relay),
                [tickets = tickets_, ticket](Result<Payload> taken) {
                  if (!taken) tickets->close(ticket, std::move(taken));
                });
}

PendingReply DeviceClient::ask(const Contact& contact, const ToDevice& message) {
  auto answer = std::make_shared<Promise>(Address());
  ask(contact, message, [answer](Result<Payload> result) { answer->set(std::move(result)); });
  return answer;
}

PendingReply DeviceClient::ask(const Address& service, Payload message) {
  return runtime_.call(service, "", std::move(message));
}

void DeviceClient::deliver(Relayed relayed) {
  tickets_->close(relayed.ticket, relayed.failure
                                      ? Result<Payload>(tl::unexpected(*relayed.failure))
                                      : Payload{std::move(relayed.answer)});
}

std::string DeviceClient::await(const PendingReply& answer, Duration patience) {
  for (const auto deadline = Clock::now() + patience; Clock::now() < deadline;) {
    if (const auto* result = answer->wait(100ms)) return value_or_throw(*result).bytes;
    throw_if_cancelled();
  }
  throw store_error(EHOSTUNREACH, "it does not answer");
}

}  // namespace ferry::detail::locker
