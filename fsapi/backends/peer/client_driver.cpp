#include "fsapi/backends/peer/client_driver.hpp"

#include <fmt/format.h>

#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/backends/peer/cache_handover.hpp"
#include "fsapi/backends/peer/operation_scope.hpp"
#include "fsapi/backends/peer/permit_scope.hpp"
#include "fsapi/backends/peer/request_sender.hpp"
#include "fsapi/cache/rescuer.hpp"
#include "fsapi/content/content_reader.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {

using delegations::DelegationClient;

namespace {

constexpr const char* history_mark = "reads of ";

}  // namespace

ClientDriver::ClientDriver(PeerFileSystem::Dependencies dependencies,
                           PeerFileSystem::Settings settings)
    : runtime_(dependencies.runtime.shared_from_this()),
      memory_(std::move(dependencies.memory)),
      retained_(std::move(dependencies.retained)),
      rescuer_(std::move(dependencies.rescuer)),
      peer_losses_(std::move(dependencies.peer_losses)),
      node_stop_(std::move(dependencies.node_stop)),
      handovers_(dependencies.handovers),
      content_(dependencies.content),
      settings_(std::move(settings)),
      invalidator_([this] {
        invalidate_observer();
        return never;
      }) {
  delegations::ClientOptions options{.name = settings_.name,
                                     .most_inodes = settings_.most_inodes,
                                     .is_for_api = settings_.is_for_api,
                                     .user = ::geteuid(),
                                     .group = ::getegid(),
                                     .has_log = settings_.log != nullptr,
                                     .gives_up = settings_.gives_up,
                                     .is_switched = settings_.is_switched};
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
  lock.await_handovers();
  auto losses = unlogged_;
  std::ranges::copy(lock->failures().losses(), std::back_inserter(losses));
  if (losses.empty()) return;
  std::vector<std::string> messages;
  messages.reserve(losses.size());
  for (const auto& loss : losses) {
    messages.emplace_back(rescuer_->final_outcome_of(lock.lock_, loss).what());
  }
  const auto& last = losses.back()->cause;
  throw Error(last.code(), fmt::format("{}", fmt::join(messages, "; then ")), errno_of(last));
}

std::shared_ptr<const CacheHandover> ClientDriver::take_handover() {
  ClientLock lock(*this);
  memory_->mutex.assume_held();
  lock.await_handovers();
  return std::exchange(last_handover_, nullptr);
}

void ClientDriver::settle() {
  ClientLock lock(*this);
  const auto confirmed = as_result([&] {
    lock->data().write_back_all();
    lock.finish(lock->await_changes());
  });
  if (!confirmed) lock->disconnect({Errc::shut_down, "its node has stopped"});
}

void ClientDriver::detach() {
  observe(nullptr);
  invalidator_.stop();
  const auto connect = std::exchange(settings_.connect, nullptr);
  const ClientLock lock(*this);
  memory_->mutex.assume_held();
  if (!settings_.is_for_api) {
    for (const auto& loss : unlogged_) loss->announce = nullptr;
    announces_losses_ = false;
    for (const auto& loss : client_->failures().losses()) loss->announce = nullptr;
  }
  try {
    client_->leave_unattended();
  } catch (const std::exception& error) {
    log(Severity::error, error.what());
  }
  if (!link_) return;
  link_->requests->flush();
  keep_alive_ = shared_from_this();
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
  open_channels(*link_);
  if (!settings_.log) return;
  link_->on_node_stop = node_stop_->on_loss_of({}, [weak = weak_from_this()](const Error&) {
    if (const auto self = weak.lock()) self->settle();
  });
}

void ClientDriver::open_channels(Link& link) {
  const auto on_reply = [on_loss = std::weak_ptr(link.on_loss),
                         &alarms = runtime_->alarms()](const Result<Payload>& reply) {
    if (reply) return;
    // This may run before the runtime's send() returns, and so under the lock.
    alarms.soon([on_loss, cause = reply.error()] {
      if (const auto callback = on_loss.lock()) (*callback)(cause);
    });
  };
  const auto send = [&runtime = *runtime_, from = link.receiver, to = link.home.server](
                        const delegations::ToTree& message, Runtime::Completion completion) {
    runtime.send(&from, message_to(to, message), std::move(completion));
  };
  const auto home = link.home.server.home;
  link.requests = std::make_shared<RequestSender>(
      content_, home,
      [send, on_reply](delegations::Request request) { send(std::move(request), on_reply); }, send);
  link.reader = content::ContentReader::open(content_, home, send);
}

void ClientDriver::recall_history() {
  if (settings_.job.empty() || links_ > 1 || !link_) return;
  const auto partition = content_.partition_of(link_->home.server.home);
  if (!partition) return;
  client_->prefetcher().remember_reads();
  content_.run([weak = weak_from_this(), partition, name = history_mark + settings_.job] {
    auto past = decode<std::vector<delegations::PastRead>>(partition->record(name));
    const auto self = weak.lock();
    if (!self || !past) return;
    self->on_link(1, [&](DelegationClient& client) {
      if (!client.has_left()) client.prefetcher().follow(std::move(*past));
    });
  });
}

