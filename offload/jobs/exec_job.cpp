#include "offload/jobs/exec_job.hpp"

#include <poll.h>
#include <sys/eventfd.h>

#include <csignal>

#include "actors/runtime/promise.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/backends/peer/peer_loss_watchers.hpp"
#include "fsapi/frontends/fuse/mount.hpp"
#include "fsapi/frontends/preload/host.hpp"
#include "fsapi/service/directories.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

using Kind = ControlMessage::Kind;

/// A program gets only a few of the node's variables, because the others may hold secrets.
std::vector<std::string> environment_for(const Program& program, bool is_confined) {
  std::map<std::string, std::string> entries{{"PWD", "PWD=" + program.directory}};
  for (const std::string name :
       {"PATH", "HOME", "USER", "LOGNAME", "SHELL", "LANG", "TZ", "TMPDIR"}) {
    if (const char* value = std::getenv(name.c_str())) entries[name] = name + "=" + value;
  }
  if (is_confined) {
    entries["HOME"] = "HOME=/tmp";
    entries["PATH"] = "PATH=/usr/local/bin:/usr/bin:/bin";
    entries.erase("TMPDIR");
  }
  for (const auto& entry : program.environment) entries[entry.substr(0, entry.find('='))] = entry;
  std::vector<std::string> environment;
  environment.reserve(entries.size());
  for (auto& [name, entry] : entries) environment.push_back(std::move(entry));
  return environment;
}

int signal_called(const std::string& name) {
  for (int number = 1; number < SIGRTMIN; ++number) {
    if (const char* known = ::sigabbrev_np(number); known != nullptr && name == known)
      return number;
  }
  return 0;
}

}  // namespace

ExecJob::ExecJob(Services services, ExecRequest request, std::optional<Confinement> confinement)
    : node_(std::move(services)),
      request_(std::move(request)),
      confinement_(std::move(confinement)),
      wake_(::eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) {
  if (!wake_) refuse(errno);
}

Address ExecJob::spawn() {
  static const ActorType type{"ferry.program", 1};
  const auto handle = [self = shared_from_this()](const Payload& arguments) {
    self->receive(read_message<ControlMessage>(arguments));
    return Payload();
  };
  self_ = node_.runtime.spawn(
      type, std::make_unique<SystemActor>(handle, "a program stays where it runs"),
      {ThreadClass::system, [name = request_.program.arguments[0]] { return name; }});
  on_loss_ = node_.peer_losses.on_loss_of(request_.caller.home,
                                          [weak = weak_from_this()](const Error& cause) {
                                            if (const auto self = weak.lock())
                                              self->end(cause.what());
                                          });
  return self_.actor;
}

void ExecJob::end(const std::string& why) {
  const MutexLock lock(mutex_);
  ended_because_ = ended_because_.value_or(why);
  ::eventfd_write(wake_.get(), 1);
}

void ExecJob::receive(ControlMessage message) {
  if (message.kind == Kind::finish) return end("its caller has gone");
  const MutexLock lock(mutex_);
  waiting_bytes_ += message.bytes.size() + 1;
  if (waiting_bytes_ > 4 * stream_window_bytes) ended_because_ = "its caller sent too much";
  if (!ended_because_) messages_.push_back(std::move(message));
  ::eventfd_write(wake_.get(), 1);
}

void ExecJob::send(const ControlMessage& message) {
  node_.runtime.send(&self_, message_to(request_.caller, message),
                     [weak = weak_from_this()](const auto& reply) {
                       if (const auto self = reply ? nullptr : weak.lock())
                         self->end(reply.error().what());
                     });
}

void ExecJob::run() {
  ::pthread_setname_np(::pthread_self(), "ferry.exec");
  sigset_t broken_pipe;
  sigemptyset(&broken_pipe);
  sigaddset(&broken_pipe, SIGPIPE);
  ::pthread_sigmask(SIG_BLOCK, &broken_pipe, nullptr);

  ControlMessage done{Kind::done, 1};
  std::optional<Error> failure;
  std::vector<MappedTree> trees;
  try {
    trees = open_shares();
    const auto status = request_.program.wants_preload ? std::nullopt : run_with_fuse(trees);
    done.number = status ? *status : run_with_preload(trees, failure);
  } catch (const std::exception& error) {
    failure = Error(Errc::io, error.what());
  }
  failure = close_all(trees, failure);
  trees.clear();
  request_.shares.clear();
  if (const MutexLock lock(mutex_); !failure && ended_because_) {
    failure = Error(Errc::shut_down, "the program was ended: " + *ended_because_);
  }
  if (failure) done.bytes = failure->what();
  // Waits for the reply, or the goodbye of a node that is stopping could overtake the outcome.
  node_.runtime.request(&self_, message_to(request_.caller, done))->wait();
  node_.runtime.retire(self_);
}

std::vector<MappedTree> ExecJob::open_shares() {
  std::vector<MappedTree> trees;
  for (auto& [directory, served] : request_.shares) {
    if (!directory.starts_with('/') || directory.size() < 2) refuse(EINVAL);
    const auto connect = [only = std::make_shared<ServedGrant>(std::move(served))] {
      if (!only->grant) throw Error(Errc::unreachable, "its caller is lost");
      return std::move(*only);
    };
    trees.push_back({directory, node_.directories.open_cache(directory, connect)});
  }
  return trees;
}

