#include "fsapi/session/cached_blocks.hpp"

#include <fmt/core.h>

#include "actors/runtime/activation.hpp"
#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/cache/rescuer.hpp"
#include "fsapi/content/content_reader.hpp"
#include "fsapi/session/open_files.hpp"
#include "fsapi/vfs/limits.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

std::shared_ptr<BlockCache> make_cache(CacheMemory& memory) {
  const MutexLock lock(memory.mutex);
  return std::make_shared<BlockCache>(memory.budget);
}

}  // namespace

struct CachedBlocks::Image {
  Address known_as;
  Address file;
  std::string name;
  RemoteRef grant;
  bool introduced = false;
  OrderQueue orders;
  Replica::Image replica;
  BlockCache::Image cache;
  FERRY_FIELDS(known_as, file, name, grant, introduced, orders, replica, cache)
};

/// The runtime's hold on a CachedBlocks. Sessions may keep that object a little longer.
class CachedBlocks::Actor final : public Behavior {
 public:
  explicit Actor(std::shared_ptr<CachedBlocks> blocks) : blocks_(std::move(blocks)) {}
  // NOLINTNEXTLINE(bugprone-exception-escape): `blocks_` owns what shared_from_this() is asked for
  ~Actor() override { blocks_->discard(); }

  Payload handle(std::string_view /*handler*/, const Payload& arguments) override {
    blocks_->handle(read_message<ToBlocks>(arguments));
    return {};
  }
  Payload save() override { return blocks_->save(); }

