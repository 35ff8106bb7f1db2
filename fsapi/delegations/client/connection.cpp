// A TreeCache's calls to its home, and the rights that come and go with the news from there.
#include "actors/hosting/elastic_pool.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/delegations/client/tree_cache.hpp"
#include "fsapi/tree/open_tree.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;

/// So that the many calls of one program do not each wait for a home that is away.
constexpr auto time_between_connects = 1s;
/// A step back of the home's clock that no delay of its news explains.
constexpr auto clock_step = 5s;

Error as_io_error(const Error& cause) { return {cause.code(), cause.what(), EIO}; }

}  // namespace

std::shared_ptr<FileSystem> open_tree(Runtime& runtime, std::string name,
                                      std::function<TreeImage()> connect,
                                      std::function<void(const Error&)> on_loss,
                                      std::size_t most_inodes) {
  auto tree = std::make_shared<TreeCache>(runtime, std::move(name), std::move(connect),
                                          std::move(on_loss), most_inodes);
  tree->place_of(root_ino);
  return tree;
}

TreeCache::TreeCache(Runtime& runtime, std::string name, std::function<TreeImage()> connect,
                     std::function<void(const Error&)> tell_of_loss, std::size_t most_inodes)
    : runtime_(runtime.shared_from_this()),
      name_(std::move(name)),
      connect_(std::move(connect)),
      tell_of_loss_(std::move(tell_of_loss)),
      budget_(FileService::of(runtime).caches().budget()),
      shelf_(FileService::of(runtime).shelf()),
      rescuer_(FileService::of(runtime).rescuer()),
      most_inodes_(most_inodes),
      releaser_([this] { release_yielded(); }) {}

TreeCache::~TreeCache() {
  std::unique_lock lock(budget_->mutex);
  is_closed_ = true;
  try {
    disconnect({Errc::shut_down, "it was closed"});
  } catch (const std::exception& error) {
    log(Severity::error, error.what());
  }
  for (const auto& loss : losses_) loss->announce = nullptr;
  failing_.reset();
  pending_.clear();
  inodes_.clear();
  is_ending_ = true;
  lock.unlock();
  yielded_.notify_all();
  releaser_.join();
}

void TreeCache::observe(Observer* observer) {
  const std::lock_guard letting_go(observer_mutex_);
  const std::lock_guard lock(budget_->mutex);
  observer_ = observer;
}

TreeCache::Visit::Visit(TreeCache& cache, Purpose purpose)
    : cache_(cache), lock_(cache.budget_->mutex) {
  if (!cache_.home_ || cache_.is_connecting_) connect();
  if (const auto now = Clock::now(); now >= cache_.lease_ends_) {
    ask({Verb::renew});
  } else if (now >= cache_.renew_at_) {
    cache_.renew_at_ = never;
    cache_.send({Verb::renew});
  }
  if (purpose == Purpose::change && !cache_.greeting_.is_writable) refuse(EROFS);
  if (cache_.inodes_.size() > cache_.forget_at_ && cache_.over_limit_since_ == never) {
    cache_.over_limit_since_ = Clock::now();
  }
  wait_until([&] { return may_start(purpose); });
  if (cache_.over_limit_since_ != never) cache_.forget_unused();
  ++cache_.visits_;
}

bool TreeCache::Visit::may_start(Purpose purpose) const {
  if (cache_.failing_ || cache_.pending_.size() >= limits::unanswered_calls) return false;
  // Inodes can be forgotten only while no operation refers to any, and no answer can name any.
  if (cache_.over_limit_since_ != never && (cache_.visits_ > 0 || !cache_.pending_.empty())) {
    return false;
  }
  if (purpose == Purpose::look || cache_.unstored_bytes_ == 0) return true;
  // A few bytes on their way keep a whole block from being evicted.
  const auto& budget = cache_.budget_->budget;
  return cache_.unstored_bytes_ < limits::unstored_bytes &&
         budget.used() <= budget.capacity() + limits::unstored_bytes;
}

TreeCache::Visit::~Visit() {
  if (--cache_.visits_ == 0 && cache_.over_limit_since_ != never) cache_.progress_.notify_all();
  cache_.budget_->budget.enforce();
}

