#include "offload/programs/exec_job.hpp"

#include <poll.h>
#include <sys/eventfd.h>

#include <csignal>

#include "actors/runtime/promise.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/frontends/fuse/mount.hpp"
#include "fsapi/frontends/preload/host.hpp"
#include "fsapi/tree/open_tree.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

using Kind = Note::Kind;

std::pair<Descriptor, Descriptor> make_pipe() {
  std::array<int, 2> ends{};
  if (::pipe2(ends.data(), O_CLOEXEC) != 0) throw Error::from_errno(errno, "cannot make a pipe");
  return {Descriptor(ends[0]), Descriptor(ends[1])};
}

/// The rest of the node's environment may hold secrets.
std::vector<std::string> environment_for(const Program& program) {
  std::map<std::string, std::string> entries{{"PWD", "PWD=" + program.directory}};
  for (const std::string name :
       {"PATH", "HOME", "USER", "LOGNAME", "SHELL", "LANG", "TZ", "TMPDIR"}) {
    if (const char* value = std::getenv(name.c_str())) entries[name] = name + "=" + value;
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

ExecJob::ExecJob(Runtime& runtime, ExecOrder order)
    : runtime_(runtime), order_(std::move(order)), wake_(::eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) {
  if (!wake_) refuse(errno);
}

Address ExecJob::spawn() {
  static const ActorType type{"ferry.program", 1};
  const auto handle = [self = shared_from_this()](const Payload& arguments) {
    self->receive(read_message<Note>(arguments));
    return Payload();
  };
  self_ =
      runtime_.spawn(type, std::make_unique<SystemActor>(handle, "a program stays where it runs"),
                     {ThreadClass::system, [name = order_.program.arguments[0]] { return name; }});
  on_loss_ = FileService::of(runtime_).on_loss_of(order_.caller.home,
                                                  [weak = weak_from_this()](const Error& cause) {
                                                    if (const auto self = weak.lock())
                                                      self->end(cause.what());
                                                  });
  return self_.actor;
}

void ExecJob::end(const std::string& why) {
  const std::lock_guard lock(mutex_);
  ended_because_ = ended_because_.value_or(why);
  ::eventfd_write(wake_.get(), 1);
}

void ExecJob::receive(Note note) {
  if (note.kind == Kind::finish) return end("its caller has gone");
  const std::lock_guard lock(mutex_);
  waiting_bytes_ += note.bytes.size() + 1;
  if (waiting_bytes_ > 4 * stream_window_bytes) ended_because_ = "its caller sent too much";
  if (!ended_because_) notes_.push_back(std::move(note));
  ::eventfd_write(wake_.get(), 1);
}

void ExecJob::say(const Note& note) {
  runtime_.send(&self_, message_to(order_.caller, note),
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

  Note done{Kind::done, 1};
  std::optional<Error> failure;
  std::vector<MappedTree> trees;
  try {
    trees = open_trees();
    const auto status = order_.program.wants_preload ? std::nullopt : run_with_fuse(trees);
    done.number = status ? *status : run_with_preload(trees, failure);
  } catch (const std::exception& error) {
    failure = Error(Errc::io, error.what());
  }
  failure = close_all(trees, failure);
  trees.clear();
  order_.shares.clear();
  if (const std::lock_guard lock(mutex_); !failure && ended_because_) {
    failure = Error(Errc::shut_down, "the program was ended: " + *ended_because_);
  }
  if (failure) done.bytes = failure->what();
  // Waits for the reply, or the goodbye of a node that is stopping could overtake the outcome.
  const auto heard = std::make_shared<Promise>(order_.caller);
  runtime_.send(&self_, message_to(order_.caller, done),
                [heard](Result<Payload> reply) { heard->set(std::move(reply)); });
  heard->wait();
  runtime_.retire(self_);
}

std::vector<MappedTree> ExecJob::open_trees() {
  std::vector<MappedTree> trees;
  for (auto& [directory, image] : order_.shares) {
    if (!directory.starts_with('/') || directory.size() < 2) refuse(EINVAL);
    const auto connect = [only = std::make_shared<TreeImage>(std::move(image))] {
      if (!only->grant) throw Error(Errc::unreachable, "its caller is lost");
      return std::move(*only);
    };
    trees.push_back({directory, open_tree(runtime_, directory, connect)});
  }
  return trees;
}

Launcher::Streams ExecJob::open_streams() {
  Launcher::Streams theirs;
  std::tie(theirs[0], input_) = make_pipe();
  ::fcntl(input_.get(), F_SETFL, O_NONBLOCK);
  std::tie(outputs_[1].pipe, theirs[1]) = make_pipe();
  if (order_.program.merges_output) {
    theirs[2] = Descriptor(::fcntl(theirs[1].get(), F_DUPFD_CLOEXEC, 0));
  } else {
    std::tie(outputs_[2].pipe, theirs[2]) = make_pipe();
  }
  return theirs;
}

std::optional<int> ExecJob::run_with_fuse(const std::vector<MappedTree>& trees) {
  std::vector<std::string> directories;
  directories.reserve(trees.size());
  for (const auto& each : trees) directories.push_back(each.directory);
  std::list<Mount> mounts;  // They outlast the launcher, whose programs may wait for them.
  Launcher launcher(order_.program, environment_for(order_.program), directories, open_streams());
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
  PreloadHost host(trees, FileService::of(runtime_).rescuer());
  auto environment = environment_for(order_.program);
  add_preload(environment, host.setting());
  Launcher launcher(order_.program, environment, {}, open_streams());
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
    if (waits[3].revents != 0) status = launcher.take_status();
    if (waits[4].revents != 0) take_notes(launcher);
    feed_input();
  }
  return *status;
}

void ExecJob::take_notes(Launcher& launcher) {
  eventfd_t ignored = 0;
  ::eventfd_read(wake_.get(), &ignored);
  const std::lock_guard lock(mutex_);
  for (const auto& note : std::exchange(notes_, {})) {
    auto& output = outputs_.at(note.number == 2 ? 2 : 1);
    if (note.kind == Kind::data) unfed_ += note.bytes;
    if (note.kind == Kind::data) is_input_over_ = note.bytes.empty();
    if (note.kind == Kind::taken)
      output.untaken -= std::min<std::size_t>(output.untaken, note.size);
    if (note.kind == Kind::refused) output.pipe = {};
    if (note.kind == Kind::signal) launcher.signal(signal_called(note.bytes));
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
      say({Kind::taken, 0, {}, static_cast<std::uint64_t>(count)});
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
  say({Kind::data, stream, std::move(bytes)});
}

}  // namespace ferry::detail