void ClientDriver::keep_history() {
  const auto reads = client_->prefetcher().history();
  if (const auto partition =
          reads.empty() ? nullptr : content_.partition_of(link_->home.server.home))
    partition->keep_record(history_mark + settings_.job, encode(reads).bytes);
}

void ClientDriver::add_write_basis(Ino ino, Ino basis, std::uint64_t size) {
  memory_->mutex.assume_held();
  if (link_) link_->requests->add_basis(ino, basis, size);
}

void ClientDriver::add_read_basis(Ino ino, content::OwnFile basis) {
  memory_->mutex.assume_held();
  if (link_ && link_->reader) link_->reader->add_basis(ino, std::move(basis));
}

void ClientDriver::remove_bases(Ino ino) {
  memory_->mutex.assume_held();
  if (link_) link_->requests->remove_bases(ino);
  if (link_ && link_->reader) link_->reader->remove_bases(ino);
}

std::shared_ptr<Promise> ClientDriver::ask(content::Query query) {
  memory_->mutex.assume_held();
  if (!link_) throw Error(Errc::unreachable, "its home is lost", EIO);
  return runtime_->request(&link_->receiver,
                           message_to(link_->home.server, delegations::ToTree(std::move(query))));
}

void ClientDriver::on_link(std::uint64_t link,
                           const std::function<void(DelegationClient&)>& input) {
  const ClientLock lock(*this);
  memory_->mutex.assume_held();
  if (link != links_ || !link_) return;
  client_->set_metered(runtime_->link_to(link_->home.server.home).is_metered);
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

void ClientDriver::send(delegations::Request request) {
  memory_->mutex.assume_held();
  link_->requests->send(std::move(request));
}

bool ClientDriver::load(Ticket ticket, const std::vector<content::WantedBytes>& wanted) {
  memory_->mutex.assume_held();
  if (!link_->reader) return false;
  link_->reader->load(
      wanted, [weak = weak_from_this(), link = links_, ticket](content::FoundBytes found) {
        if (const auto self = weak.lock())
          self->on_link(link,
                        [&](DelegationClient& client) { client.loaded(ticket, std::move(found)); });
      });
  return true;
}

void ClientDriver::keep(const ContentVersion& version, const Extent& fetched) {
  memory_->mutex.assume_held();
  if (link_->reader) link_->reader->keep(version, fetched);
}

void ClientDriver::note_read(Ino ino, const ContentVersion& version) {
  memory_->mutex.assume_held();
  if (link_) link_->requests->note_read(ino, version);
}

Secret ClientDriver::issue_permit() {
  memory_->mutex.assume_held();
  return PermitScope::issue_for(link_->home.server);
}

void ClientDriver::disconnected() {
  memory_->mutex.assume_held();
  keep_history();
  link_->requests->flush();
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
  return settings_.rescues ? rescuer_->begin(cause) : std::make_shared<Loss>(Loss{.cause = cause});
}

void ClientDriver::rescue(const std::shared_ptr<Loss>& loss) {
  memory_->mutex.assume_held();
  if (!settings_.rescues) return loss->files.clear();
  if (announces_losses_) loss->announce = settings_.on_loss;
  rescuer_->rescue(loss);
}

bool ClientDriver::is_rescue_behind() { return rescuer_->is_behind(); }

bool ClientDriver::is_home_answering() {
  memory_->mutex.assume_held();
  return runtime_->is_answering(link_->home.server.home);
}

void ClientDriver::hand_over(delegations::Snapshot snapshot) {
  memory_->mutex.assume_held();
  ++running_handovers_;
  auto handover = std::make_shared<CacheHandover>(memory_, std::move(snapshot), settings_.name);
  handovers_.run([self = shared_from_this(), handover = std::move(handover)] {
    self->handed_over(handover, handover->run(*self->settings_.log));
  });
}

void ClientDriver::handed_over(const std::shared_ptr<CacheHandover>& handover,
                               const Result<>& logged) {
  // A CacheHandover is destroyed after the lock, which it takes itself.
  std::shared_ptr<const CacheHandover> earlier;
  const MutexLock lock(memory_->mutex);
  if (!logged) {
    unlogged_.push_back(begin_loss(logged.error().within(
        settings_.name + ": its home was lost, and the last changes cannot be kept for it")));
    unlogged_.back()->files = handover->dirty_files();
    rescue(unlogged_.back());
  }
  handover->drop_bytes();
  if (settings_.is_switched) earlier = std::exchange(last_handover_, handover);
  --running_handovers_;
  progress_.notify_all();
}

}  // namespace ferry::detail
