#include "offload/pool/member/checkpoint_writer.hpp"

#include "persistence/base/cancellation.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail::pool {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t most_jobs = 8;
/// While a device goes on calling its task, a stored record is out of date at once, and of no use.
constexpr auto quiet_time = 100ms;
constexpr auto longest_delay = 5s;
/// The predecessor's object will do while the store is busy with other takeovers.
constexpr auto pause_after_takeover = 2s;
/// So that a task that changes all the time is being stored for at most a fifth of that time.
constexpr int pause_per_store = 4;

}  // namespace

void CheckpointWriter::stop(Time deadline) {
  const auto is_behind = [&] {
    const MutexLock lock(mutex_);
    for (auto& [name, entry] : entries_) entry.due = {};
    job_.wake();
    return problem_.empty() && std::ranges::any_of(entries_, [](const auto& each) {
             return each.second.is_dirty || each.second.is_busy;
           });
  };
  while (Clock::now() < deadline && is_behind()) std::this_thread::sleep_for(5ms);
  job_.stop();
  jobs_.wait();
}

void CheckpointWriter::changed(const Address& actor) {
  const MutexLock lock(mutex_);
  auto& entry = entries_[RecordStore::name_of(actor)];
  entry.actor = actor;
  entry.changed_at = Clock::now();
  if (std::exchange(entry.is_dirty, true)) return;
  entry.dirty_since = entry.changed_at;
  job_.wake();
}

bool CheckpointWriter::holds(const std::string& task) const {
  const MutexLock lock(mutex_);
  return entries_.contains(task);
}

std::string CheckpointWriter::problem() const {
  const MutexLock lock(mutex_);
  return problem_;
}

void CheckpointWriter::adopt(RecoveryRecord record, Term term) {
  MutexLock lock(mutex_);
  const Task task{record.actor, term, true};
  if (!entries_
           .try_emplace(RecordStore::name_of(record.actor),
                        Entry{task, false, false, 0, Clock::now() + pause_after_takeover})
           .second)
    return;
  lock.unlock();
  runtime_.step(
      [&](Router& router) { router.failover().take_over(std::move(record), Clock::now()); });
}

Time CheckpointWriter::start_jobs() {
  const MutexLock lock(mutex_);
  std::multimap<Time, std::pair<const std::string, Entry>*> dirty;
  for (auto& each : entries_) {
    const auto& entry = each.second;
    const auto ripe_at = std::min(entry.changed_at + quiet_time, entry.dirty_since + longest_delay);
    if (entry.is_dirty && !entry.is_busy) dirty.emplace(std::max(entry.due, ripe_at), &each);
  }
  for (const auto& [due, each] : dirty) {
    if (running_ == most_jobs) break;
    if (due > Clock::now()) return due;
    auto& entry = each->second;
    entry.is_dirty = false;
    entry.is_busy = true;
    ++running_;
    jobs_.run([this, name = each->first, task = Task(entry), lost_term = entry.lost_term,
               check = CancellationScope::current()] {
      const CancellationScope cancellation(check);
      run_job(name, task, lost_term);
    });
  }
  return never;
}

void CheckpointWriter::run_job(const std::string& name, Task task, Term lost_term) {
  const auto since = Clock::now();
  bool is_here = true;
  std::string problem;
  try {
    if (task.term != 0 && task.term == lost_term) {
      task_store_.remove_if_superseded(name, task.term);
      task = {task.actor, 0, true};
    }
    is_here = bring_up_to_date(name, task);
  } catch (const std::exception& error) {
    problem = fmt::format("cannot store the pool's checkpoints: {}", error.what());
  }
  const MutexLock lock(mutex_);
  if (!problem.empty() && problem_.empty()) log(Severity::warning, problem);
  problem_ = problem;
  auto& entry = entries_.at(name);
  static_cast<Task&>(entry) = task;
  entry.is_busy = false;
  entry.is_dirty |= !problem.empty();
  const Duration pause = pause_per_store * (Clock::now() - since);
  entry.due = Clock::now() + (problem.empty() ? pause : 1s);
  if (!is_here && !entry.is_dirty) entries_.erase(name);
  --running_;
  job_.wake();
}

