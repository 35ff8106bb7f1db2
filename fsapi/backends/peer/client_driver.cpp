#include "fsapi/backends/peer/client_driver.hpp"

#include <fmt/format.h>

#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/backends/peer/operation_scope.hpp"
#include "fsapi/backends/peer/permit_scope.hpp"
#include "fsapi/cache/rescuer.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {

using delegations::DelegationClient;

ClientDriver::ClientDriver(PeerFileSystem::Dependencies dependencies,
                           PeerFileSystem::Settings settings)
    : runtime_(dependencies.runtime.shared_from_this()),
      memory_(std::move(dependencies.memory)),
      retained_(std::move(dependencies.retained)),
      rescuer_(std::move(dependencies.rescuer)),
      peer_losses_(std::move(dependencies.peer_losses)),
      settings_(std::move(settings)),
      invalidator_([this] {
        invalidate_observer();
        return never;
      }) {
  delegations::ClientOptions options{.name = settings_.name,
                                     .most_inodes = settings_.most_inodes,
                                     .is_for_api = settings_.is_for_api,
                                     .user = ::geteuid(),
                                     .group = ::getegid()};
  ClientPort& port = *this;
  client_.emplace(port, std::move(options), *memory_, *retained_);
}

ClientDriver::~ClientDriver() {
  const MutexLock lock(memory_->mutex);
  client_.reset();
}

void ClientDriver::observe(FileSystem::Observer* observer) {
  const MutexLock letting_go(observer_mutex_);
  const MutexLock lock(memory_->mutex);
  observer_ = observer;
}

void ClientDriver::close() {
  const CancellationScope uninterrupted(CancellationScope::never());
  ClientLock lock(*this);
  memory_->mutex.assume_held();
  // The caller hears of every loss from here on.
  announces_losses_ = false;
  lock.finish(lock->leave());
  const auto losses = lock->failures().losses();
  if (losses.empty()) return;
  std::vector<std::string> messages;
  messages.reserve(losses.size());
  for (const auto& loss : losses) {
    messages.emplace_back(rescuer_->final_outcome_of(lock.lock_, loss).what());
  }
  const auto& last = losses.back()->cause;
  throw Error(last.code(), fmt::format("{}", fmt::join(messages, "; then ")), errno_of(last));
}

void ClientDriver::detach() {
  observe(nullptr);
  invalidator_.stop();
  const auto connect = std::exchange(settings_.connect, nullptr);
  const ClientLock lock(*this);
  memory_->mutex.assume_held();
  if (!settings_.is_for_api) {
    announces_losses_ = false;
    for (const auto& loss : client_->failures().losses()) loss->announce = nullptr;
  }
  try {
    client_->leave_unattended();
  } catch (const std::exception& error) {
    log(Severity::error, error.what());
  }
  if (link_) keep_alive_ = shared_from_this();
}

void ClientDriver::link_to(ServedGrant home) {
  static const ActorType type{"ferry.tree-cache", 1};
  const auto link = ++links_;
  const auto receive = [weak = weak_from_this(), link](const Payload& arguments) {
    auto response = read_message<delegations::Response>(arguments);
    if (const auto self = weak.lock()) {
      self->on_link(link, [&](DelegationClient& client) { client.receive(std::move(response)); });
    }
    return Payload();
  };
  const auto lose = [weak = weak_from_this(), link](const Error& cause) {
    if (const auto self = weak.lock()) {
      self->on_link(link, [&](DelegationClient& client) { client.disconnect(cause); });
    }
  };
  const auto receiver =
      runtime_->spawn(type, std::make_unique<SystemActor>(receive, "it stays with its users"),
                      {ThreadClass::system, [name = settings_.name] { return name; }});
  auto on_loss = peer_losses_->on_loss_of(home.server.home, lose);
  link_ = Link{std::move(home), receiver, std::move(on_loss)};
}

void ClientDriver::on_link(std::uint64_t link,
                           const std::function<void(DelegationClient&)>& input) {
  const ClientLock lock(*this);
  memory_->mutex.assume_held();
  if (link != links_ || !link_) return;
  input(*client_);
  progress_.notify_all();
}

void ClientDriver::set_alarm() {
  const auto deadline = client_->deadline();
  if (deadline >= alarm_at_) return;
  alarm_at_ = deadline;
  runtime_->alarms().at(deadline, [weak = weak_from_this(), deadline] {
    if (const auto self = weak.lock()) self->on_alarm(deadline);
  });
}

void ClientDriver::on_alarm(Time time) {
  const ClientLock lock(*this);
  memory_->mutex.assume_held();
  if (alarm_at_ == time) alarm_at_ = never;
  client_->on_deadline();
}

void ClientDriver::invalidate_observer() {
  const MutexLock letting_go(observer_mutex_);
  MutexLock lock(memory_->mutex);
  auto invalidated = client_->take_invalidated();
  auto* observer = observer_;
  lock.unlock();
  if (observer != nullptr && !invalidated.inos.empty()) observer->let_go(invalidated.inos);
  ClientLock(*this)->release(std::move(invalidated));
}

void ClientDriver::send(const delegations::Request& request) {
  memory_->mutex.assume_held();
  const auto on_reply = [on_loss = std::weak_ptr(link_->on_loss),
                         &alarms = runtime_->alarms()](const Result<Payload>& reply) {
    if (reply) return;
    // This may run before send() returns, and so under the lock.
    alarms.soon([on_loss, cause = reply.error()] {
      if (const auto callback = on_loss.lock()) (*callback)(cause);
    });
  };
  runtime_->send(&link_->receiver, message_to(link_->home.server, request), on_reply);
}

Secret ClientDriver::issue_permit() {
  memory_->mutex.assume_held();
  return PermitScope::issue_for(link_->home.server);
}

void ClientDriver::disconnected() {
  memory_->mutex.assume_held();
  runtime_->retire(link_->receiver);
  link_.reset();
  // Whoever has called the client still holds the driver.
  keep_alive_.reset();
}

bool ClientDriver::invalidate(Ino ino) {
  memory_->mutex.assume_held();
  if (observer_ == nullptr) return false;
  observer_->suspect(ino);
  invalidator_.wake();
  return true;
}

bool ClientDriver::is_in_use(Ino ino) {
  memory_->mutex.assume_held();
  return observer_ != nullptr && observer_->uses(ino);
}

void ClientDriver::directory_moved(Ino directory, const std::string& path) {
  memory_->mutex.assume_held();
  if (observer_ != nullptr) observer_->directory_moved(directory, path);
}

std::shared_ptr<Loss> ClientDriver::begin_loss(const Error& cause) {
  return rescuer_->begin(cause);
}

void ClientDriver::rescue(const std::shared_ptr<Loss>& loss) {
  memory_->mutex.assume_held();
  if (announces_losses_) loss->announce = settings_.on_loss;
  rescuer_->rescue(loss);
}

bool ClientDriver::is_rescue_behind() { return rescuer_->is_behind(); }

}  // namespace ferry::detail
