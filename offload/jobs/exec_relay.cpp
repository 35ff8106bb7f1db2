// The caller's node in a ferry exec: it exports the directories, and relays messages between the
// command and the node that runs the program.
#include <fmt/core.h>
#include <sys/eventfd.h>

#include "actors/runtime/promise.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/backends/export/export_servers.hpp"
#include "fsapi/backends/peer/peer_loss_watchers.hpp"
#include "fsapi/service/directories.hpp"
#include "fsapi/session/mirrors.hpp"
#include "offload/jobs/exec_request.hpp"
#include "offload/jobs/jobs.hpp"
#include "offload/pool/pools.hpp"
#include "persistence/base/unix_socket.hpp"

namespace ferry::detail {
namespace {

/// Takes the messages of the program's node: it keeps the last one, and passes the others on to the
/// command. Any thread may use it, even after the exec is over.
class Inbox {
 public:
  explicit Inbox(ControlChannel& command) : command_(&command) {}

  void pass_on(const ControlMessage& message) {
    const MutexLock lock(mutex_);
    if (message.kind != ControlMessage::Kind::done) {
      if (command_ != nullptr) command_->send(message);
    } else if (done_.set(encode(message))) {
      ::eventfd_write(ended_.get(), 1);
    }
  }

  void fail(const Error& cause) {
    if (done_.set(tl::unexpected(cause))) ::eventfd_write(ended_.get(), 1);
  }

  void leave() {
    const MutexLock lock(mutex_);
    command_ = nullptr;
  }

  [[nodiscard]] const Descriptor& ended() const { return ended_; }
  ControlMessage get() {
    return value_or_throw(decode<ControlMessage>(value_or_throw(*done_.wait()).bytes));
  }

 private:
  Mutex mutex_;
  ControlChannel* command_ FERRY_GUARDED_BY(mutex_);  ///< Null once the exec is over.
  Descriptor ended_{::eventfd(0, EFD_CLOEXEC)};
  Promise done_{{}};
};

ExportedDirectory export_directory(const ExecRelayServices& services,
                                   const std::string& directory) try {
  const auto data = std::filesystem::canonical(services.options.data);
  if (is_within(directory, data)) throw Error(Errc::denied, "it holds the node's secret key");
  const Descriptor root(::open(directory.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC));
  if (!root) refuse(errno);
  return {directory, services.directories.serve_disk(root, directory, Access::read_write, data)};
} catch (const Error& error) {
  throw error.within("cannot share " + directory);
}

NodeId node_called(const ExecRelayServices& services, const std::string& name) {
  if (services.roster.is_pool(name)) return services.pools.choose_for_program(name);
  const auto peer = services.roster.resolve(name);
  const bool is_own = peer ? *peer == services.roster.id() : name == services.options.name;
  return is_own ? services.own_node() : value_or_throw(peer);
}

class Relay {
 public:
  Relay(const ExecRelayServices& services, const std::string& node, ControlChannel& command)
      : runtime_(services.runtime),
        command_(command),
        node_(node_called(services, node)),
        inbox_(std::make_shared<Inbox>(command)),
        on_loss_(services.peer_losses.on_loss_of(
            node_, [inbox = inbox_](const Error& cause) { inbox->fail(cause); })) {
    static const ActorType type{"ferry.exec-caller", 1};
    const auto handle = [inbox = inbox_](const Payload& arguments) {
      inbox->pass_on(read_message<ControlMessage>(arguments));
      return Payload();
    };
    self_ = runtime_.spawn(type, std::make_unique<SystemActor>(handle, "it stays with its command"),
                           {ThreadClass::system, [node] { return "on " + node; }});
  }
  Relay(const Relay&) = delete;
  Relay& operator=(const Relay&) = delete;
  ~Relay() {
    inbox_->leave();
    for (const auto& grant : exported_) withdraw_export(grant);
    runtime_.retire(self_);
  }

  void start(ExecRequest request) {
    request.caller = self_.actor;
    for (const auto& share : request.shares) exported_.push_back(share.served.grant);
    const auto promise = runtime_.call({node_, {0, exec_service_number}}, "", encode(request));
    const auto& reply = *promise->wait();
    if (!reply && reply.error().code() == Errc::actor_gone) {
      throw Error(Errc::denied, "it runs no programs (start it with ferry serve --allow-exec)");
    }
    job_ = value_or_throw(decode<Address>(value_or_throw(reply).bytes));
    command_.send({ControlMessage::Kind::ready});
  }

  ControlMessage run(const Descriptor& stop) {
    for (;;) {
      const auto ready = wait_for_any({&inbox_->ended(), &stop, &command_.socket()});
      if (ready == 0) return inbox_->get();
      const auto message = ready == 2 ? command_.receive() : std::nullopt;
      runtime_.send(
          &self_, message_to(job_, message.value_or(ControlMessage{ControlMessage::Kind::finish})),
          {});
      if (message) continue;
      // The program's writes so far still come home, even if its output has nowhere to go.
      ::shutdown(command_.socket().get(), SHUT_RDWR);
      return inbox_->get();
    }
  }

 private:
  Runtime& runtime_;
  ControlChannel& command_;
  NodeId node_;
  std::shared_ptr<Inbox> inbox_;
  std::shared_ptr<void> on_loss_;
  Instance self_;
  Address job_;
  std::vector<RemoteRef> exported_;  ///< The other node must not keep them past the end.
};

}  // namespace

ControlMessage relay_exec(const ExecRelayServices& services, const JobRequest& request,
                          ControlChannel& command, const Descriptor& stop) try {
  Relay relay(services, request.node, command);
  ExecRequest exec{request.program};
  for (const auto& map : request.maps)
    exec.shares.push_back(export_directory(services, map.directory));
  relay.start(std::move(exec));
  return relay.run(stop);
} catch (const Error& error) {
  throw error.within(
      fmt::format("cannot run {} on \"{}\"", request.program.arguments.at(0), request.node));
}

}  // namespace ferry::detail
