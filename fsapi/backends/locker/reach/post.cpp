#include "fsapi/backends/locker/reach/post.hpp"

#include <cerrno>

#include "actors/runtime/system_actor.hpp"

namespace ferry::detail::locker {
namespace {

using namespace std::chrono_literals;

/// By then nobody waits for it any more.
constexpr auto ticket_lifetime = 10min;

}  // namespace

void Post::Tickets::close(std::uint64_t ticket, Result<Payload> answer) {
  std::unique_lock lock(mutex);
  const auto closed = open.extract(ticket);
  lock.unlock();
  if (closed) closed.mapped().second(std::move(answer));
}

void Post::set_orchestrator(const NodeId& node) {
  const std::lock_guard lock(tickets_->mutex);
  tickets_->orchestrator = node;
}

NodeId Post::orchestrator() const {
  const std::lock_guard lock(tickets_->mutex);
  return tickets_->orchestrator;
}

bool Post::reaches_orchestrator() const {
  const auto node = orchestrator();
  return node == runtime_.id() || runtime_.link_to(node).up;
}

void Post::ask(const Contact& contact, const ToDevice& message, Runtime::Completion completion) {
  if (contact.level != Level::relay) {
    return runtime_.send(nullptr, message_to(address_of(contact.node, Service::device), message),
                         std::move(completion));
  }
  if (!reaches_orchestrator()) {
    return completion(tl::unexpected(store_error(EHOSTUNREACH, "nothing leads to it")));
  }
  const auto ticket = random_secret().low;
  {
    const std::lock_guard lock(tickets_->mutex);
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

Answer Post::ask(const Contact& contact, const ToDevice& message) {
  auto answer = std::make_shared<Promise>(Address());
  ask(contact, message, [answer](Result<Payload> result) { answer->set(std::move(result)); });
  return answer;
}

Answer Post::ask(const Address& service, Payload message) {
  return runtime_.call(service, "", std::move(message));
}

void Post::deliver(Relayed relayed) {
  tickets_->close(relayed.ticket, relayed.failure
                                      ? Result<Payload>(tl::unexpected(*relayed.failure))
                                      : Payload{std::move(relayed.answer)});
}

std::string Post::await(const Answer& answer, Duration patience) {
  for (const auto deadline = Clock::now() + patience; Clock::now() < deadline;) {
    if (const auto* result = answer->wait(100ms)) return value_or_throw(*result).bytes;
    throw_if_cancelled();
  }
  throw store_error(EHOSTUNREACH, "it does not answer");
}

}  // namespace ferry::detail::locker
