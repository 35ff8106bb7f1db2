// The runtime's inputs. runtime_effects.cpp has its outputs.
#include "actors/runtime/runtime.hpp"

#include <fmt/core.h>

#include <random>

#include "actors/base/limits.hpp"
#include "actors/hosting/registry.hpp"
#include "actors/recovery/orphans.hpp"
#include "actors/runtime/activation.hpp"
#include "actors/runtime/promise.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

Error shutdown_error() { return {Errc::shut_down, "the node has shut down"}; }

}  // namespace

Result<> check_size(const Payload& payload, std::string_view what) {
  if (payload.bytes.size() <= limits::message_bytes) return {};
  return fail(Errc::limit,
              fmt::format("{} is {} bytes, over the limit of {} MiB (put bulk data in a file)",
                          what, payload.bytes.size(), limits::message_bytes / limits::mib));
}

Runtime::Runtime(Store& store, Roster& roster, const std::string& listen, Duration peer_timeout,
                 std::optional<Time> virtual_time)
    : store_(store),
      names_(roster),
      id_(roster.id()),
      peer_timeout_(peer_timeout),
      alarms_(std::make_shared<AlarmClock>()),
      timer_clock_(virtual_time ? std::make_shared<AlarmClock>(virtual_time) : alarms_),
      ref_table_(std::make_shared<RefTable>(
          id_, alarms_,
          [this](const NodeId& peer, std::uint64_t session, const Address& target) {
            const MutexLock lock(mutex_);
            if (shut_down_ || !ref_table_->is_current(peer, session)) return;
            send_frame(peer, ReleaseRef{target});
            transport_->dispatch();
          })),
      transport_(std::make_unique<Transport>(roster, listen, peer_timeout,
                                             static_cast<Transport::Listener&>(*this))),
      executor_(std::make_unique<Executor>()),
      router_(id_, random_secret(), roster) {}

Runtime::~Runtime() { shut_down(); }

void Runtime::extend(std::shared_ptr<Extension> extension, std::shared_ptr<AutoPlacer> placer,
                     PoolHooks pools) {
  pools_ = std::move(pools);
  extension_ = std::move(extension);
  archive_ = std::make_unique<Archive>(store_, *extension_);
  const MutexLock lock(mutex_);
  placer_ = std::move(placer);
}

void Runtime::restore_tasks() {
  auto tasks = value_or_throw(archive_->load(id_));
  const auto orphans = find_orphans(tasks, !transport_->address().empty());
  // Nothing will replay their file writes, so those stay.
  for (const auto& orphan : orphans) {
    if (const auto erased = archive_->erase(orphan); !erased)
      log(Severity::warning, erased.error().within("cannot erase " + short_name(orphan)).what());
  }
  std::erase_if(tasks, [&](const SavedTask& task) { return orphans.contains(task.header.actor); });
  for (auto& task : tasks) {
    if (!task.checkpoint.image) continue;
    // A task's files must not be rolled back if this program cannot replay the task.
    const auto type = find_type(task.header.type, task.checkpoint.image->snapshot.version, true);
    if (type) continue;
    const bool is_unknown = type.error().code() == Errc::unknown_type;
    task.obstacle = is_unknown ? Error(Errc::unknown_type, "this program does not have that type")
                               : type.error();
  }
  step([&](Router& router) { router.home().restore(tasks); });
}

void Runtime::use_workers(WorkerSupervisor& supervisor, WorkerPolicy policy) {
  supervisor_ = &supervisor;
  step([&](Router& router) { router.workers().set(std::move(policy)); });
}

void Runtime::start() { transport_->start(); }

void Runtime::do_not_wait_for(const Address& actor) {
  const MutexLock lock(mutex_);
  not_waited_for_.insert(actor);
}

void Runtime::shut_down() {
  MutexLock lock(mutex_);
  if (shut_down_) return;
  shut_down_ = true;
  router_.shut_down();
  room_.notify_all();
  finish_step(lock);

  transport_->stop();
  lock.lock();
  if (journal_.wait_to_write(lock, journal_.added()) && journal_.write(lock, *archive_).failure)
    has_refused_messages_ = true;
  const auto watchers = std::exchange(end_watchers_, {});
  const auto placer = std::exchange(placer_, nullptr);
  lock.unlock();
  if (extension_) extension_->peer_lost({}, shutdown_error());
  // In the destructor there is no owner left to hand on, so it has to wait for every handler.
  auto owner = weak_from_this().lock();
  if (!owner || executor_->wait_until_idle(limits::cancelled_handler_grace)) {
    executor_.reset();
  } else {
    // A thread cannot be made to return, so the handler keeps its executor and this object alive.
    std::thread([self = std::move(owner), executor = std::move(executor_)]() mutable {
      executor.reset();
    }).detach();
  }
  if (const auto written = archive_ ? archive_->write_backlog() : Result<>(); !written) {
    log(Severity::warning,
        written.error().within("the next run may repeat the latest work of tasks").what());
  }
  alarms_->stop();
  timer_clock_->stop();
  ref_table_->forget({});
  transport_.reset();
}