Launcher::Command ExecJob::command() const {
  const auto& program = request_.program;
  return {.arguments = program.arguments,
          .environment = environment_for(program, confinement_.has_value()),
          .directory = program.directory,
          .umask = program.umask,
          .confinement = confinement_};
}

Launcher::Streams ExecJob::open_streams() {
  Launcher::Streams theirs;
  std::tie(theirs[0], input_) = make_pipe();
  ::fcntl(input_.get(), F_SETFL, O_NONBLOCK);
  std::tie(outputs_[1].pipe, theirs[1]) = make_pipe();
  if (request_.program.merges_output) {
    theirs[2] = Descriptor(::fcntl(theirs[1].get(), F_DUPFD_CLOEXEC, 0));
  } else {
    std::tie(outputs_[2].pipe, theirs[2]) = make_pipe();
  }
  return theirs;
}

std::optional<int> ExecJob::run_with_fuse(const std::vector<MappedTree>& trees) {
  auto with_mounts = command();
  for (const auto& each : trees) with_mounts.mounts.push_back(each.directory);
  std::list<Mount> mounts;  // They outlast the launcher, whose programs may wait for them.
  Launcher launcher(with_mounts, open_streams());
  for (const auto& each : trees) {
    const auto device = launcher.take_device();
    if (!device) {
      log(Severity::info, "serving a program by preload: " + std::string(device.error().what()));
      return std::nullopt;
    }
    mounts.emplace_back(each.tree, *device);
  }
  return pump(launcher);
}

int ExecJob::run_with_preload(const std::vector<MappedTree>& trees, std::optional<Error>& failure) {
  PreloadHost host(trees, node_.rescuer, node_.wal_indexes);
  auto preloaded = command();
  add_preload(preloaded.environment, host.setting());
  Launcher launcher(preloaded, open_streams());
  const int status = pump(launcher);
  failure = host.stop();
  return status;
}

int ExecJob::pump(Launcher& launcher) {
  std::optional<int> status;
  while (!status || outputs_[1].pipe || outputs_[2].pipe) {
    const auto readable = [&](const Output& output) {
      return pollfd{output.untaken < stream_window_bytes ? output.pipe.get() : -1, POLLIN, 0};
    };
    std::array<pollfd, 5> waits{{{unfed_.empty() ? -1 : input_.get(), POLLOUT, 0},
                                 readable(outputs_[1]),
                                 readable(outputs_[2]),
                                 {status ? -1 : launcher.socket().get(), POLLIN, 0},
                                 {wake_.get(), POLLIN, 0}}};
    if (::poll(waits.data(), waits.size(), -1) <= 0) continue;
    for (const int stream : {1, 2}) {
      if (waits.at(stream).revents != 0) forward_output(stream);
    }
    if (waits[3].revents != 0) status = launcher.take_outcome().status;
    if (waits[4].revents != 0) take_messages(launcher);
    feed_input();
  }
  return *status;
}

void ExecJob::take_messages(Launcher& launcher) {
  eventfd_t ignored = 0;
  ::eventfd_read(wake_.get(), &ignored);
  const MutexLock lock(mutex_);
  for (const auto& message : std::exchange(messages_, {})) {
    auto& output = outputs_.at(message.number == 2 ? 2 : 1);
    if (message.kind == Kind::data) unfed_ += message.bytes;
    if (message.kind == Kind::data) is_input_over_ = message.bytes.empty();
    if (message.kind == Kind::taken)
      output.untaken -= std::min<std::size_t>(output.untaken, message.size);
    if (message.kind == Kind::refused) output.pipe = {};
    if (message.kind == Kind::signal) launcher.signal(signal_called(message.bytes));
  }
  waiting_bytes_ = unfed_.size();
  if (!ended_because_) return;
  launcher.signal(SIGKILL);
  outputs_ = {};
}

void ExecJob::feed_input() {
  if (input_ && !unfed_.empty()) {
    const auto count = ::write(input_.get(), unfed_.data(), unfed_.size());
    if (count > 0) {
      unfed_.erase(0, static_cast<std::size_t>(count));
      send({Kind::taken, 0, {}, static_cast<std::uint64_t>(count)});
    } else if (errno == EPIPE) {
      input_ = {};
    }
  }
  if (!input_) unfed_.clear();
  if (is_input_over_ && unfed_.empty()) input_ = {};
}

void ExecJob::forward_output(int stream) {
  auto& output = outputs_.at(stream);
  std::string bytes(stream_piece_bytes, '\0');
  const auto count = ::read(output.pipe.get(), bytes.data(), bytes.size());
  if (count <= 0) {
    if (count == 0 || errno != EINTR) output.pipe = {};
    return;
  }
  bytes.resize(static_cast<std::size_t>(count));
  output.untaken += bytes.size();
  send({Kind::data, stream, std::move(bytes)});
}

}  // namespace ferry::detail
