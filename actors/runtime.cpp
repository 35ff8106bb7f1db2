// The runtime's inputs. runtime_effects.cpp has its outputs.
#include "actors/runtime.hpp"

#include <fmt/core.h>

#include "actors/hosting/cell.hpp"
#include "actors/hosting/registry.hpp"
#include "actors/limits.hpp"
#include "actors/promise.hpp"

namespace ferry::detail {
namespace {

Error has_shut_down() { return {Errc::shut_down, "the node has shut down"}; }

}  // namespace

Result<> check_size(const Payload& payload, std::string_view what) {
  if (payload.bytes.size() <= limits::message_bytes) return {};
  return fail(Errc::limit,
              fmt::format("{} is {} bytes, over the limit of {} MiB (put bulk data in a file)",
                          what, payload.bytes.size(), limits::message_bytes / limits::mib));
}

Runtime::Runtime(Store& store, Roster& roster, const std::string& listen, Duration peer_timeout)
    : store_(store),
      id_(roster.id()),
      peer_timeout_(peer_timeout),
      alarms_(std::make_shared<AlarmClock>()),
      anchors_(std::make_shared<Anchors>(
          id_, alarms_,
          [this](const NodeId& peer, std::uint64_t session, const Address& anchor) {
            const std::lock_guard lock(mutex_);
            if (!shut_down_ && anchors_->is_current(peer, session)) send_frame(peer, Unpin{anchor});
          })),
      transport_(std::make_unique<Transport>(roster, listen, peer_timeout,
                                             static_cast<Transport::Listener&>(*this))),
      stage_(std::make_unique<Stage>()),
      router_(id_, random_secret(), roster),
      checkpointer_(stage_->spawn(Lane::system)) {}

Runtime::~Runtime() { shut_down(); }

void Runtime::start(std::shared_ptr<Extension> extension) {
  extension_ = std::move(extension);
  transport_->start();
}

void Runtime::clear_tasks(Time deadline) {
  // A task may spawn another as it works off its mailbox.
  for (bool progress = true; progress && Clock::now() < deadline;) {
    std::vector<std::shared_ptr<Promise>> replies;
    for (const auto& [placement, detail, system] : list()) {
      if (system && placement.host == placement.actor.home) continue;
      const bool own = !system && placement.actor.home == id_;
      const auto& promise = replies.emplace_back(std::make_shared<Promise>(placement.actor));
      send(nullptr,
           {.to = placement.actor,
            .handler = std::string(own ? stop_handler : move_handler),
            .arguments = {own ? "" : std::string(home_name), {}}},
           [promise](Result<Payload> result) { promise->set(std::move(result)); });
    }
    progress = false;
    for (const auto& reply : replies) {
      const auto* result = reply->wait(std::max(deadline - Clock::now(), Duration::zero()));
      progress |= result != nullptr && result->has_value() && reply->actor().home == id_;
    }
  }
}

void Runtime::shut_down() {
  std::unique_lock lock(mutex_);
  if (shut_down_) return;
  router_.shut_down();
  shut_down_ = true;
  room_.notify_all();
  finish_step(std::move(lock));

  transport_->stop();
  if (extension_) extension_->peer_lost({}, has_shut_down());
  checkpointer_.reset();
  lock = std::unique_lock(mutex_);
  const auto watchers = std::exchange(end_watchers_, {});
  lock.unlock();
  stage_.reset();
  alarms_->stop();
  anchors_->forget({});
  transport_.reset();
}

Instance Runtime::spawn(const ActorType& type, std::unique_ptr<Behavior> behavior,
                        SpawnOptions options) {
  value_or_throw(check_unambiguous(type.name));
  Address actor{id_, options.secret ? options.secret : random_secret()};
  if (options.well_known != 0) actor.secret = {0, options.well_known};
  const auto sender = random_secret();

  const std::lock_guard lock(mutex_);
  if (shut_down_) throw has_shut_down();
  if (hosted_.size() >= limits::actors_per_node) {
    throw Error(Errc::limit, fmt::format("cannot spawn {}: the node has {} actors (stop some)",
                                         type.name, limits::actors_per_node));
  }
  const auto instance = router_.spawn(actor, type.name, sender);
  if (options.leader) leaders_[actor] = std::exchange(options.leader, nullptr);
  host(instance, std::string(home_name), std::move(options)).start(type, std::move(behavior));
  return instance;
}

void Runtime::describe_with(const Instance& instance, std::function<std::string()> describe) {
  const std::lock_guard lock(mutex_);
  if (const auto found = hosted_.find(instance.number); found != hosted_.end()) {
    found->second.options.describe = std::move(describe);
  }
}

void Runtime::on_end_of(const Address& actor, std::function<void()> callback) {
  const std::lock_guard lock(mutex_);
  end_watchers_.erase(actor);
  if (callback) end_watchers_.emplace(actor, std::move(callback));
}

std::optional<Duration> Runtime::round_trip_to(const NodeId& peer) const {
  const std::lock_guard lock(mutex_);
  return shut_down_ ? std::nullopt : transport_->status(peer).round_trip;
}

void Runtime::retire(const Instance& instance) {
  run_in_cell(instance, [this, instance](Cell&) {
    step([&](Router& router) { router.host().ended(instance); });
  });
}

void Runtime::send(const Instance* sender, Letter letter, Completion completion) {
  post(std::unique_lock(mutex_), sender, std::move(letter), std::move(completion));
}

void Runtime::send_when_room(Letter letter, Completion completion) {
  value_or_throw(check_size(letter.arguments, "the message"));
  const auto* cell = Cell::current();
  const auto* sender = cell != nullptr && &cell->runtime() == this ? &cell->instance() : nullptr;

  std::unique_lock lock(mutex_);
  if (const auto found = leaders_.find(letter.to);
      found != leaders_.end() && letter.handler == move_handler) {
    if (const auto leader = found->second()) letter.to = leader;
  }
  const auto may_send = [&] {
    return shut_down_ || letter.handler == move_handler ||
           router_.has_room(letter.to, letter.arguments.bytes.size());
  };
  if (!may_send()) {
    const ElasticPool::Waiting waiting;
    const bool to_itself = sender != nullptr && sender->actor == letter.to;
    if (to_itself || !room_.wait_for(lock, limits::wait_for_room, may_send)) {
      throw Error(Errc::limit, fmt::format("cannot send to actor {}: its mailbox stays full",
                                           short_name(letter.to)));
    }
  }
  if (shut_down_) throw has_shut_down();
  post(std::move(lock), sender, std::move(letter), std::move(completion));
}

std::shared_ptr<Promise> Runtime::call(const Address& to, std::string_view handler,
                                       Payload arguments) {
  auto promise = std::make_shared<Promise>(to);
  send_when_room({.to = to, .handler = std::string(handler), .arguments = std::move(arguments)},
                 [promise](Result<Payload> result) { promise->set(std::move(result)); });
  return promise;
}

void Runtime::post(std::unique_lock<std::mutex> lock, const Instance* sender, Letter letter,
                   Completion completion) {
  const auto id = shut_down_ ? tl::unexpected(has_shut_down())
                             : router_.post(sender, std::move(letter), Clock::now());
  if (!id) {
    lock.unlock();
    if (completion) completion(tl::unexpected(id.error()));
    return;
  }
  if (completion) completions_.emplace(*id, std::move(completion));
  finish_step(std::move(lock));
}

void Runtime::step(const std::function<void(Router&)>& input) {
  std::unique_lock lock(mutex_);
  if (shut_down_) return;
  input(router_);
  finish_step(std::move(lock));
}

void Runtime::on_up(const NodeId& peer) {
  step([&](Router& router) { router.home().peer_up(peer); });
}

Result<> Runtime::on_frame(const NodeId& peer, const std::string& bytes) {
  auto frame =
      decode_frame(bytes, [&](const Address& anchor) { return anchors_->borrow(peer, anchor); });
  if (!frame) return tl::unexpected(frame.error());
  if (const auto* unpin = std::get_if<Unpin>(&*frame)) {
    anchors_->take_back(peer, unpin->anchor);
  } else {
    step([&](Router& router) { router.receive(peer, std::move(*frame), Clock::now()); });
  }
  return {};
}

void Runtime::on_lost(const NodeId& peer, const Error& cause) {
  // First, so that no cached file is used once anyone has seen the loss.
  if (extension_) extension_->peer_lost(peer, cause);
  std::unique_lock lock(mutex_);
  if (shut_down_) return;
  router_.peer_lost(peer, cause);
  finish_step(std::move(lock), peer);
}

std::vector<ActorListing> Runtime::list() const {
  std::map<Address, SpawnOptions> options;
  std::unique_lock lock(mutex_);
  auto placements = router_.placements();
  for (const auto& [number, hosted] : hosted_) {
    if (hosted.options.lane == Lane::system)
      options[hosted.cell->instance().actor] = hosted.options;
  }
  lock.unlock();

  std::vector<ActorListing> listings;
  listings.reserve(placements.size());
  for (auto& placement : placements) {
    const auto found = options.find(placement.actor);
    const bool system = is_system_type(placement.type);
    auto detail = found != options.end() && found->second.describe ? found->second.describe() : "";
    listings.push_back({std::move(placement), std::move(detail), system});
  }
  return listings;
}

}  // namespace ferry::detail