bool CheckpointWriter::bring_up_to_date(const std::string& name, Task& task) {
  std::optional<RecoveryRecord> record;
  bool is_attached = false;
  bool has_looked = false;
  runtime_.step([&](Router& router) {
    record = router.failover().record_of(task.actor);
    is_attached = router.failover().state_of(task.actor) == FailoverProxy::State::attached;
    has_looked = true;
  });
  if (!has_looked) return true;
  if (!record) {
    if (task.term == 0) return false;
    // The objects go first: an ownership that is left then leads to nothing.
    task.has_predecessor ? task_store_.remove_before(name, task.term + 1)
                         : task_store_.remove(name, task.term);
    task_store_.end_ownership(name, task.term);
    task = {task.actor};
    return false;
  }
  if (task.term == 0 && !take_ownership(name, task, *record, is_attached)) {
    runtime_.step([&](Router& router) { router.failover().drop(task.actor); });
    return true;
  }
  task_store_.store(name, task.term, *record);
  if (task.has_predecessor && task.is_first_store) task_store_.remove_before(name, task.term);
  task.is_first_store = false;
  return true;
}

// The home overrules etcd: the member to which the home has given the task takes the ownership.
bool CheckpointWriter::take_ownership(const std::string& name, Task& task,
                                      const RecoveryRecord& record, bool is_attached) {
  const auto& snapshot = record.image->snapshot;
  Ownership own{own_, snapshot.type, snapshot.version, record.epoch, name};
  for (task.term = task_store_.give(own); task.term == 0; task.term = task_store_.give(own)) {
    const auto other = task_store_.ownership_of(name);
    if (other && !is_attached && other->owner != own_ && other->epoch >= own.epoch) return false;
    own.term = other ? other->term : 0;
    task.has_predecessor = true;
  }
  task.is_first_store = true;
  return true;
}

void CheckpointWriter::audit(const Ownerships& ownerships) {
  MutexLock lock(mutex_);
  std::vector<Address> actors;
  actors.reserve(entries_.size());
  for (const auto& [name, entry] : entries_) actors.push_back(entry.actor);
  lock.unlock();
  for (const auto& actor : actors) {
    runtime_.step([&, name = RecordStore::name_of(actor)](Router& router) {
      const MutexLock inner(mutex_);
      const auto found = entries_.find(name);
      const auto state = router.failover().state_of(actor);
      if (found == entries_.end() || !state) return;
      auto& entry = found->second;
      const bool is_attached = state == FailoverProxy::State::attached;
      entry.detached_since = is_attached ? never : std::min(entry.detached_since, Clock::now());
      if (!is_attached && Clock::now() - entry.detached_since > own_.keeps_for)
        return router.failover().drop(actor);

      const auto ownership = ownerships.by_task.find(name);
      if (entry.term == 0 || entry.term > ownerships.revision ||
          (ownership != ownerships.by_task.end() && ownership->second.term == entry.term)) {
        return;
      }
      entry.lost_term = entry.term;
      entry.is_dirty = true;
      job_.wake();
      if (!is_attached) router.failover().drop(actor);
    });
  }
}

bool CheckpointWriter::hand_over(
    const Address& actor, const std::function<MemberCard(const Ownership&)>& find_successor) {
  const auto name = RecordStore::name_of(actor);
  MutexLock lock(mutex_);
  const auto found = entries_.find(name);
  if (!problem_.empty()) throw Error(Errc::io, problem_);
  if (found == entries_.end() || found->second.is_dirty || found->second.is_busy) return false;
  auto& entry = found->second;
  entry.is_busy = true;
  const auto term = entry.term;
  lock.unlock();
  const Finally done([&] {
    const MutexLock again(mutex_);
    entry.is_busy = false;
    job_.wake();
  });

  if (auto ownership = task_store_.ownership_of(name); ownership && ownership->term == term) {
    ownership->owner = find_successor(*ownership);
    task_store_.give(*ownership);
  }
  lock.lock();
  entry.term = 0;
  entry.is_dirty = true;
  lock.unlock();
  runtime_.step([&](Router& router) { router.failover().drop(actor); });
  return true;
}

}  // namespace ferry::detail::pool
