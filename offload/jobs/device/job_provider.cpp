#include "offload/jobs/device/job_provider.hpp"

#include <fcntl.h>
#include <sys/file.h>

#include "actors/identity/roster.hpp"
#include "actors/runtime/promise.hpp"
#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/backends/export/export_servers.hpp"
#include "fsapi/backends/peer/peer_loss_watchers.hpp"
#include "fsapi/service/directories.hpp"
#include "fsapi/session/mirrors.hpp"
#include "offload/jobs/job_record.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;

/// Each try dials for some seconds itself.
constexpr auto time_between_tries = 500ms;
/// A job whose node has not been reached for this long waits for a command to ask about it.
constexpr auto longest_search = kept_job_time;

Descriptor open_share(const std::filesystem::path& data, const DirectoryMap& share) try {
  if (is_within(share.directory, std::filesystem::canonical(data)))
    throw Error(Errc::denied, "it holds the node's secret key");
  return Descriptor(checked(::open(share.directory.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC)));
} catch (const Error& error) {
  throw error.within("cannot share " + share.directory);
}

JobStatus lost(const std::string& id, const Error& cause) {
  return {id, JobStatus::State::done, 1, cause.what()};
}

}  // namespace

Payload reply_of_exec_service(const Result<Payload>& reply) {
  if (!reply && reply.error().code() == Errc::actor_gone)
    throw Error(Errc::denied, "it runs no programs (start it with ferry serve --allow-exec)");
  return value_or_throw(reply);
}

JobProvider::JobProvider(Services services) : node_(std::move(services)), records_(node_.data) {}

NodeId JobProvider::node_called(const std::string& name) const {
  const auto peer = node_.roster.resolve(name);
  const bool is_own = peer ? *peer == node_.roster.id() : name == node_.own_name;
  return is_own ? node_.own_node() : value_or_throw(peer);
}

std::shared_ptr<Promise> JobProvider::ask(const NodeId& node, const job_request::Any& request) {
  return node_.runtime.request(nullptr, message_to({node, {0, exec_service_number}}, request));
}

void JobProvider::start(const OwnJob& job, job_request::Start request) {
  for (const auto& share : job.shares) open_share(node_.data, share);
  const auto node = node_called(job.node);
  // A command that stays can do without the record, as on a full disk.
  const auto recorded = as_result([&] { records_.put(job, request.is_detached); });
  if (request.is_detached) value_or_throw(recorded);
  request.provider = add(job, /*is_known=*/true);
  const bool was_up = node_.runtime.link_to(node).up;
  const auto promise = ask(node, request);
  bool may_have_started = was_up;
  try {
    while (promise->wait(50ms) == nullptr) {
      may_have_started |= node_.runtime.link_to(node).up;
      throw_if_cancelled();
    }
    if (const auto& reply = *promise->wait(); !reply)
      may_have_started &= reply.error().code() == Errc::unreachable;
    reply_of_exec_service(*promise->wait());
  } catch (const Error&) {
    if (may_have_started || promise->wait(0ms) == nullptr) {
      end(job, OwnJobs::Wish::kill);
    } else {
      remove({job.id});
      records_.erase(job.id);
    }
    throw;
  }
}

void JobProvider::resume(const OwnJob& job) {
  if (!job.outcome && add(job, /*is_known=*/false).home) announcer_.wake();
}

void JobProvider::resume_all() {
  const auto now = std::chrono::system_clock::now().time_since_epoch();
  for (const auto& job : records_.all()) {
    if (now < job.started_at + longest_search) resume(job);
  }
}

void JobProvider::end(const OwnJob& job, OwnJobs::Wish wish) {
  records_.set_wish(job.id, wish);
  if (const auto node = as_result([&] { return node_called(job.node); }))
    ask(*node, job_request::Stop{job.id, wish == OwnJobs::Wish::kill});
  try_again(job.id);
}

void JobProvider::forget(const OwnJob& job) {
  remove({job.id});
  {
    const MutexLock lock(outcome_mutex_);
    records_.erase(job.id);
  }
  if (const auto node = as_result([&] { return node_called(job.node); }))
    ask(*node, job_request::Forget{job.id});
}

void JobProvider::stop() {
  announcer_.stop();
  MutexLock lock(mutex_);
  is_stopped_ = true;
  const auto ended = std::exchange(provided_, {});
  lock.unlock();
}

Address JobProvider::add(const OwnJob& job, bool is_known) {
  const auto node = as_result([&] { return node_called(job.node); });
  auto keeps_node = node_.keep_node();
  static const ActorType type{"ferry.job-files", 1};
  const auto handle = [this, id = job.id](const Payload& arguments) {
    return answer(id, arguments);
  };
  const auto actor =
      node_.runtime.spawn(type, std::make_unique<SystemActor>(handle, "it stays with its disk"),
                          {.thread_class = ThreadClass::system, .is_listed = false});
  bool is_added = false;
  const Finally unless_added([&] {
    if (!is_added) node_.runtime.retire(actor);
  });
  const MutexLock lock(mutex_);
  if (is_stopped_ || provided_.contains(job.id)) return {};
  Descriptor held(::open(records_.directory_of(job.id).c_str(), O_RDONLY | O_CLOEXEC));
  if (held && ::flock(held.get(), LOCK_EX | LOCK_NB) != 0) return {};
  auto& provided = provided_[job.id] = {job, actor, std::move(held), std::move(keeps_node)};
  provided.is_known = is_known;
  if (node) watch(provided, *node);
  is_added = true;
  return actor.actor;
}