void TreeCache::Visit::connect() {
  wait_until([&] { return !cache_.is_connecting_; });
  if (cache_.home_) return;
  if (cache_.is_closed_) throw Error(Errc::shut_down, cache_.name_ + " is closed", EIO);
  if (cache_.connect_failure_ && Clock::now() < cache_.connect_failed_at_ + time_between_connects) {
    throw Error(*cache_.connect_failure_);
  }
  cache_.is_connecting_ = true;
  const CancellationScope uninterrupted(CancellationScope::never());
  try {
    lock_.unlock();
    auto image = cache_.connect_();
    lock_.lock();
    cache_.greet(std::move(image));
    ask({.verb = Verb::list, .ino = root_ino});
    cache_.connect_failure_.reset();
  } catch (const Error& error) {
    if (!lock_) lock_.lock();
    cache_.disconnect(error);
    cache_.connect_failure_ = as_io_error(error);
    cache_.connect_failed_at_ = Clock::now();
  }
  cache_.is_connecting_ = false;
  cache_.progress_.notify_all();
  if (cache_.connect_failure_) throw Error(*cache_.connect_failure_);
}

void TreeCache::Visit::wait_until(const std::function<bool()>& condition) {
  if (condition()) return;
  const ElasticPool::Waiting waiting;
  while (!cache_.progress_.wait_for(lock_, 100ms, condition)) throw_if_cancelled();
}

News TreeCache::Visit::wait_for(const Pending& pending) {
  const auto answer = pending.answer;
  wait_until([&] { return answer->has_value(); });
  if ((*answer)->error) throw Error(*(*answer)->error);
  return std::move(**answer);
}

News TreeCache::Visit::ask(TreeCall call, Effect effect) {
  return wait_for(cache_.send(std::move(call), std::move(effect)));
}

void TreeCache::greet(TreeImage image) {
  static const ActorType type{"ferry.tree-cache", 1};
  const auto connection = ++connections_;
  const auto handle = [weak = weak_from_this(), connection](const Payload& arguments) {
    auto news = read_message<News>(arguments);
    if (const auto self = weak.lock()) {
      const std::lock_guard lock(self->budget_->mutex);
      if (self->home_ && self->connections_ == connection) self->receive(std::move(news));
    }
    return Payload();
  };
  instance_ =
      runtime_->spawn(type, std::make_unique<SystemActor>(handle, "it stays with its users"),
                      {ThreadClass::system, [name = name_] { return name; }});
  const auto lose = [weak = weak_from_this(), connection](const Error& cause) {
    const auto self = weak.lock();
    if (!self) return;
    const std::lock_guard lock(self->budget_->mutex);
    if (self->connections_ == connection) self->disconnect(cause);
  };
  on_loss_ = FileService::of(*runtime_).on_loss_of(image.server.home, lose);
  home_ = std::move(image);

  TreeCall hello{.verb = Verb::hello, .number = greatest_ino_ + 2, .cache = instance_->actor};
  for (const auto& [ino, inode] : inodes_) {
    if (ino != root_ino && !inode.name.empty() && inode.status.links > 0) {
      hello.adopted.push_back({ino, inode.parent, inode.name, inode.status.identity});
    }
  }
  send(std::move(hello));
  hold_all();
}

TreeCache::Pending& TreeCache::send(TreeCall call, Effect effect) {
  if (!home_) throw Error(Errc::unreachable, "the home of " + name_ + " was lost", EIO);
  call.ticket = ++tickets_;
  auto& pending = pending_[call.ticket] = {Clock::now(), call.is_deferred, call.is_change()};
  pending.effect = std::move(effect);
  for (const auto& extent : call.extents) pending.bytes += extent.bytes.size();
  unstored_bytes_ += pending.bytes;
  for (const auto& piece : call.pieces) {
    if (call.verb == Verb::read) pending.fetches.emplace_back(piece, at(piece.ino).cuts);
  }
  for (const auto ino : {call.ino, call.other}) {
    const auto inode = inodes_.find(ino);
    if (inode == inodes_.end() || !call.is_change() || call.is_deferred) continue;
    ++inode->second.changes_at_home;
    pending.at_home.push_back(ino);
  }
  runtime_->send(&*instance_, message_to(home_->server, call),
                 [lose = std::weak_ptr(on_loss_), &alarms = runtime_->alarms()](const auto& reply) {
                   if (reply) return;
                   alarms.soon([lose, cause = reply.error()] {
                     if (const auto callback = lose.lock()) (*callback)(cause);
                   });
                 });
  return pending;
}

TreeCache::Pending& TreeCache::defer(TreeCall call, Ino subject,
                                     std::initializer_list<Ino> others) {
  call.is_deferred = true;
  const auto verb = call.verb;
  auto& pending = send(std::move(call));
  ++unanswered_deferred_;
  pending.verb = verb;
  pending.subject = subject;
  pending.directory = at(subject).parent;
  at(subject).last_deferred = tickets_;
  for (const auto ino : others) {
    if (ino != 0) at(ino).last_deferred = tickets_;
  }
  return pending;
}

