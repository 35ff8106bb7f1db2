#include "offload/jobs/server/hosted_job.hpp"

#include <fmt/format.h>
#include <sys/eventfd.h>

#include <csignal>

#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/backends/peer/peer_loss_watchers.hpp"
#include "offload/jobs/job_record.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;
using Kind = ControlMessage::Kind;
using State = JobStatus::State;

constexpr auto time_to_end_by_itself = 3s;
constexpr auto time_between_looks = 200ms;

ControlMessage done_message(const JobStatus& status) {
  return {Kind::done, status.exit_status, status.failure, status.state == State::done ? 0U : 1U};
}

std::string joined(const std::string& one, const std::string& other) {
  return one.empty() || other.empty() ? one + other : one + "; " + other;
}

}  // namespace

HostedJob::HostedJob(Services services, std::filesystem::path directory, HostedJobRecord record,
                     std::optional<JobProgram> program)
    : node_(std::move(services)),
      directory_(std::move(directory)),
      files_(std::make_shared<JobFiles>(node_.files, directory_, record.shares)),
      wake_(checked(::eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK))),
      confinement_(program ? program->confinement : std::nullopt),
      record_(std::move(record)),
      program_(std::move(program)),
      streams_({[this](const Address& follower, const ControlMessage& message) {
                  const auto gone = [weak = weak_from_this(), follower] {
                    if (const auto self = weak.lock()) self->pass(follower, {Kind::finish});
                  };
                  if (message.kind == Kind::done) {
                    for (const auto& warning : this->record().status.warnings)
                      node_.send(message_to(follower, ControlMessage{Kind::warning, 0, warning}),
                                 {});
                  }
                  node_.send(message_to(follower, message), gone);
                },
                [this](const NodeId& node) { return node_.files.runtime.is_answering(node); }},
               directory_, record_.is_detached) {
  if (program_) return;
  auto& status = record_.status;
  if (status.state == State::fetching || status.state == State::running) {
    status = {status.id, State::sending, 128 + SIGKILL, "the program was ended: its node has died"};
    record_.ended_at = wall_clock();
  }
  streams_.announce_start();
  if (status.state == State::done) streams_.finish(done_message(status));
}

HostedJobRecord HostedJob::record() const {
  const MutexLock lock(mutex_);
  return record_;
}

void HostedJob::set_status(const std::function<void(JobStatus&)>& change) {
  const MutexLock lock(mutex_);
  change(record_.status);
  if (record_.status.state >= State::sending && record_.ended_at.count() == 0)
    record_.ended_at = wall_clock();
}

// A job works on a full disk too, for as long as its device is there.
void HostedJob::save() {
  const auto saved = as_result([&] {
    const auto copy = record();
    write_job_record(directory_, encode(copy).bytes, copy.is_detached || files_->has_logs());
  });
  if (!saved) log(Severity::warning, saved.error().within("cannot record a job").what());
}

void HostedJob::post(std::function<void()> step) {
  const MutexLock lock(mutex_);
  if (Clock::now() > shutdown_at_.load()) return;
  steps_.push_back(std::move(step));
  ::eventfd_write(wake_.get(), 1);
  // Replacing the thread joins the last one, which has nothing left to do.
  if (!std::exchange(has_thread_, true)) thread_ = std::jthread([this] { work(); });
}

void HostedJob::provide(const Address& provider) {
  files_->set_provider(provider);
  post([this, provider] {
    watch(provider.home);
    away_since_ = never;
    if (record().status.state == State::sending) send_at_ = Clock::now();
  });
}

void HostedJob::follow(const Address& follower, const Following& following) {
  post([this, follower, following] {
    watch(follower.home);
    streams_.add_follower(follower, following);
  });
}

void HostedJob::pass(const Address& follower, ControlMessage message) {
  post([this, follower, message = std::move(message)] { streams_.receive(follower, message); });
}

void HostedJob::end(const std::string& why, bool at_once) {
  post([this, why, at_once] {
    if (record().status.state > State::running) return;
    ended_because_ = ended_because_.value_or(why);
    kill_at_ = std::min(kill_at_, Clock::now() + (at_once ? 0s : time_to_end_by_itself));
    if (!at_once && launcher_ != nullptr) launcher_->signal(SIGTERM);
  });
}

