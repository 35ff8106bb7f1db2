#include "fsapi/session/cached_blocks.hpp"

#include <fmt/core.h>

#include "actors/runtime/activation.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/service/file_service.hpp"

namespace ferry::detail {

struct CachedBlocks::Image {
  Address file;
  std::string name;
  RemoteRef keep_open;
  bool introduced = false;
  std::uint64_t orders = 0;
  std::map<std::uint64_t, Order> early_orders;
  Replica::Image replica;
  BlockCache::Image cache;
  FERRY_FIELDS(file, name, keep_open, introduced, orders, early_orders, replica, cache)
};

/// The runtime's hold on it. Sessions may keep the object a little longer.
class CachedBlocks::Actor final : public Behavior {
 public:
  explicit Actor(std::shared_ptr<CachedBlocks> blocks) : blocks_(std::move(blocks)) {}
  ~Actor() override { blocks_->discard(); }

  Payload handle(std::string_view /*handler*/, const Payload& arguments) override {
    blocks_->handle(read_message<ToBlocks>(arguments));
    return {};
  }
  Payload save() override { return blocks_->save(); }

  static std::unique_ptr<Behavior> restore(const Payload& state) {
    auto& runtime = Activation::current()->runtime();
    auto& table = FileService::of(runtime).caches();
    auto image = read_message<Image>(state);
    runtime.check_reach(image.file);
    const auto blocks = std::make_shared<CachedBlocks>(runtime, table.budget());
    auto actor = std::make_unique<Actor>(blocks);
    blocks->restore(std::move(image), Activation::current()->instance());
    runtime.describe_with(Activation::current()->instance(), blocks->describer());
    table.welcome(blocks);
    return actor;
  }

