// The order of operations, the fast path, and checkpoints.
#include "fsapi/backends/memory/memory_fs.hpp"

#include <cerrno>

#include "actors/hosting/elastic_pool.hpp"
#include "fsapi/backends/store/records.hpp"
#include "persistence/state/known_directories.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;

/// For the pages at the two ends of a write, and the entries of a rename.
constexpr std::uint64_t slack_bytes = 3 * page_bytes;

Error stopped() { return {Errc::shut_down, "its node has stopped", ENOTCONN}; }

}  // namespace

MemoryFs::MemoryFs(Store& store, Setup setup)
    : setup_(std::move(setup)), target_(setup_.directory), log_(setup_.options.closing) {
  if (!setup_.perform) setup_.perform = [this](const DiskStep& step) { target_.perform(step); };
  journal_.emplace(store, setup_.directory, target_.status().st_ino, setup_.perform, &target_);
  try {
    if (!journal_->recover(false)) throw another_directory_at(setup_.directory);
  } catch (const Error& error) {
    throw error.within("cannot finish its last checkpoint");
  }
  const MutexLock lock(mutex_);
  adopt(target_.status())->is_top = true;
}

MemoryFs::~MemoryFs() {
  for (const auto& [ino, node] : nodes_) node->children.clear();
}

struct statvfs MemoryFs::space() const {
  struct statvfs space{};
  if (::fstatvfs(target_.top().get(), &space) != 0) refuse(errno);
  return space;
}

std::chrono::nanoseconds MemoryFs::now() { return replayed_at ? *replayed_at : wall_clock(); }

// The analysis cannot follow locks that are members.
MemoryFs::OperationScope::OperationScope(MemoryFs& fs,
                                         const Intent& intent) FERRY_UNCHECKED_LOCKING {
  if (!replayed_at) {
    order_.emplace(fs.order_mutex_);
    if (intent.changes) fs.end_fast_path();
    if (fs.fast_path_) fs.fast_path_->replay();
  }
  lock_.emplace(fs.mutex_);
  if (intent.changes) fs.wait_for_room(*lock_, intent);
  if (fs.has_stopped_) throw stopped();
}

void MemoryFs::wait_for_room(MutexLock& lock, const Intent& intent) {
  const auto has_room = [&]() FERRY_REQUIRES(mutex_) {
    const auto written = log_.backlog().written;
    return written == 0 || written + intent.bytes + slack_bytes <= setup_.options.stale_bytes;
  };
  if (has_room()) return;
  const ElasticPool::Waiting waiting;
  while (!has_room() && !has_stopped_) {
    if (failure_ && intent.frees_room) return;
    if (failure_) throw Error(*failure_);
    is_wanted_ = true;
    setup_.on_work(shared_from_this());
    saved_.wait(lock);
  }
}

void MemoryFs::catch_up() {
  if (replayed_at) return;
  const MutexLock order(order_mutex_);
  if (fast_path_) fast_path_->replay();
}

void MemoryFs::end_fast_path() {
  if (const auto fast_path = std::exchange(fast_path_, nullptr)) fast_path->end();
}

void MemoryFs::open_fast_path(FileLocks::Realm realm, std::uint64_t lock_owner,
                              const FastPath::Factory& make) {
  const MutexLock order(order_mutex_);
  end_fast_path();
  MutexLock lock(mutex_);
  if (suspensions_ > 0 || failure_ || has_stopped_) return;
  FastPath::Terms terms{next_made_};
  std::erase_if(contested_,
                [](const NodePtr& node) { return node->sessions == 0 && node->locks.empty(); });
  for (const auto& node : contested_) {
    if (node->sessions > 0 || node->locks.has_other_than(realm, lock_owner))
      terms.contested.push_back(node->ino);
  }
  lock.unlock();
  fast_path_ = make(terms);
}

std::shared_ptr<void> MemoryFs::suspend_fast_paths() {
  if (replayed_at) return nullptr;
  const MutexLock order(order_mutex_);
  end_fast_path();
  ++suspensions_;
  return {this, [self = shared_from_this()](void*) { --self->suspensions_; }};
}

void MemoryFs::touch(const NodePtr& node, bool is_modified) {
  node->changed = now();
  if (is_modified) node->modified = node->changed;
  log_.touch(node, Clock::now().time_since_epoch());
}