void HostedJob::begin_shutdown(Time deadline) {
  end("its node has stopped", /*at_once=*/true);
  shutdown_at_ = deadline;
  ::eventfd_write(wake_.get(), 1);
}

void HostedJob::await_thread() {
  MutexLock lock(mutex_);
  while (has_thread_) thread_ended_.wait(lock);
  lock.unlock();
  is_cancelled_ = true;
  files_->stop();
  background_.wait();
}

void HostedJob::erase() {
  const auto rescued = as_result([&] { files_->rescue_unsent(); });
  begin_shutdown(Clock::now() + 1s);
  await_thread();
  if (!rescued) return log(Severity::error, rescued.error().within("cannot delete a job").what());
  std::error_code ignored;
  std::filesystem::remove_all(directory_, ignored);
}

void HostedJob::watch(const NodeId& node) {
  if (watches_.contains(node)) return;
  watches_[node] =
      node_.peer_losses.on_loss_of(node, [weak = weak_from_this(), node](const Error&) {
        if (const auto self = weak.lock()) self->note_loss(node);
      });
}

// The provider goes at once, as the next session's request may come before the step runs.
void HostedJob::note_loss(const NodeId& node) {
  if (files_->provider().home == node) files_->set_provider({});
  post([this, node] {
    streams_.remove_followers_on(node);
    if (!files_->provider().home) away_since_ = std::min(away_since_, Clock::now());
  });
}

void HostedJob::work() {
  ::pthread_setname_np(::pthread_self(), "ferry.exec");
  sigset_t broken_pipe;
  sigemptyset(&broken_pipe);
  sigaddset(&broken_pipe, SIGPIPE);
  ::pthread_sigmask(SIG_BLOCK, &broken_pipe, nullptr);
  if (program_) run_program();
  for (;; turn()) {
    const bool is_busy = is_sending_ || send_at_ != never || streams_.has_followers();
    const MutexLock lock(mutex_);
    if ((is_busy || !steps_.empty()) && Clock::now() <= shutdown_at_.load()) continue;
    has_thread_ = false;
    thread_ended_.notify_all();
    return;
  }
}

void HostedJob::run_program() {
  save();
  JobProgram::Ending ending;
  std::vector<MappedTree> trees;
  try {
    if (program_->request.program.prefetches) prefetch();
    trees = files_->open(program_->request.program);
    const auto open_streams = [&] {
      return streams_.open(program_->request.program, !program_->request.is_detached);
    };
    ending = program_->run(trees, open_streams, [&](Launcher& each) { return supervise(each); });
  } catch (const std::exception& error) {
    ending.failure = Error(Errc::io, error.what());
  }
  streams_.drain();
  ending.failure = close_all(trees, ending.failure);
  trees.clear();
  program_.reset();
  kill_at_ = away_since_ = never;
  set_status([&](JobStatus& status) {
    status = {status.id, State::sending, ending.status, {}, ending.warnings};
    if (!ended_because_.value_or("").empty())
      status.failure = "the program was ended: " + *ended_because_;
    if (ending.failure) status.failure = joined(status.failure, ending.failure->what());
  });
  if (!files_->has_logs()) return finish(OfflineLog::Sent());
  save();
  send_at_ = Clock::now();
}

void HostedJob::prefetch() {
  std::optional<Result<>> fetched;
  std::atomic<bool> is_given_up = false;
  background_.run([&] {
    const CancellationScope until_ended(
        CancellationScope::when([&] { return is_given_up.load(); }));
    const auto result = as_result([&] { files_->prefetch(); });
    const MutexLock lock(mutex_);
    steps_.emplace_back([&, result] { fetched = result; });
    ::eventfd_write(wake_.get(), 1);
  });
  while (!fetched) {
    turn();
    is_given_up = ended_because_.has_value();
  }
  background_.wait();
  if (is_given_up) throw Error(Errc::cancelled, "it was stopped before its program had started");
  value_or_throw(*fetched);
}