void TreeCache::receive(News news) {
  auto answered = pending_.extract(news.ticket);
  if (answered && answered.mapped().is_deferred) {
    --unanswered_deferred_;
    if (news.error) {
      note_failure(answered.mapped(), news.error->within("its home could not store a change"));
      write_back_all();
    }
  }
  if (answered) {
    const auto& pending = answered.mapped();
    if (news.greeting) greeting_ = *news.greeting;
    // A tenth is left for the two clocks to run at different rates.
    const auto lease = std::min<Duration>(greeting_.lease, limits::longest_lease);
    lease_ends_ = std::max(lease_ends_, pending.sent_at + lease * 9 / 10);
    renew_at_ = lease_ends_ - lease / 2;
    free_bytes_ = news.free_bytes;
    const auto offset = std::chrono::seconds(news.now.seconds) + Duration(news.now.nanoseconds) -
                        Clock::now().time_since_epoch();
    if (offset < clock_offset_ - clock_step) last_moment_ = {};
    if (offset > clock_offset_ || offset < clock_offset_ - clock_step) clock_offset_ = offset;
    take_in(news, pending);
  }
  yield(news.recalls, !is_closed_);
  if (failing_ && unanswered_deferred_ == 0) {
    finish_failing();
    send({Verb::resume});
  }
  if (answered) *answered.mapped().answer = std::move(news);
  progress_.notify_all();
  if (visits_ == 0) budget_->budget.enforce();
}

void TreeCache::take_in(const News& news, const Pending& pending) {
  unstored_bytes_ -= pending.bytes;
  for (const auto ino : pending.at_home) --at(ino).changes_at_home;
  if (pending.written_from) pending.written_from->stored();
  for (const auto& lent : news.lent) {
    take_in(lent, news.ticket, pending.is_change && !pending.is_deferred);
  }
  for (const auto& [ino, is_complete, names] : news.listings) {
    auto& directory = inodes_[ino];
    if (directory.last_deferred > news.ticket || directory.is_complete) continue;
    if (is_complete) directory.names.clear();
    directory.is_complete = is_complete && directory.right != Right::none;
    for (const auto& [name, child] : names) set_entry(ino, name, child);
  }
  for (const auto& [piece, cuts] : pending.fetches) {
    auto& inode = at(piece.ino);
    inode.fetching.remove(piece.range);
    for (const auto& [ino, extent] : news.data) {
      if (ino != piece.ino || extent.offset != piece.range.begin) continue;
      if (inode.right == Right::none || inode.cuts != cuts) continue;
      const RangeSet fetched(extent.range().within({0, inode.status.size}));
      bytes_of(inode).fill({.fetched = fetched, .size = inode.status.size, .data = {extent}});
    }
  }
  if (pending.effect && !news.error) pending.effect(news);
}

void TreeCache::take_in(const Lent& lent, Ticket ticket, bool is_changed_by_it) {
  auto& inode = inodes_[lent.ino];
  if (!is_numbered_by_cache(lent.ino)) greatest_ino_ = std::max(greatest_ino_, lent.ino);
  const auto& identity = inode.status.identity = lent.status.identity;
  if (inode.number == 0) {
    // The home's own, so that git's index stays valid. Other devices must not collide with it.
    const auto other_device = identity.device ^ inodes_[root_ino].status.identity.device;
    inode.number = identity.number ^ (other_device << 40U);
  }
  const bool is_ahead_of_it = inode.last_deferred > ticket || dirty_.contains(lent.ino);
  if (inode.right == Right::none || (is_changed_by_it && !is_ahead_of_it)) {
    inode.status = lent.status;
    inode.is_changed = false;
  } else if (is_changed_by_it) {
    inode.status.links = lent.status.links;
  }
  if (inode.right == Right::none && lent.right != Right::none && S_ISREG(inode.status.mode)) {
    inode.bytes = shelf_->take(home_->server.home, inode.status);
  }
  inode.right = std::max(inode.right, std::min(lent.right, Right::exclusive));
}

void TreeCache::yield(const std::vector<Yield>& yields, bool tells_home) {
  std::vector<Yield> released;
  for (const auto& [ino, keep] : yields) {
    const auto found = inodes_.find(ino);
    if (found != inodes_.end()) {
      auto& inode = found->second;
      if (tells_home) write_back(ino);
      inode.right = std::min(inode.right, keep);
    }
    if (found == inodes_.end() || keep != Right::none) {
      released.push_back({ino, keep});
      continue;
    }
    auto& inode = found->second;
    if (tells_home && inode.handles > 0) hold(ino);
    inode.names.clear();
    inode.is_complete = false;
    inode.bytes = nullptr;
    cut(inode, 0);
    if (observer_ != nullptr) observer_->suspect(ino);
    to_let_go_.push_back(ino);
    if (tells_home) to_release_.push_back({ino});
  }
  if (tells_home && !released.empty()) send({.verb = Verb::release, .released = released});
  if (!to_let_go_.empty()) yielded_.notify_all();
}

