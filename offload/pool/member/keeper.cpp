#include "offload/pool/member/keeper.hpp"

#include "persistence/base/finally.hpp"

namespace ferry::detail::pool {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t most_jobs = 8;
/// While its device goes on calling it, what is stored is behind at once, and of no use.
constexpr auto quiet_time = 100ms;
constexpr auto longest_delay = 5s;
/// The predecessor's object will do while the store is busy with other takeovers.
constexpr auto pause_after_takeover = 2s;
/// So that a task that changes all the time is being stored for at most a fifth of it.
constexpr int pause_per_store = 4;

}  // namespace

void Keeper::stop(Time deadline) {
  const auto is_behind = [&] {
    const std::lock_guard lock(mutex_);
    for (auto& [name, entry] : entries_) entry.due = {};
    worker_.poke();
    return problem_.empty() && std::ranges::any_of(entries_, [](const auto& each) {
             return each.second.is_dirty || each.second.is_busy;
           });
  };
  while (Clock::now() < deadline && is_behind()) std::this_thread::sleep_for(5ms);
  worker_.stop();
  jobs_.wait();
}

void Keeper::changed(const Address& actor) {
  const std::lock_guard lock(mutex_);
  auto& entry = entries_[Vault::name_of(actor)];
  entry.actor = actor;
  entry.changed_at = Clock::now();
  if (std::exchange(entry.is_dirty, true)) return;
  entry.dirty_since = entry.changed_at;
  worker_.poke();
}

bool Keeper::holds(const std::string& task) const {
  const std::lock_guard lock(mutex_);
  return entries_.contains(task);
}

std::string Keeper::problem() const {
  const std::lock_guard lock(mutex_);
  return problem_;
}

void Keeper::adopt(Dossier dossier, Term term) {
  std::unique_lock lock(mutex_);
  const Task task{dossier.actor, term, true};
  if (!entries_
           .try_emplace(Vault::name_of(dossier.actor),
                        Entry{task, false, false, 0, Clock::now() + pause_after_takeover})
           .second)
    return;
  lock.unlock();
  runtime_.step(
      [&](Router& router) { router.deputy().take_over(std::move(dossier), Clock::now()); });
}

Time Keeper::start_jobs() {
  const std::lock_guard lock(mutex_);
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

void Keeper::run_job(const std::string& name, Task task, Term lost_term) {
  const auto since = Clock::now();
  bool is_here = true;
  std::string problem;
  try {
    if (task.term != 0 && task.term == lost_term) {
      vault_.remove_if_superseded(name, task.term);
      task = {task.actor, 0, true};
    }
    is_here = bring_up_to_date(name, task);
  } catch (const std::exception& error) {
    problem = fmt::format("cannot store the pool's checkpoints: {}", error.what());
  }
  const std::lock_guard lock(mutex_);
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
  worker_.poke();
}

bool Keeper::bring_up_to_date(const std::string& name, Task& task) {
  std::optional<Dossier> dossier;
  bool is_attached = false;
  bool has_looked = false;
  runtime_.step([&](Router& router) {
    dossier = router.deputy().dossier_of(task.actor);
    is_attached = router.deputy().state_of(task.actor) == Deputy::State::attached;
    has_looked = true;
  });
  if (!has_looked) return true;
  if (!dossier) {
    if (task.term == 0) return false;
    // The objects go first: a title that is left then leads to nothing.
    task.has_predecessor ? vault_.remove_before(name, task.term + 1)
                         : vault_.remove(name, task.term);
    vault_.end_title(name, task.term);
    task = {task.actor};
    return false;
  }
  if (task.term == 0 && !take_title(name, task, *dossier, is_attached)) {
    runtime_.step([&](Router& router) { router.deputy().drop(task.actor); });
    return true;
  }
  vault_.store(name, task.term, *dossier);
  if (task.has_predecessor && task.is_first_store) vault_.remove_before(name, task.term);
  task.is_first_store = false;
  return true;
}

// The home's word is above etcd's: the member that it has given the task to takes the title.
bool Keeper::take_title(const std::string& name, Task& task, const Dossier& dossier,
                        bool is_attached) {
  const auto& snapshot = dossier.image->snapshot;
  Title own{own_, snapshot.type, snapshot.version, dossier.epoch, name};
  for (task.term = vault_.give(own); task.term == 0; task.term = vault_.give(own)) {
    const auto other = vault_.title_of(name);
    if (other && !is_attached && other->owner != own_ && other->epoch >= own.epoch) return false;
    own.term = other ? other->term : 0;
    task.has_predecessor = true;
  }
  task.is_first_store = true;
  return true;
}

void Keeper::audit(const Vault::Titles& titles) {
  std::unique_lock lock(mutex_);
  std::vector<Address> actors;
  actors.reserve(entries_.size());
  for (const auto& [name, entry] : entries_) actors.push_back(entry.actor);
  lock.unlock();
  for (const auto& actor : actors) {
    runtime_.step([&, name = Vault::name_of(actor)](Router& router) {
      const std::lock_guard inner(mutex_);
      const auto found = entries_.find(name);
      const auto state = router.deputy().state_of(actor);
      if (found == entries_.end() || !state) return;
      auto& entry = found->second;
      const bool is_attached = state == Deputy::State::attached;
      entry.apart_since = is_attached ? never : std::min(entry.apart_since, Clock::now());
      if (!is_attached && Clock::now() - entry.apart_since > own_.keeps_for)
        return router.deputy().drop(actor);

      const auto title = titles.by_task.find(name);
      if (entry.term == 0 || entry.term > titles.revision ||
          (title != titles.by_task.end() && title->second.term == entry.term)) {
        return;
      }
      entry.lost_term = entry.term;
      entry.is_dirty = true;
      worker_.poke();
      if (!is_attached) router.deputy().drop(actor);
    });
  }
}

bool Keeper::bequeath(const Address& actor,
                      const std::function<MemberCard(const Title&)>& find_heir) {
  const auto name = Vault::name_of(actor);
  std::unique_lock lock(mutex_);
  const auto found = entries_.find(name);
  if (!problem_.empty()) throw Error(Errc::io, problem_);
  if (found == entries_.end() || found->second.is_dirty || found->second.is_busy) return false;
  auto& entry = found->second;
  entry.is_busy = true;
  const auto term = entry.term;
  lock.unlock();
  const Finally done([&] {
    const std::lock_guard again(mutex_);
    entry.is_busy = false;
    worker_.poke();
  });

  if (auto title = vault_.title_of(name); title && title->term == term) {
    title->owner = find_heir(*title);
    vault_.give(*title);
  }
  lock.lock();
  entry.term = 0;
  entry.is_dirty = true;
  lock.unlock();
  runtime_.step([&](Router& router) { router.deputy().drop(actor); });
  return true;
}

}  // namespace ferry::detail::pool