Instance Runtime::spawn(const ActorType& type, std::unique_ptr<Behavior> behavior,
                        SpawnOptions options) {
  value_or_throw(check_unambiguous(type.name));
  Address actor{id_, options.secret ? options.secret : random_secret()};
  if (options.well_known != 0) actor.secret = {0, options.well_known};
  const auto sender = random_secret();

  const MutexLock lock(mutex_);
  if (shut_down_) throw shutdown_error();
  if (hosted_.size() >= limits::actors_per_node) {
    throw Error(Errc::limit, fmt::format("cannot spawn {}: the node has {} actors (stop some)",
                                         type.name, limits::actors_per_node));
  }
  const auto* parent = running_instance();
  if (const auto tenant = parent != nullptr ? router_.tenants().of(parent->actor) : NodeId()) {
    if (const auto room = router_.tenants().has_room(tenant); !room)
      throw room.error().within("cannot spawn " + type.name);
    if (!options.settings.name.empty())
      throw Error(Errc::denied, "an actor that is spawned in a pool cannot have a name");
    options.settings.tenant = {tenant};
  }
  options.settings.has_remote_ancestor = {parent != nullptr &&
                                          router_.home().has_remote_origin(parent->actor)};
  if (const auto& name = options.settings.name; router_.home().named(name)) {
    throw Error(Errc::already_exists,
                fmt::format("cannot spawn {}: an actor has that name (find it, or stop it)", name));
  }
  const auto instance =
      router_.spawn(actor, type.name, sender, std::exchange(options.settings, {}));
  if (options.leader) leaders_[actor] = std::exchange(options.leader, nullptr);
  auto& hosted = host(instance, std::string(home_name), options.thread_class);
  hosted.describe = std::move(options.describe);
  hosted.is_listed = options.is_listed;
  hosted.activation->start(type, std::move(behavior));
  return instance;
}

const Instance* Runtime::running_instance() const {
  const auto* activation = Activation::current();
  return activation != nullptr && &activation->runtime() == this ? &activation->instance()
                                                                 : nullptr;
}

void Runtime::check_reach(const Address& actor) {
  const auto* running = running_instance();
  if (running == nullptr) return;
  const MutexLock lock(mutex_);
  if (shut_down_) throw shutdown_error();
  if (!router_.tenants().may_reach(router_.tenants().of(running->actor), actor))
    throw Error(Errc::denied, "that belongs to another device of the pool");
}

void Runtime::describe_with(const Instance& instance, std::function<std::string()> describe) {
  const MutexLock lock(mutex_);
  if (const auto found = hosted_.find(instance.number); found != hosted_.end()) {
    found->second.describe = std::move(describe);
  }
}

void Runtime::on_end_of(const Address& actor, std::function<void()> callback) {
  const MutexLock lock(mutex_);
  end_watchers_.erase(actor);
  if (callback) end_watchers_.emplace(actor, std::move(callback));
}

std::optional<Duration> Runtime::round_trip_to(const NodeId& peer) const {
  return link_to(peer).round_trip;
}

LinkStatus Runtime::link_to(const NodeId& peer) const {
  const MutexLock lock(mutex_);
  return shut_down_ ? LinkStatus() : transport_->status(peer);
}

bool Runtime::is_answering(const NodeId& peer) const {
  const MutexLock lock(mutex_);
  return !shut_down_ && (peer == id_ || transport_->is_answering(peer));
}

LinkStatus Runtime::links_to_device(const NodeId& main_node) const {
  const MutexLock lock(mutex_);
  return shut_down_ ? LinkStatus() : transport_->device_status(main_node);
}

void Runtime::send_output(const Printed& output) {
  const MutexLock lock(mutex_);
  if (shut_down_ || !transport_->status(output.actor.home).up) return;
  send_frame(output.actor.home, output);
  transport_->dispatch();
}

void Runtime::probe(const NodeId& peer, std::size_t bytes) {
  // Random, or the link would compress it.
  std::string padding(bytes, '\0');
  std::ranges::generate(padding, [random = std::minstd_rand(random_secret().low)]() mutable {
    return static_cast<char>(random() >> 8U);
  });
  const MutexLock lock(mutex_);
  if (shut_down_) return;
  send_frame(peer, LinkProbe{{}, std::move(padding)});
  transport_->dispatch();
}