int HostedJob::supervise(Launcher& launcher) {
  set_status([](JobStatus& status) { status.state = State::running; });
  streams_.set_launcher(launcher_ = &launcher);
  const Finally forgotten([&] { streams_.set_launcher(launcher_ = nullptr); });
  streams_.announce_start();
  for (;;) {
    const bool has_report = turn(&launcher.socket());
    if (const auto outcome = launcher.poll_outcome(has_report)) return outcome->status;
  }
}

bool HostedJob::turn(const Descriptor* other) {
  std::vector<pollfd> waits{{other != nullptr ? other->get() : -1, POLLIN, 0},
                            {wake_.get(), POLLIN, 0}};
  streams_.pump();
  const auto now = Clock::now();
  const auto gives_up_at = away_since_ != never && program_ ? away_since_ + node_.absence : never;
  auto due = std::min({kill_at_, gives_up_at, send_at_, shutdown_at_.load()});
  if (streams_.add_waits(waits)) due = std::min(due, now + time_between_looks);
  const bool has_reason_to_wait =
      program_ || is_sending_ || streams_.has_followers() || send_at_ != never;
  // The clock of poll() stops in a suspend, so a long wait is made of short ones.
  const auto timeout = std::clamp<Duration>(due == never ? 1h : due - now, 0s, 1h);
  const auto timeout_ms = std::chrono::ceil<std::chrono::milliseconds>(timeout).count();
  ::poll(waits.data(), waits.size(), has_reason_to_wait ? static_cast<int>(timeout_ms) : 0);

  eventfd_t ignored = 0;
  ::eventfd_read(wake_.get(), &ignored);
  MutexLock lock(mutex_);
  const auto steps = std::exchange(steps_, {});
  lock.unlock();
  for (const auto& step : steps) step();
  if (away_since_ != never && Clock::now() >= gives_up_at) {
    away_since_ = never;
    ended_because_ = "its device was away for too long (raise absence in the server's ferry.toml)";
    kill_at_ = Clock::now();
  }
  if (Clock::now() >= kill_at_) {
    kill_at_ = never;
    if (launcher_ != nullptr) launcher_->signal(SIGKILL);
  }
  if (Clock::now() >= send_at_) start_sending();
  streams_.pump();
  return waits[0].revents != 0;
}

void HostedJob::start_sending() {
  send_at_ = never;
  if (is_sending_ || !files_->provider().home) return;
  is_sending_ = true;
  streams_.finish(std::nullopt);
  background_.run([this] {
    const CancellationScope until_stopped(
        CancellationScope::when([&] { return is_cancelled_.load(); }));
    post([this, sent = as_result([&] { return files_->send(); })] {
      is_sending_ = false;
      if (!sent && sent.error().code() == Errc::unreachable) {
        send_at_ = Clock::now() + time_between_looks;
      } else {
        finish(sent);
      }
    });
  });
}

/// Writes that the device has refused stay in the log, and the next provider gets another try.
void HostedJob::finish(const Result<OfflineLog::Sent>& sent) {
  std::string refused = sent ? "" : sent.error().what();
  if (sent && !sent->refusals.empty()) refused = sent->refusals.front().what();
  if (sent && sent->refusals.size() > 1)
    refused += fmt::format("; nor {} more", sent->refusals.size() - 1);
  if (refused.empty()) {
    set_status([&](JobStatus& status) {
      status.state = State::done;
      for (const auto& [path, copy] : sent->copies)
        status.warnings.push_back(describe_copy(path, copy));
    });
    save();
  }
  auto status = record().status;
  if (!refused.empty()) {
    status.failure =
        joined(status.failure, fmt::format("{} (ferry wait {} tries again)", refused, status.id));
  }
  report(status);
}

void HostedJob::report(const JobStatus& status) {
  streams_.finish(done_message(status));
  if (const auto provider = files_->provider(); provider.home)
    node_.send(message_to(provider, provider_request::Any(status)), {});
  streams_.pump();
}

}  // namespace ferry::detail
