// The caller's node in a ferry exec: it lends the directories, and passes notes on both ways.
#include <fmt/core.h>
#include <sys/eventfd.h>

#include "actors/runtime/promise.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/backends/disk/tree_server.hpp"
#include "fsapi/service/file_service.hpp"
#include "offload/pool/pools.hpp"
#include "offload/programs/exec_order.hpp"
#include "offload/programs/jobs.hpp"
#include "offload/station.hpp"
#include "persistence/base/unix_socket.hpp"

namespace ferry::detail {
namespace {

/// Any thread may use it, even after the exec is over.
class Outcome {
 public:
  explicit Outcome(Conversation& command) : command_(&command) {}

  void pass_on(const Note& note) {
    const std::lock_guard lock(mutex_);
    if (note.kind != Note::Kind::done) {
      if (command_ != nullptr) command_->say(note);
    } else if (done_.set(encode(note))) {
      ::eventfd_write(ended_.get(), 1);
    }
  }

  void fail(const Error& cause) {
    if (done_.set(tl::unexpected(cause))) ::eventfd_write(ended_.get(), 1);
  }

  void leave() {
    const std::lock_guard lock(mutex_);
    command_ = nullptr;
  }

  [[nodiscard]] const Descriptor& ended() const { return ended_; }
  Note get() { return value_or_throw(decode<Note>(value_or_throw(*done_.wait()).bytes)); }

 private:
  std::mutex mutex_;
  Conversation* command_;
  Descriptor ended_{::eventfd(0, EFD_CLOEXEC)};
  Promise done_{{}};
};

SharedTree lend(const Station& station, const std::string& directory) try {
  const auto data = std::filesystem::canonical(station.options().data);
  if (is_within(directory, data)) throw Error(Errc::denied, "it holds the node's secret key");
  const Descriptor root(::open(directory.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC));
  if (!root) refuse(errno);
  return {directory, serve_tree(*station.runtime(), root, directory, Access::read_write, data)};
} catch (const Error& error) {
  throw error.within("cannot share " + directory);
}

NodeId node_called(const Station& station, const std::string& name) {
  if (station.roster().is_pool(name)) return station.pools().choose_for_program(name);
  const auto peer = station.roster().resolve(name);
  return !peer && name == station.options().name ? station.roster().id() : value_or_throw(peer);
}

class Relay {
 public:
  Relay(const Station& station, const std::string& node, Conversation& command)
      : runtime_(*station.runtime()),
        command_(command),
        node_(node_called(station, node)),
        outcome_(std::make_shared<Outcome>(command)),
        on_loss_(FileService::of(runtime_).on_loss_of(
            node_, [outcome = outcome_](const Error& cause) { outcome->fail(cause); })) {
    static const ActorType type{"ferry.exec-caller", 1};
    const auto handle = [outcome = outcome_](const Payload& arguments) {
      outcome->pass_on(read_message<Note>(arguments));
      return Payload();
    };
    self_ = runtime_.spawn(type, std::make_unique<SystemActor>(handle, "it stays with its command"),
                           {ThreadClass::system, [node] { return "on " + node; }});
  }
  Relay(const Relay&) = delete;
  Relay& operator=(const Relay&) = delete;
  ~Relay() {
    outcome_->leave();
    for (const auto& grant : lent_) withdraw_tree(grant);
    runtime_.retire(self_);
  }

  void start(ExecOrder order) {
    order.caller = self_.actor;
    for (const auto& share : order.shares) lent_.push_back(share.image.grant);
    const auto promise = runtime_.call({node_, {0, exec_service_number}}, "", encode(order));
    const auto& reply = *promise->wait();
    if (!reply && reply.error().code() == Errc::actor_gone) {
      throw Error(Errc::denied, "it runs no programs (start it with ferry serve --allow-exec)");
    }
    job_ = value_or_throw(decode<Address>(value_or_throw(reply).bytes));
    command_.say({Note::Kind::ready});
  }

  Note run(const Descriptor& stop) {
    for (;;) {
      const auto ready = wait_for_any({&outcome_->ended(), &stop, &command_.socket()});
      if (ready == 0) return outcome_->get();
      const auto note = ready == 2 ? command_.hear() : std::nullopt;
      runtime_.send(&self_, message_to(job_, note.value_or(Note{Note::Kind::finish})), {});
      if (note) continue;
      // The program's writes so far still come home, even if its output has nowhere to go.
      ::shutdown(command_.socket().get(), SHUT_RDWR);
      return outcome_->get();
    }
  }

 private:
  Runtime& runtime_;
  Conversation& command_;
  NodeId node_;
  std::shared_ptr<Outcome> outcome_;
  std::shared_ptr<FileService::OnLoss> on_loss_;
  Instance self_;
  Address job_;
  std::vector<RemoteRef> lent_;  ///< The other node must not keep them past the end.
};

}  // namespace

Note call_exec(const Station& station, const JobOrder& order, Conversation& command,
               const Descriptor& stop) try {
  Relay relay(station, order.node, command);
  ExecOrder exec{order.program};
  for (const auto& map : order.maps) exec.shares.push_back(lend(station, map.directory));
  relay.start(std::move(exec));
  return relay.run(stop);
} catch (const Error& error) {
  throw error.within(
      fmt::format("cannot run {} on \"{}\"", order.program.arguments.at(0), order.node));
}

}  // namespace ferry::detail