std::optional<Placement> Runtime::named(const std::string& name) const {
  const MutexLock lock(mutex_);
  return router_.home().placement_of(router_.home().named(name));
}

std::optional<Placement> Runtime::placement_of(const Address& actor) const {
  const MutexLock lock(mutex_);
  return router_.home().placement_of(actor);
}

ImagePtr Runtime::image_of(const Address& actor) const {
  const MutexLock lock(mutex_);
  return router_.home().image_of(actor);
}

void Runtime::retire(const Instance& instance) {
  run_in_activation(instance, [this, instance](Activation&) {
    step([&](Router& router) { router.host().ended(instance); });
  });
}

MessageId Runtime::send(const Instance* sender, Message message, Completion completion) {
  MutexLock lock(mutex_);
  return submit(lock, sender, std::move(message), std::move(completion), JournalWriter::background);
}

std::shared_ptr<Promise> Runtime::request(const Instance* sender, Message message) {
  auto promise = std::make_shared<Promise>(message.to);
  send(sender, std::move(message),
       [promise](Result<Payload> reply) { promise->set(std::move(reply)); });
  return promise;
}

MessageId Runtime::send_when_room(Message message, Completion completion, Time deadline,
                                  Expects expects) {
  value_or_throw(check_size(message.arguments, "the message"));
  const auto* sender = running_instance();

  MutexLock lock(mutex_);
  if (const auto found = leaders_.find(message.to);
      found != leaders_.end() && message.handler == move_handler) {
    if (const auto leader = found->second()) message.to = leader;
  }
  const auto may_send = [&]() FERRY_REQUIRES(mutex_) {
    return shut_down_ || message.handler == where_handler ||
           (is_served_by_home(message.handler) && message.handler != watch_handler) ||
           router_.has_room(message.to, message.arguments.bytes.size());
  };
  if (!may_send()) {
    const ElasticPool::Waiting waiting;
    const bool to_itself = sender != nullptr && sender->actor == message.to;
    const auto patience = std::min<Duration>(limits::wait_for_room, deadline - Clock::now());
    if (to_itself || !room_.wait_for(lock, patience, may_send)) {
      throw Error(
          Clock::now() < deadline ? Errc::limit : Errc::timed_out,
          fmt::format("cannot send to actor {}: its mailbox stays full", short_name(message.to)));
    }
  }
  if (shut_down_) throw shutdown_error();
  if (deadline == never) {
    const auto depth =
        expects == Expects::reply && sender == nullptr ? router_.unanswered(message.to) : 0;
    return submit(lock, sender, std::move(message), std::move(completion),
                  depth == 0                      ? JournalWriter::caller
                  : depth < limits::deep_pipeline ? JournalWriter::group
                                                  : JournalWriter::large_group);
  }
  // A write cannot be interrupted, so a caller with a deadline leaves it to another thread.
  const auto entries_before = journal_.added();
  const auto id =
      submit(lock, sender, std::move(message), std::move(completion), JournalWriter::background);
  lock.lock();
  if (journal_.added() != entries_before) journal_.wait_for(lock, journal_.added(), deadline);
  return id;
}

Result<MessageId> Runtime::try_send(Message message, Completion completion) {
  if (auto fits = check_size(message.arguments, "the message"); !fits)
    return tl::unexpected(fits.error());
  MutexLock lock(mutex_);
  if (is_for_handler(message) && !router_.has_room(message.to, message.arguments.bytes.size())) {
    return fail(Errc::limit, fmt::format("cannot send to actor {}: its mailbox is full",
                                         short_name(message.to)));
  }
  return submit(lock, running_instance(), std::move(message), std::move(completion),
                JournalWriter::background);
}

MessageId Runtime::send_ahead(const Instance& to, std::string node, Message message,
                              Completion completion) {
  MutexLock lock(mutex_);
  if (!shut_down_ && !node.empty()) router_.host().request_move(to, std::move(node));
  return submit(lock, nullptr, std::move(message), std::move(completion),
                JournalWriter::background);
}

void Runtime::post(std::function<void()> job) {
  MutexLock lock(mutex_);
  if (!shut_down_)
    return executor_->post(Executor::make_mailbox(ThreadClass::task), std::move(job));
  lock.unlock();
  job();
}

