// The device's node in a ferry exec, and in the commands that follow a job later. It passes
// messages between the command and the job's node, and finds the job again after each lost session.
#include <fmt/format.h>
#include <sys/eventfd.h>

#include "actors/identity/roster.hpp"
#include "actors/runtime/promise.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/backends/peer/peer_loss_watchers.hpp"
#include "offload/jobs/device/job_provider.hpp"
#include "offload/jobs/jobs.hpp"
#include "offload/pool/pools.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/unix_socket.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;
using Kind = ControlMessage::Kind;
using Role = Following::Role;

constexpr auto time_between_looks = 200ms;
/// After the user has typed or signalled, the relay watches for this long whether the node answers.
constexpr auto watchful_time = 3s;
constexpr auto wait_for_any_server = 3s;
/// How long a command that has gone keeps its node, so that the job's writes come home.
constexpr auto wait_for_last_writes = 5s;

/// Takes the messages of the job's node in one session: it keeps the last one, and passes the
/// others on to the command. Any thread may use it, even after the session is over.
class Inbox {
 public:
  Inbox(ControlChannel& command, Following following)
      : command_(&command), following_(std::move(following)) {}

  void pass_on(const ControlMessage& message) {
    const MutexLock lock(mutex_);
    if (command_ == nullptr) return;
    if (message.kind == Kind::done) return end(encode(message));
    if (message.kind == Kind::ready) is_ready_ = true;
    if (message.kind == Kind::data && (message.number == 1 || message.number == 2)) {
      if (!following_.offsets) following_.offsets.emplace(2, 0);
      following_.offsets->at(message.number - 1) = message.size;
    }
    command_->send(message);
  }
  void end(Result<Payload> outcome) {
    if (outcome_.set(std::move(outcome))) ::eventfd_write(ended_.get(), 1);
  }
  /// Passes nothing on any more. Returns where the next session must go on.
  Following leave() {
    const MutexLock lock(mutex_);
    command_ = nullptr;
    return following_;
  }

  [[nodiscard]] bool is_ready() const { return is_ready_; }
  [[nodiscard]] const Descriptor& ended() const { return ended_; }
  Result<ControlMessage> outcome() {
    return outcome_.wait()->and_then(
        [](const Payload& done) { return decode<ControlMessage>(done.bytes); });
  }

 private:
  Mutex mutex_;
  ControlChannel* command_ FERRY_GUARDED_BY(mutex_);
  Following following_ FERRY_GUARDED_BY(mutex_);
  std::atomic<bool> is_ready_ = false;
  Descriptor ended_{::eventfd(0, EFD_CLOEXEC)};
  Promise outcome_{{}};
};

class Relay {
 public:
  Relay(const JobRelayServices& services, OwnJob job, Following following, ControlChannel& command,
        const Descriptor& stop)
      : node_(services),
        job_(std::move(job)),
        following_(std::move(following)),
        command_(command),
        stop_(stop) {}

  ControlMessage run() {
    for (;;) {
      node_.provider.resume(job_);
      auto outcome = follow(node_.provider.node_called(job_.node));
      if (outcome) return std::move(*outcome);
      if (outcome.error().code() == Errc::not_found && job_.outcome && !following_.wants_output())
        return {Kind::done, job_.outcome->exit_status, job_.outcome->failure};
      if (outcome.error().code() != Errc::unreachable)
        reply_of_exec_service(tl::unexpected(outcome.error()));
      const bool can_wait = following_.role != Role::logs && following_.role != Role::stop;
      if (!can_wait) throw Error(outcome.error());
      set_away(true);
      has_event(stop_, POLLIN, std::chrono::milliseconds(time_between_looks).count());
    }
  }

 private:
  /// Follows the job for one session.
  Result<ControlMessage> follow(const NodeId& node) {
    const auto inbox = std::make_shared<Inbox>(command_, following_);
    const auto on_loss = node_.peer_losses.on_loss_of(
        node, [inbox](const Error& cause) { inbox->end(fail(Errc::unreachable, cause.what())); });
    static const ActorType type{"ferry.exec-caller", 1};
    const auto handle = [inbox](const Payload& arguments) {
      inbox->pass_on(read_message<ControlMessage>(arguments));
      return Payload();
    };
    self_ = node_.runtime.spawn(type,
                                std::make_unique<SystemActor>(handle, "it stays with its command"),
                                {ThreadClass::system, [name = job_.node] { return "on " + name; }});
    service_ = {node, {0, exec_service_number}};
    const Finally left([&] {
      following_ = inbox->leave();
      node_.runtime.retire(self_);
    });
    send(job_request::Follow{job_.id, self_.actor, following_}, [inbox](Result<Payload> reply) {
      if (!reply) inbox->end(std::move(reply));
    });
    return relay(*inbox);
  }

  void send(const job_request::Any& request, Runtime::Completion completion = {}) {
    node_.runtime.send(&self_, message_to(service_, request), std::move(completion));
  }