void JobProvider::watch(Provided& provided, const NodeId& node) {
  if (std::exchange(provided.node, node) == node) return;
  provided.watch = node_.peer_losses.on_loss_of(
      node, [this, id = provided.job.id](const Error& /*cause*/) { try_again(id); });
}

void JobProvider::try_again(const std::string& id) {
  const MutexLock lock(mutex_);
  const auto found = provided_.find(id);
  if (found == provided_.end()) return;
  found->second.is_known = false;
  announcer_.wake_at(found->second.due);
}

void JobProvider::remove(const JobStatus& status) {
  MutexLock lock(mutex_);
  auto entry = provided_.extract(status.id);
  lock.unlock();
  if (!entry) return;
  auto& provided = entry.mapped();
  node_.runtime.retire(provided.actor);
  // The other node must not keep the directories past the end.
  for (const auto& weak : provided.exports) {
    if (const auto grant = weak.lock()) withdraw_export(grant);
  }
  if (status.state != JobStatus::State::done) return;
  provided.job.outcome = status;
  const MutexLock outcome_lock(outcome_mutex_);
  if (::access(records_.directory_of(status.id).c_str(), F_OK) != 0) return;
  const auto recorded = as_result([&] { records_.put(provided.job, false); });
  if (!recorded) log(Severity::warning, recorded.error().what());
}

Time JobProvider::announce() {
  std::vector<std::pair<OwnJob, Address>> due;
  Time next = never;
  MutexLock lock(mutex_);
  for (auto& [id, provided] : provided_) {
    if (provided.is_known) continue;
    if (provided.due > Clock::now()) {
      next = std::min(next, provided.due);
      continue;
    }
    provided.is_known = true;
    provided.due = Clock::now() + time_between_tries;
    due.emplace_back(provided.job, provided.actor.actor);
  }
  lock.unlock();
  for (const auto& [job, provider] : due) announce_to(job, provider);
  return next;
}

void JobProvider::announce_to(const OwnJob& job, const Address& provider) {
  const auto node = as_result([&] { return node_called(job.node); });
  if (!node) return remove(lost(job.id, node.error()));
  if (const MutexLock lock(mutex_); provided_.contains(job.id)) watch(provided_.at(job.id), *node);
  if (const auto wish = records_.wish_for(job.id); wish != OwnJobs::Wish::none)
    ask(*node, job_request::Stop{job.id, wish == OwnJobs::Wish::kill});
  const job_request::Any request = job_request::Provide{job.id, provider};
  const auto on_reply = [this, id = job.id,
                         started_at = job.started_at](const Result<Payload>& reply) {
    const auto status =
        reply.and_then([](const Payload& each) { return decode<JobStatus>(each.bytes); });
    const bool is_too_old =
        std::chrono::system_clock::now().time_since_epoch() > started_at + longest_search;
    if (status && status->state == JobStatus::State::done) return remove(*status);
    if (status) return;
    if (status.error().code() == Errc::not_found) return remove(lost(id, status.error()));
    is_too_old || status.error().code() != Errc::unreachable ? remove({id}) : try_again(id);
  };
  node_.runtime.send(nullptr, message_to({*node, {0, exec_service_number}}, request), on_reply);
}

Payload JobProvider::answer(const std::string& id, const Payload& arguments) {
  const auto request = read_message<provider_request::Any>(arguments);
  const auto* connect = std::get_if<provider_request::Connect>(&request);
  MutexLock lock(mutex_);
  const auto found = provided_.find(id);
  if (found == provided_.end())
    throw Error(Errc::unreachable, "its device no longer serves the job");
  const auto shares = found->second.job.shares;
  lock.unlock();
  if (connect == nullptr) {
    auto status = std::get<JobStatus>(request);
    status.id = id;
    remove(status);
    return {};
  }
  if (connect->share >= shares.size()) refuse(EINVAL);
  const auto served = export_directory(shares[connect->share]);
  lock.lock();
  if (!provided_.contains(id))
    throw Error(Errc::unreachable, "its device no longer serves the job");
  auto& exports = provided_.at(id).exports;
  std::erase_if(exports, [](const auto& weak) { return weak.expired(); });
  exports.push_back(served.grant);
  lock.unlock();
  return encode(served);
}

ServedGrant JobProvider::export_directory(const DirectoryMap& share) const {
  return node_.directories.serve_disk(open_share(node_.data, share), share.directory,
                                      Access::read_write,
                                      {std::filesystem::canonical(node_.data), share.excluded});
}

}  // namespace ferry::detail