  static std::unique_ptr<Behavior> restore(const Payload& state) {
    auto& runtime = Activation::current()->runtime();
    auto& table = runtime.extension<OpenFilesOwner>().open_files().caches();
    auto image = read_message<Image>(state);
    runtime.check_reach(image.known_as);
    runtime.check_reach(image.file);
    const auto blocks = std::make_shared<CachedBlocks>(runtime, table, image.known_as);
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

CachedBlocks::CachedBlocks(Runtime& runtime, CacheTable& table, const Address& known_as)
    : BlockManager(runtime, make_cache(*table.memory()), {table.memory(), &table.memory()->mutex}),
      table_(table),
      memory_(table.memory()),
      rescuer_(table.rescuer()),
      known_as_(known_as),
      cache_(static_cast<BlockCache&>(*content_)) {
  file_ = known_as;
  cache_.home = known_as.home;
}

std::shared_ptr<CachedBlocks> CachedBlocks::spawn(Runtime& runtime, CacheTable& table,
                                                  const SessionImage& session) {
  auto blocks = std::make_shared<CachedBlocks>(runtime, table, session.file);
  Runtime::SpawnOptions options{.thread_class = ThreadClass::system};
  options.describe = blocks->describer();
  const auto instance = runtime.spawn(type(), std::make_unique<Actor>(blocks), std::move(options));
  const MutexLock lock(blocks->mutex_);
  blocks->instance_ = instance;
  blocks->name_ = session.name;
  blocks->grant_ = session.grant;
  blocks->sessions_ = 1;
  blocks->open_loader(session.version);
  return blocks;
}

void CachedBlocks::open_loader(const std::optional<ContentVersion>& version) {
  const auto ask = [&runtime = *runtime_, grant = grant_->address](
                       content::Query query, std::function<void(Result<Payload>)> on_answer) {
    const ToGrantServer request{grant, std::get<content::Describe>(std::move(query))};
    runtime.send(nullptr, message_to(GrantServer::address_on(grant.home), request),
                 std::move(on_answer));
  };
  const auto on_found = [weak = std::weak_ptr(self())](Ticket ticket, content::FoundBytes found) {
    const auto self = weak.lock();
    if (!self) return;
    const MutexLock lock(self->mutex_);
    if (!self->ended_) self->loader_.loaded(ticket, std::move(found), self->sender());
  };
  loader_.open(content::ContentReader::open(table_.content(), known_as_.home, ask), leaf_of(name_),
               version, on_found);
}

AcquireLoader::Send CachedBlocks::sender() {
  return [this](Request request) {
    mutex_.assume_held();
    send(std::move(request), on_reply());
  };
}

void CachedBlocks::enqueue(Request request) { loader_.add(std::move(request), sender()); }

bool CachedBlocks::attach() {
  const MutexLock lock(mutex_);
  if (withdrawn_ || replica_.has_failed()) return false;
  ++sessions_;
  ends_at_ = never;
  return true;
}

void CachedBlocks::session_is_leaving() {
  const MutexLock lock(mutex_);
  if (withdrawn_ || sessions_ > 1 || !introduced_) return;
  // The dirty bytes then travel beside the task, and the task finds the file free wherever it
  // lands.
  const auto now = Clock::now();
  replica_.offer(Claim::of(Mode::write, everything), now);
  finish_step(now);
}

void CachedBlocks::detach(const NodeId& moved_to) {
  MutexLock lock(mutex_);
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
  table_.keep_warm(self());
}

bool CachedBlocks::is_worth_carrying_to(const NodeId& node) const {
  const auto to_node = runtime_->link_to(node);
  const auto to_home = runtime_->link_to(file_.home);
  if (cache_.cached_bytes() < limits::read_ahead_piece_bytes || !to_node.round_trip ||
      !to_home.round_trip || to_node.is_metered) {
    return false;
  }
  return to_home.is_metered ||
         2 * *to_node.round_trip + std::chrono::milliseconds(5) < *to_home.round_trip;
}

void CachedBlocks::withdraw(std::function<void()> done) {
  const MutexLock lock(mutex_);
  withdrawn_ = true;
  ends_at_ = Clock::now();
  if (ended_ || frozen_) return done ? done() : void();
  if (done) on_left_ = std::move(done);
  finish_step(ends_at_);
}

void CachedBlocks::withdraw_if_unused() {
  const MutexLock lock(mutex_);
  if (sessions_ > 0 || frozen_) return;
  ends_at_ = Clock::now();
  finish_step(ends_at_);
}

void CachedBlocks::handle(ToBlocks message) {
  const MutexLock lock(mutex_);
  frozen_ = false;
  const auto now = Clock::now();
  if (auto* numbered = std::get_if<NumberedOrder>(&message)) {
    // The failure tells the new File actor not to wait for this holder.
    if (replica_.has_failed() && std::holds_alternative<StartReclaim>(numbered->order)) {
      throw gone(instance_.actor);
    }
    for (auto& order : orders_.add(numbered->number, std::move(numbered->order))) {
      if (auto* grant = std::get_if<Grant>(&order)) loader_.complete(*grant);
      if (std::holds_alternative<StartReclaim>(order)) loader_.forget_requests();
      apply(order, now);
    }
  } else {
    note_wakeup();
  }
  finish_step(now);
}

void CachedBlocks::finish_step(Time now) {
  if (!ended_ && now >= ends_at_ && !replica_.is_busy() && !replica_.has_failed()) leave(now);
  BlockManager::finish_step(now);
  if (!ended_ && replica_.has_failed()) {
    ended_ = true;
    give_up_bytes();
    runtime_->retire(instance_);
    if (on_left_) std::exchange(on_left_, nullptr)();
  }
  if (!ended_ && now < ends_at_) wake_at(ends_at_);
  probe_if_waiting(now);
  memory_->mutex.assume_held();
  memory_->budget.enforce();
}

void CachedBlocks::give_up_bytes() {
  if (is_rescued_) return;
  // The bytes of a frozen cache have gone on in its image.
  const bool is_loss = irreplaceable_ && !frozen_ && cache_.unstored_bytes() > 0;
  const auto rescuer = is_loss ? rescuer_.lock() : nullptr;
  is_rescued_ = rescuer != nullptr;
  if (!is_rescued_) return cache_.clear();
  const auto loss = rescuer->begin(
      {Errc::io, name_ + ": its home was lost, perhaps without the last writes", EIO});
  loss->files.push_back({name_, std::static_pointer_cast<BlockCache>(content_)});
  rescuer->rescue(loss);
}

void CachedBlocks::count_read(bool is_hit) {
  memory_->mutex.assume_held();
  memory_->reads.add(is_hit);
}

void CachedBlocks::leave(Time now) {
  withdrawn_ = true;
  // If the File actor is lost, the home asks for unconfirmed bytes again. So they must stay here.
  if (cache_.unstored_bytes() > 0) return replica_.write_back();
  replica_.leave({Errc::shut_down, "its cache has ended"});
  auto requests = replica_.take(now);
  loader_.flush(sender());
  if (!introduced_) return;

  ended_ = true;
  cache_.clear();
  requests.pop_back();
  for (auto& request : requests) send(std::move(request), nullptr);
  // The actor stays until the File actor has heard, or a Revoke that bounced would count as a loss.
  send(Leave{},
       [&runtime = *runtime_, instance = instance_, done = std::move(on_left_)](const auto&) {
         runtime.retire(instance);
         if (done) done();
       });
}

// A File actor that is lost takes its queue with it, and its successor knows only the writers. So
// a replica that waits for long must find out for itself.
void CachedBlocks::probe_if_waiting(Time now) {
  if (!replica_.is_busy()) {
    probe_at_ = never;
    return;
  }
  if (now >= probe_at_) runtime_->send(&instance_, message_to(file_, ToFile()), on_reply());
  if (now >= probe_at_ || probe_at_ == never) probe_at_ = now + limits::file_probe_interval;
  wake_at(probe_at_);
}

BlockManager::OnReply CachedBlocks::on_reply() {
  return [weak = std::weak_ptr(self()), file = file_,
          &alarms = runtime_->alarms()](const Result<Payload>& reply) {
    if (reply) return;
    alarms.soon([weak, file, cause = reply.error()] {
      if (const auto self = weak.lock()) self->rejoin(file, cause);
    });
  };
}

void CachedBlocks::rejoin(const Address& lost_file, const Error& cause) {
  const MutexLock lock(mutex_);
  if (replica_.has_failed() || lost_file != file_ || std::exchange(is_rejoining_, true)) return;
  const auto on_answer = [weak = std::weak_ptr(self()), lost_file, cause,
                          &alarms = runtime_->alarms()](const Result<Payload>& reply) {
    alarms.soon([weak, lost_file, failure = reply ? std::nullopt : std::optional(cause)] {
      if (const auto self = weak.lock()) self->end_rejoin(lost_file, failure);
    });
  };
  const ToGrantServer request{grant_->address, Rejoin{instance_.actor, lost_file}};
  runtime_->send(&instance_, message_to(GrantServer::address_on(file_.home), request), on_answer);
}

// After a success a StartReclaim follows, which makes the replica send its requests again.
void CachedBlocks::end_rejoin(const Address& lost_file, const std::optional<Error>& failure) {
  const MutexLock lock(mutex_);
  is_rejoining_ = false;
  if (!failure || lost_file != file_) return;
  replica_.fail(*failure);
  finish_step(Clock::now());
}

Payload CachedBlocks::save() {
  const MutexLock lock(mutex_);
  if (replica_.has_failed()) throw gone(instance_.actor);
  if (replica_.is_busy()) throw Error(Errc::busy, "a session is waiting for it (try again)");
  // The sessions turn to another block manager even if the move fails. This one then soon ends.
  loader_.flush(sender());
  withdrawn_ = frozen_ = true;
  ends_at_ = Clock::now() + limits::warm_time;
  wake_at(ends_at_);
  return encode(
      Image{known_as_, file_, name_, grant_, introduced_, orders_, replica_.save(), cache_.save()});
}

void CachedBlocks::restore(Image image, const Instance& instance) {
  const MutexLock lock(mutex_);
  const auto now = Clock::now();
  instance_ = instance;
  file_ = image.file;
  name_ = std::move(image.name);
  grant_ = std::move(image.grant);
  introduced_ = image.introduced;
  orders_ = std::move(image.orders);
  open_loader(std::nullopt);
  cache_.restore(image.cache);
  replica_.restore(std::move(image.replica), now);
  ends_at_ = now + limits::warm_time;
  // Sessions on the file's home use the disk.
  if (file_.home == runtime_->id()) replica_.offer(Claim::of(Mode::write, everything), now);
  finish_step(now);
}

void CachedBlocks::discard() {
  const MutexLock lock(mutex_);
  // If no write is lost with the cache, its sessions need never know.
  if (!replica_.has_failed() && cache_.unstored_bytes() == 0) withdrawn_ = true;
  ended_ = true;
  replica_.fail({Errc::unreachable, "the node that its cache came from is lost", EIO});
  finish_step(Clock::now());
  give_up_bytes();
  grant_ = nullptr;
}

std::function<std::string()> CachedBlocks::describer() {
  return [weak = weak_from_this(), this] {
    const auto alive = weak.lock();
    if (!alive) return std::string();
    const MutexLock lock(mutex_);
    return fmt::format("{}: {} bytes cached, {} not yet home", name_, cache_.cached_bytes(),
                       cache_.unstored_bytes());
  };
}

}  // namespace ferry::detail