void TreeCache::release_yielded() {
  ::pthread_setname_np(::pthread_self(), "ferry.release");
  std::unique_lock lock(budget_->mutex);
  for (;;) {
    yielded_.wait(lock, [&] { return is_ending_ || !to_let_go_.empty(); });
    if (is_ending_) return;
    const auto inos = std::exchange(to_let_go_, {});
    auto released = std::exchange(to_release_, {});
    const auto connection = connections_;
    lock.unlock();
    if (const std::lock_guard letting_go(observer_mutex_); observer_ != nullptr) {
      observer_->let_go(inos);
    }
    lock.lock();
    if (home_ && connection == connections_ && !released.empty()) {
      send({.verb = Verb::release, .released = std::move(released)});
    }
  }
}

/// Forgets all that is cached, without a word to the home.
void TreeCache::drop_rights() {
  std::vector<Yield> all;
  for (const auto& [ino, inode] : inodes_) {
    if (inode.right != Right::none) all.push_back({ino});
  }
  yield(all, false);
}

void TreeCache::disconnect(const Error& cause) {
  if (!home_) return;
  lose_changes(as_io_error(cause).within("its home was lost, perhaps without the last changes"));
  for (auto& [ino, inode] : inodes_) {
    if (!inode.is_changed) shelf_->put(home_->server.home, inode.status, std::move(inode.bytes));
    if (!inode.lock_owners.empty()) {
      if (!inode.lacks_bytes) {
        inode.loss =
            std::make_shared<Loss>(Loss{{cause.code(), "its locks were lost with its home", EIO}});
      }
      ++inode.losses;
    }
    inode.lock_owners.clear();
    inode.fetching = {};
    inode.changes_at_home = 0;
    inode.holds_reader = inode.holds_writer = false;
  }
  drop_rights();
  to_release_.clear();
  for (auto& [ticket, pending] : std::exchange(pending_, {})) {
    *pending.answer = News{.error = as_io_error(cause)};
  }
  unanswered_deferred_ = 0;
  unstored_bytes_ = 0;
  lease_ends_ = {};
  home_.reset();
  runtime_->retire(*instance_);
  progress_.notify_all();
}

void TreeCache::forget_unused() {
  // A caller may be between two operations on an inode. Operations have waited since the limit was
  // passed, so recent use is measured from that moment.
  const auto lately = std::exchange(over_limit_since_, never) - 1s;
  std::set<Ino> kept{root_ino};
  for (const auto& [ino, inode] : inodes_) {
    const bool is_used = inode.handles > 0 || inode.used_at > lately || dirty_.contains(ino) ||
                         (inode.lacks_bytes && inode.status.links > 0) ||
                         (observer_ != nullptr && observer_->uses(ino));
    for (auto above = ino; is_used && inodes_.contains(above) && kept.insert(above).second;) {
      above = inodes_.at(above).parent;
    }
  }
  TreeCall forget{Verb::forget};
  for (auto& [ino, inode] : inodes_) {
    // Its rights stay, so that what an observer has said of its names is still taken back.
    const auto is_forgotten = [&](const auto& entry) { return !kept.contains(entry.second); };
    if (std::erase_if(inode.names, is_forgotten) > 0) inode.is_complete = false;
    if (!kept.contains(ino)) forget.inos.push_back(ino);
  }
  for (const auto ino : forget.inos) inodes_.erase(ino);
  forget_at_ = std::max(most_inodes_, inodes_.size() + inodes_.size() / 4);
  send(std::move(forget));
}

void TreeCache::close() {
  std::unique_lock lock(budget_->mutex);
  is_closed_ = true;
  if (home_) {
    write_back_all();
    TreeCall leave{Verb::leave};
    for (const auto& [ino, inode] : inodes_) {
      if (inode.bytes && (inode.is_changed || !inode.status.is_settled)) leave.inos.push_back(ino);
    }
    const auto restamp = [this](const News& news) {
      for (const auto& [ino, right, status] : news.lent) {
        at(ino).status = status;
        at(ino).is_changed = false;
      }
    };
    const auto answer = send(std::move(leave), restamp).answer;
    progress_.wait(lock, [&] { return answer->has_value(); });
    disconnect({Errc::shut_down, "it was closed"});
  }
  throw_losses(lock);
}

}  // namespace ferry::detail