 private:
  std::shared_ptr<CachedBlocks> blocks_;
};

const ActorType& CachedBlocks::type() {
  static const auto* const type = new ActorType{"ferry.blocks", 1, &Actor::restore};
  return *type;
}

const bool CachedBlocks::registered = register_type(type());

CachedBlocks::CachedBlocks(Runtime& runtime, const std::shared_ptr<SharedBudget>& budget)
    : BlockManager(runtime, std::make_shared<BlockCache>(budget->budget), {budget, &budget->mutex}),
      budget_(budget),
      cache_(static_cast<BlockCache&>(*content_)) {}

std::shared_ptr<CachedBlocks> CachedBlocks::spawn(Runtime& runtime, const Address& file,
                                                  RemoteRef keep_open, const std::string& name) {
  auto blocks = std::make_shared<CachedBlocks>(runtime, FileService::of(runtime).caches().budget());
  blocks->file_ = file;
  blocks->cache_.home = file.home;
  blocks->name_ = name;
  blocks->sessions_ = 1;
  blocks->keep_open_ = std::move(keep_open);
  Runtime::SpawnOptions options{ThreadClass::system};
  options.describe = blocks->describer();
  const auto instance = runtime.spawn(type(), std::make_unique<Actor>(blocks), std::move(options));
  const std::lock_guard lock(*blocks->mutex_);
  blocks->instance_ = instance;
  return blocks;
}

bool CachedBlocks::attach() {
  const std::lock_guard lock(*mutex_);
  if (withdrawn_ || replica_.has_failed()) return false;
  ++sessions_;
  ends_at_ = never;
  return true;
}

void CachedBlocks::session_is_leaving() {
  const std::lock_guard lock(*mutex_);
  if (withdrawn_ || sessions_ > 1 || !introduced_) return;
  // The dirty bytes then travel beside the task, and it finds the file free wherever it lands.
  const auto now = Clock::now();
  replica_.offer(Claim::of(Mode::write, everything), now);
  finish_step(now);
}

void CachedBlocks::detach(const NodeId& moved_to) {
  std::unique_lock lock(*mutex_);
  if (--sessions_ > 0 || withdrawn_ || ended_) return;
  const auto now = Clock::now();
  const bool is_warm = cache_.cached_bytes() > 0;
  ends_at_ = is_warm ? now + limits::warm_time : now;
  // A cache that nobody uses must not be one that others have to wait for.
  if (is_warm) replica_.offer(Claim::of(Mode::read, everything), now);
  finish_step(now);
  if (!is_warm) return;
  if (moved_to && is_worth_carrying_to(moved_to)) {
    runtime_->send(nullptr, {instance_.actor, {}, 0, std::string(move_handler), {to_hex(moved_to)}},
                   {});
  }
  lock.unlock();
  FileService::of(*runtime_).caches().keep_warm(
      std::static_pointer_cast<CachedBlocks>(shared_from_this()));
}

bool CachedBlocks::is_worth_carrying_to(const NodeId& node) const {
  const auto to_node = runtime_->round_trip_to(node);
  const auto to_home = runtime_->round_trip_to(file_.home);
  return cache_.cached_bytes() >= limits::read_ahead_piece_bytes && to_node && to_home &&
         2 * *to_node + std::chrono::milliseconds(5) < *to_home;
}

void CachedBlocks::withdraw(std::function<void()> done) {
  const std::lock_guard lock(*mutex_);
  withdrawn_ = true;
  ends_at_ = Clock::now();
  if (ended_ || frozen_) return done ? done() : void();
  if (done) on_left_ = std::move(done);
  finish_step(ends_at_);
}

void CachedBlocks::withdraw_if_unused() {
  const std::lock_guard lock(*mutex_);
  if (sessions_ > 0 || frozen_) return;
  ends_at_ = Clock::now();
  finish_step(ends_at_);
}

void CachedBlocks::handle(ToBlocks message) {
  const std::lock_guard lock(*mutex_);
  frozen_ = false;
  const auto now = Clock::now();
  if (auto* numbered = std::get_if<Numbered>(&message)) {
    if (numbered->number == 0) replica_.receive(numbered->order, now);
    if (numbered->number > orders_) early_orders_[numbered->number] = std::move(numbered->order);
    while (auto next = early_orders_.extract(orders_ + 1)) {
      ++orders_;
      replica_.receive(next.mapped(), now);
    }
  } else {
    ticked();
  }
  finish_step(now);
}

void CachedBlocks::finish_step(Time now) {
  if (!ended_ && now >= ends_at_ && !replica_.is_busy() && !replica_.has_failed()) leave(now);
  BlockManager::finish_step(now);
  if (!ended_ && replica_.has_failed()) {
    ended_ = true;
    cache_.clear();
    runtime_->retire(instance_);
    if (on_left_) std::exchange(on_left_, nullptr)();
  }
  if (!ended_ && now < ends_at_) tick_at(ends_at_);
  budget_->budget.enforce();
}

void CachedBlocks::leave(Time now) {
  withdrawn_ = true;
  replica_.leave({Errc::shut_down, "its cache has ended"});
  auto requests = replica_.take(now);
  if (!introduced_) return;

  ended_ = true;
  cache_.clear();
  requests.pop_back();
  for (auto& request : requests) send(std::move(request), {}, nullptr);
  // The actor stays until the File has heard, or a Revoke that bounced could overtake the writes.
  send(Leave{}, {keep_open_},
       [&runtime = *runtime_, instance = instance_, done = std::move(on_left_)](const auto&) {
         runtime.retire(instance);
         if (done) done();
       });
}

std::function<void(const Result<Payload>&)> CachedBlocks::on_reply() {
  return [weak = weak_from_this(), &alarms = runtime_->alarms()](const Result<Payload>& reply) {
    if (reply) return;
    alarms.soon([weak, cause = reply.error()] {
      if (const auto self = weak.lock()) self->fail(cause);
    });
  };
}

Payload CachedBlocks::save() {
  const std::lock_guard lock(*mutex_);
  if (replica_.has_failed()) throw gone(instance_.actor);
  if (replica_.is_busy()) throw Error(Errc::busy, "a session is waiting for it (try again)");
  // Its sessions turn to another even if the move fails, and this one then soon ends.
  withdrawn_ = frozen_ = true;
  ends_at_ = Clock::now() + limits::warm_time;
  tick_at(ends_at_);
  return encode(Image{file_, name_, keep_open_, introduced_, orders_, early_orders_,
                      replica_.save(), cache_.save()});
}

void CachedBlocks::restore(Image image, const Instance& instance) {
  const std::lock_guard lock(*mutex_);
  const auto now = Clock::now();
  instance_ = instance;
  file_ = image.file;
  cache_.home = file_.home;
  name_ = std::move(image.name);
  keep_open_ = std::move(image.keep_open);
  introduced_ = image.introduced;
  orders_ = image.orders;
  early_orders_ = std::move(image.early_orders);
  cache_.restore(image.cache);
  replica_.restore(std::move(image.replica), now);
  ends_at_ = now + limits::warm_time;
  // Sessions on the file's home use the disk.
  if (file_.home == runtime_->id()) replica_.offer(Claim::of(Mode::write, everything), now);
  finish_step(now);
}

void CachedBlocks::discard() {
  const std::lock_guard lock(*mutex_);
  // If nothing is lost with it, its sessions need never know.
  if (!replica_.has_failed() && cache_.unstored_bytes() == 0) withdrawn_ = true;
  ended_ = true;
  replica_.fail({Errc::unreachable, "the node that its cache came from is lost", EIO});
  finish_step(Clock::now());
  cache_.clear();
  keep_open_ = nullptr;
}

std::function<std::string()> CachedBlocks::describer() {
  return [weak = weak_from_this(), this] {
    const auto alive = weak.lock();
    if (!alive) return std::string();
    const std::lock_guard lock(*mutex_);
    return fmt::format("{}: {} bytes cached, {} not yet home", name_, cache_.cached_bytes(),
                       cache_.unstored_bytes());
  };
}

}  // namespace ferry::detail