Result<NodeId> Runtime::choose_helper(const std::string& among, const ActorType& type,
                                      const std::vector<NodeId>& working) {
  MutexLock lock(mutex_);
  if (shut_down_) return tl::unexpected(shutdown_error());
  const auto placer = placer_;
  lock.unlock();
  if (among == auto_name) return placer->choose_helper(type.name, working);
  if (!names_.is_pool(among)) return names_.resolve(among);
  const auto image = std::make_shared<Image>(Image{{type.name, type.version}});
  return pools_.choose({{}, among, image, working});
}

void Runtime::check_recorded(const MessageId& message) const {
  if (!has_refused_messages_) return;
  const MutexLock lock(mutex_);
  if (const auto refusal = journal_.refusal_of(message)) throw Error(*refusal);
}

std::shared_ptr<Promise> Runtime::call(const Address& to, std::string_view handler,
                                       Payload arguments) {
  auto promise = std::make_shared<Promise>(to);
  promise->set_message(
      send_when_room({.to = to, .handler = std::string(handler), .arguments = std::move(arguments)},
                     [promise](Result<Payload> result) { promise->set(std::move(result)); }));
  return promise;
}

MessageId Runtime::submit(MutexLock& lock, const Instance* sender, Message message,
                          Completion completion, JournalWriter writer) {
  const auto id = shut_down_ ? tl::unexpected(shutdown_error())
                             : router_.send(sender, std::move(message), Clock::now());
  if (!id) {
    lock.unlock(mutex_);
    if (completion) completion(tl::unexpected(id.error()));
    return {};
  }
  if (completion) completions_.emplace(*id, std::move(completion));
  finish_step(lock, writer);
  return *id;
}

void Runtime::on_up(const NodeId& peer) {
  step([&](Router& router) {
    router.peer_up(peer);
    if (pools_.link_changed) pools_.link_changed(peer);
  });
}

Result<> Runtime::on_frames(const NodeId& peer, const std::vector<std::string>& encoded) {
  if (supervisor_ != nullptr && same_device(peer, id_)) supervisor_->before_frames_of(peer);
  const RemoteRefSource remote_refs = [&](const Address& target) {
    return ref_table_->borrow(peer, target);
  };
  std::vector<Frame> frames;
  frames.reserve(encoded.size());
  Result<> result;
  for (const auto& bytes : encoded) {
    auto frame = decode_frame(bytes, remote_refs);
    if (!frame) {
      result = tl::unexpected(frame.error());
      break;
    }
    if (const auto* release = std::get_if<ReleaseRef>(&*frame))
      ref_table_->take_back(peer, release->target);
    frames.push_back(std::move(*frame));
  }
  const auto now = Clock::now();
  MutexLock lock(mutex_);
  if (shut_down_) return result;
  for (auto& frame : frames) {
    router_.receive(peer, std::move(frame), now);
    router_.take(now, effects_);
  }
  finish_step(lock, JournalWriter::after_delivery);
  return result;
}

void Runtime::on_lost(const NodeId& peer, const Error& cause) {
  // First, so that no cached file is used once anyone has seen the loss.
  if (extension_) extension_->peer_lost(peer, cause);
  MutexLock lock(mutex_);
  if (shut_down_) return;
  router_.peer_lost(peer, cause, Clock::now());
  if (pools_.link_changed) pools_.link_changed(peer);
  finish_step(lock, JournalWriter::background, peer);
}

void Runtime::after_events() {
  MutexLock lock(mutex_);
  is_gathering_ ? schedule_journal() : write_journal(lock);
}

Activity Runtime::activity() const {
  const MutexLock lock(mutex_);
  return activity_;
}

Runtime::Load Runtime::load() const {
  const MutexLock lock(mutex_);
  if (shut_down_) return {};
  return {steps_, executor_->has_jobs(), executor_->is_busy() || transport_->is_delivering()};
}

std::size_t Runtime::hosted_actors() const {
  const MutexLock lock(mutex_);
  return hosted_.size() + router_.workers().size();
}

std::vector<ActorListing> Runtime::list() const {
  std::map<Address, std::function<std::string()>> describers;
  MutexLock lock(mutex_);
  auto placements = router_.placements();
  for (const auto& [number, hosted] : hosted_) {
    const auto& actor = hosted.activation->instance().actor;
    if (hosted.describe) describers[actor] = hosted.describe;
    if (!hosted.is_listed)
      std::erase_if(placements, [&](const auto& each) { return each.actor == actor; });
  }
  lock.unlock();

  std::vector<ActorListing> listings;
  listings.reserve(placements.size());
  for (auto& placement : placements) {
    const auto found = describers.find(placement.actor);
    const bool system = is_system_type(placement.type);
    auto detail = found != describers.end() ? found->second() : "";
    listings.push_back({std::move(placement), std::move(detail), system});
  }
  return listings;
}

}  // namespace ferry::detail