void MemoryFs::finish() {
  const auto& backlog = log_.backlog();
  const auto most = std::min(setup_.options.stale_bytes, setup_.options.memory_bytes);
  const bool becomes_wanted = !is_wanted_ && backlog.written > most / 2;
  const bool closes = log_.is_ripe();
  if (closes) log_.close();
  is_wanted_ |= becomes_wanted;
  if (backlog.since && (!std::exchange(has_announced_, true) || closes || becomes_wanted)) {
    setup_.on_work(shared_from_this());
  }
}

void MemoryFs::wait_for_places(MutexLock& lock) {
  // A try that is under way may yet leave all in its place, even if the one before it failed.
  saved_.wait(lock, [&]() FERRY_REQUIRES(mutex_) {
    return !is_rearranging_ || last_failed_try_ == tries_begun_ || has_stopped_;
  });
  if (is_rearranging_) throw failure_.value_or(stopped());
}

void MemoryFs::sync() {
  catch_up();
  MutexLock lock(mutex_);
  if (has_stopped_) throw stopped();
  log_.close();
  const auto wanted = log_.last_closed();
  const auto tries = tries_begun_;
  if (log_.last_retired() >= wanted) return;
  const ElasticPool::Waiting waiting;
  is_wanted_ = true;
  setup_.on_work(shared_from_this());
  saved_.wait(lock, [&]() FERRY_REQUIRES(mutex_) {
    return log_.last_retired() >= wanted || last_failed_try_ > tries || has_stopped_;
  });
  if (log_.last_retired() < wanted) throw failure_.value_or(stopped());
}

void MemoryFs::check_health() {
  const MutexLock lock(mutex_);
  if (failure_) throw Error(*failure_);
}

MemoryFs::Report MemoryFs::report() {
  const MutexLock lock(mutex_);
  has_announced_ = log_.backlog().since.has_value();
  return {log_.backlog(), log_.closed_bytes(), is_wanted_, failure_};
}

std::uint64_t MemoryFs::checkpoint(std::optional<std::size_t> count) {
  MutexLock lock(mutex_);
  const auto number = ++tries_begun_;
  if (!count) log_.close();
  if (!count) is_wanted_ = false;
  try {
    if (failure_ && !has_stopped_) follow_remount();
    if (!unfinished_) return save(lock, count.value_or(log_.closed_bytes().size()));
    const auto redone = as_result([&] {
      mutex_.assume_held();
      return save(lock, *unfinished_);
    });
    // Later changes may have removed enough for a plan that fits, where the stored one does not.
    const bool may_replace = journal_->is_waiting() && log_.closed_bytes().size() > unfinished_;
    if (!redone && !may_replace) throw Error(redone.error());
    log_.close();
    return redone.value_or(0) + save(lock, log_.closed_bytes().size());
  } catch (const Error& error) {
    failure_ = error.within("cannot save " + setup_.directory.string());
    last_failed_try_ = number;
    saved_.notify_all();
    throw Error(*failure_);
  }
}

std::uint64_t MemoryFs::save(MutexLock& lock, std::size_t count) {
  const bool is_redo = unfinished_ == count;
  const auto versions = log_.merged(count);
  is_rearranging_ = std::ranges::any_of(versions, [](const auto& each) {
    return each.first->stored.directory && each.first->stored != each.second.place;
  });
  const auto plans_before = journal_->plans_stored();
  const auto saved = as_result([&] {
    const Unlocked unlocked(lock);
    if (is_redo) {
      journal_->recover(false);
    } else {
      journal_->commit(plan_for(versions));
    }
    target_.take_stamps(versions);
  });
  if (!saved) {
    if (journal_->plans_stored() > plans_before) unfinished_ = count;
    is_rearranging_ &= journal_->is_under_way();
    throw Error(saved.error());
  }
  const auto before = log_.backlog().held;
  log_.retire(count, versions);
  const auto bytes = before - log_.backlog().held;
  unfinished_.reset();
  failure_.reset();
  is_rearranging_ = false;
  saved_.notify_all();
  return bytes;
}

void MemoryFs::follow_remount() {
  if (!target_.follow_remount()) return;
  const auto old_device = nodes_.at(root_ino)->device;
  const auto new_device = target_.status().st_dev;
  for (const auto& [ino, node] : nodes_) {
    if (node->device == old_device) node->device = new_device;
    if (node->has_name()) node->stored_file = {};
  }
}

void MemoryFs::stop() {
  const MutexLock lock(mutex_);
  has_stopped_ = true;
  target_.unlock();
  saved_.notify_all();
}

}  // namespace ferry::detail