  Result<ControlMessage> relay(Inbox& inbox) {
    for (;;) {
      const bool watches = is_away_ || Clock::now() < watches_until_;
      std::array<pollfd, 3> waits{{{inbox.ended().get(), POLLIN, 0},
                                   {stop_.get(), POLLIN, 0},
                                   {command_.socket().get(), POLLIN, 0}}};
      ::poll(
          waits.data(), waits.size(),
          watches ? static_cast<int>(std::chrono::milliseconds(time_between_looks).count()) : -1);
      if (waits[0].revents != 0) return inbox.outcome();
      if (waits[1].revents != 0) return ControlMessage{Kind::away};
      if (watches && inbox.is_ready()) set_away(!node_.runtime.is_answering(service_.home));
      if (waits[2].revents == 0) continue;
      const auto message = command_.receive().value_or(ControlMessage{Kind::finish});
      if (message.kind == Kind::finish || message.kind == Kind::detach)
        return leave(message, inbox);
      if (message.kind == Kind::signal || (message.kind == Kind::data && message.number == 0))
        watches_until_ = Clock::now() + watchful_time;
      send(job_request::Pass{job_.id, self_.actor, message});
    }
  }

  ControlMessage leave(const ControlMessage& why, Inbox& inbox) {
    const bool ends_job = why.kind == Kind::finish &&
                          (following_.role == Role::exec || following_.role == Role::start);
    if (ends_job) node_.provider.end(job_, OwnJobs::Wish::kill);
    if (ends_job && following_.role == Role::exec && !is_away_) {
      // The program's writes so far still come home, even if its output has nowhere to go.
      for (const int stream : {1, 2})
        send(job_request::Pass{job_.id, self_.actor, {Kind::refused, stream}});
      if (has_event(inbox.ended(), POLLIN,
                    std::chrono::milliseconds(wait_for_last_writes).count()) &&
          inbox.outcome()) {
        return *inbox.outcome();
      }
    }
    send(job_request::Pass{job_.id, self_.actor, {Kind::finish}});
    return {Kind::detach};
  }

  void set_away(bool is_away) {
    if (std::exchange(is_away_, is_away) != is_away)
      command_.send({Kind::away, is_away ? 1 : 0, job_.node});
  }

  const JobRelayServices& node_;
  const OwnJob job_;
  Following following_;
  ControlChannel& command_;
  const Descriptor& stop_;
  Instance self_;
  Address service_;
  bool is_away_ = false;
  Time watches_until_;
};

/// The peer that answers first of those that would run a program, or nothing.
std::optional<std::string> any_server(const JobRelayServices& services) {
  std::map<std::string, std::shared_ptr<Promise>> asked;
  for (const auto& peer : services.roster.peers()) {
    if (peer.address.empty() || peer.is(Affiliation::Kind::co_member)) continue;
    const auto name = peer.is(Affiliation::Kind::member) ? peer.pool->pool : peer.name;
    asked.try_emplace(name,
                      services.provider.ask(node_id_of(peer.public_key), job_request::Probe()));
  }
  for (const auto deadline = Clock::now() + wait_for_any_server;
       !asked.empty() && Clock::now() < deadline; pause_for(2ms)) {
    for (const auto& [name, promise] : std::map(asked)) {
      const auto* reply = promise->wait(0ms);
      if (reply != nullptr && *reply) return name;
      if (reply != nullptr) asked.erase(name);
    }
  }
  return std::nullopt;
}

/// Returns nothing if the job is for any server, and none answers.
std::optional<OwnJob> start_job(const JobRelayServices& services, const JobRequest& request,
                                ControlChannel& command, const Descriptor& stop) {
  const CancellationScope until_interrupted(CancellationScope::when(
      [&] { return has_event(stop, POLLIN, 0) || has_event(command.socket(), POLLIN, 0); }));
  auto node = request.node == auto_name ? any_server(services) : request.node;
  if (!node) return std::nullopt;
  if (services.roster.is_pool(*node))
    node = services.roster.name_of(services.pools.choose_for_program(*node));
  OwnJob job{services.provider.records().new_id(), *node, request.program.arguments, request.maps,
             std::chrono::system_clock::now().time_since_epoch()};
  services.provider.start(
      job, {job.id, request.program, job.shares, job.node, request.following.role == Role::start});
  command.send({Kind::job, 0, job.id + " " + job.node});
  return job;
}

}  // namespace

ControlMessage relay_job(const JobRelayServices& services, const JobRequest& request,
                         ControlChannel& command, const Descriptor& stop) {
  const bool starts = request.kind == JobRequest::Kind::exec;
  const auto role = request.following.role;
  auto job = starts ? std::nullopt : std::optional(services.provider.records().get(request.job));
  const auto action =
      starts ? fmt::format("run {} on \"{}\"", request.program.arguments.at(0), request.node)
             : fmt::format("{} the job {} on \"{}\"", role == Role::stop ? "stop" : "follow",
                           job->id, job->node);
  return within(action, [&]() -> ControlMessage {
    if (starts) job = start_job(services, request, command, stop);
    if (!job) return {Kind::refused};
    if (job->outcome && !request.following.wants_output() && job->outcome->warnings.empty())
      return {Kind::done, job->outcome->exit_status, job->outcome->failure};
    if (role == Role::stop)
      services.provider.end(*job, request.is_forced ? OwnJobs::Wish::kill : OwnJobs::Wish::stop);
    auto done = Relay(services, *job, request.following, command, stop).run();
    const bool is_whole = done.kind == Kind::done && done.size == 0;
    if (role == Role::exec && is_whole) services.provider.forget(*job);
    return done;
  });
}

}  // namespace ferry::detail
