#include "offload/device/siblings.hpp"

#include <fmt/core.h>

#include "actors/net/local_socket.hpp"
#include "actors/runtime/runtime.hpp"
#include "persistence/base/cancellation.hpp"
#include "persistence/base/parallel.hpp"
#include "persistence/base/unix_socket.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;
using Kind = ControlMessage::Kind;

/// A sibling may be suspended, as by Ctrl-Z, for any time.
constexpr auto short_patience = 1s;
constexpr auto long_patience = 30s;
constexpr std::size_t asked_at_once = 16;

ControlMessage message_of(const SiblingRequest& request) {
  return {Kind::sibling, 0, encode(request).bytes};
}

}  // namespace

void Siblings::use_runtime(Runtime* runtime) {
  const MutexLock lock(mutex_);
  runtime_ = runtime;
}

std::vector<std::uint32_t> Siblings::numbers() const {
  return directory_.locks().numbers_with(NodeFlag::running);
}

void Siblings::refresh_all() const {
  std::list<ControlChannel> asked;
  for (const auto number : numbers()) {
    auto socket = as_result([&] { return connect_to_node(directory_.path(), number); });
    if (!socket || !*socket) continue;
    // It does not wait for the greeting, so that the request is there when a suspended node goes
    // on.
    auto& channel = asked.emplace_back(std::move(*socket));
    send_all(channel.socket(), control_greeting);
    channel.send(message_of(sibling::Refresh{}));
  }
  // A node closes the connection once it has done what was asked.
  const auto deadline = Clock::now() + short_patience;
  for (const auto& channel : asked) {
    const auto left = std::max<Duration>(deadline - Clock::now(), {});
    has_event(channel.socket(), POLLRDHUP, static_cast<int>(left / 1ms));
  }
}

std::map<std::uint32_t, std::string> Siblings::run_on_all(const std::string& command) const {
  const auto all = numbers();
  std::vector<std::string> answers(all.size());
  in_parallel(all.size(), asked_at_once, [&](std::size_t index) {
    try {
      const auto client = ControlClient::connect(directory_.path(), all[index], 2 * short_patience);
      if (client && client->channel().send({Kind::command, 0, command}))
        answers[index] = client->receive_result();
    } catch (const std::exception&) {
      answers[index].clear();
    }
  });
  std::map<std::uint32_t, std::string> results;
  for (std::size_t index = 0; index < all.size(); ++index) {
    if (!answers[index].empty() || directory_.locks().is_set(NodeFlag::running, all[index]))
      results[all[index]] = std::move(answers[index]);
  }
  return results;
}

std::string Siblings::run_on(std::uint32_t number, const std::string& command) const {
  const auto client = ControlClient::connect(directory_.path(), number);
  if (!client) throw Error(Errc::shut_down, "its app has just ended");
  return client->run_command(command, throw_if_cancelled);
}

std::optional<std::string> Siblings::ask(std::uint32_t number, const SiblingRequest& request) const
    try {
  const auto client = ControlClient::connect(directory_.path(), number, long_patience);
  if (client) {
    client->channel().send(message_of(request));
    return client->receive_result();
  }
  if (!directory_.locks().is_set(NodeFlag::running, number) ||
      directory_.locks().is_set(NodeFlag::stopping, number))
    return std::nullopt;
  throw Error(
      Errc::busy,
      "another process in the data directory does not answer (is it suspended? see ferry ps)");
} catch (const Error& error) {
  if (error.code() == Errc::shut_down) return std::nullopt;
  throw;
} catch (const std::runtime_error& error) {
  throw Error(Errc::io, error.what());
}

bool Siblings::link_to(std::uint32_t number) {
  const MutexLock linking(linking_);
  {
    const MutexLock lock(mutex_);
    if (runtime_ == nullptr) return false;
    if (runtime_->transport().is_attached(id_of(number))) return true;
  }
  auto client = ControlClient::connect(directory_.path(), number, short_patience);
  if (!client) return false;
  auto [ours, theirs] = make_local_connection();
  auto& channel = client->channel();
  channel.send(message_of(sibling::Attach{directory_.number()}));
  if (!send_all(channel.socket(), "+", theirs.get()) || !channel.receive()) return false;
  if (directory_.locks().is_set(NodeFlag::on_demand, number))
    kept_running_[number] = std::move(client);
  const MutexLock lock(mutex_);
  if (runtime_ != nullptr)
    runtime_->transport().attach({id_of(number), std::move(ours), number == 0});
  return runtime_ != nullptr;
}

void Siblings::accept(const sibling::Attach& request, ControlChannel& asker,
                      const Descriptor& stop) {
  char byte = 0;
  Descriptor socket;
  if (!receive_all(asker.socket(), &byte, 1, &socket) || !socket) return;
  {
    const MutexLock lock(mutex_);
    if (runtime_ == nullptr) throw Error(Errc::shut_down, "it is stopping");
    runtime_->transport().attach({id_of(request.number), std::move(socket)});
  }
  asker.send({Kind::ready});
  wait_for_any({&asker.socket(), &stop});
}

// The main node never attaches a sibling. If both did at once, each would close the other's socket.
void Siblings::link_to_main() {
  if (directory_.locks().is_set(NodeFlag::running, 0)) link_to(0);
}

NodeId Siblings::link_to_store_holder() {
  const auto holders = directory_.locks().numbers_with(NodeFlag::holds_store);
  if (holders.empty() || !directory_.locks().is_set(NodeFlag::running, holders.front())) return {};
  const auto holder = id_of(holders.front());
  if (directory_.number() != 0) return link_to(holders.front()) ? holder : NodeId();
  return ask(holders.front(), sibling::Refresh{}) ? holder : NodeId();
}

NodeId Siblings::link_to_resident() {
  const auto all = numbers();
  // Of any two nodes, only the one with the higher number attaches the other.
  const bool has_resident =
      !all.empty() && all.front() < std::min(directory_.number(), first_command_number);
  return has_resident && link_to(all.front()) ? id_of(all.front()) : roster_.id();
}

void Siblings::refresh() {
  roster_.reload();
  link_to_main();
}

}  // namespace ferry::detail
