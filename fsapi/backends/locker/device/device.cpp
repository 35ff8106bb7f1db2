// Starting, stopping, and answering other devices.
#include "fsapi/backends/locker/device/device.hpp"

#include <cerrno>

#include "actors/runtime/system_actor.hpp"
#include "fsapi/backends/locker/device/power.hpp"

namespace ferry::detail::locker {
namespace {

constexpr int porter_count = 3;

Error unknown() { return {Errc::not_found, "it does not have that file", ENOENT}; }

void check_range(const Read& read, const Version& version) {
  const auto stripes = version.striping().stripes();
  if (read.stripes == 0 || read.stripes > stripes_per_read || read.first >= stripes ||
      read.stripes > stripes - read.first) {
    throw Error(Errc::invalid_argument, "the file has no such stripes");
  }
}

}  // namespace

bool Device::exists_in(const Store& store) {
  return value_or_throw(store.get(orchestrator_key)).has_value();
}

Device::Device(Setting setting)
    : setting_(std::move(setting)),
      self_(setting_.runtime.id()),
      post_(setting_.runtime),
      chunks_(setting_.directory, *setting_.options.reclaim, setting_.mounts),
      ledger_(setting_.store, "locker/replica/"),
      system_power_(read_power()),
      neighbourhood_(setting_.runtime, setting_.roster, setting_.store, *setting_.options.beacon,
                     [this] { wake(); }),
      gatherer_(setting_.runtime, post_, neighbourhood_, chunks_, setting_.options,
                [this](const Suspect& suspect) { answer(encode(ToDevice(suspect))); }) {
  if (const auto bytes = value_or_throw(setting_.store.get(orchestrator_key))) {
    post_.set_orchestrator(value_or_throw(decode<NodeId>(*bytes)));
  }
  for (const auto& [id, version] : ledger_.versions()) {
    if (std::ranges::count(version.copies, self_, &Copy::node) > 0) touched_.insert(id);
  }
  look_at_disk();
}

void Device::start(FileCache cache) {
  cache_ = std::move(cache);
  share_out_space();
  const auto serve = [&](const ActorType& type, Service service, SystemActor::Handler handler) {
    setting_.runtime.spawn(
        type, std::make_unique<SystemActor>(std::move(handler), "it stays with its chunks"),
        {.thread_class = ThreadClass::system, .well_known = static_cast<std::uint64_t>(service)});
  };
  static const ActorType device{"ferry.locker.device", 1};
  static const ActorType delegate{"ferry.locker.delegate", 1};
  serve(device, Service::device, [this](const Payload& message) { return answer(message); });
  serve(delegate, Service::delegate,
        [this](const Payload& message) { return gather_for_another(message); });
  threads_.run([this] { run_clerk(); });
  for (int each = 0; each < porter_count; ++each) threads_.run([this] { run_porter(); });
}

void Device::stop() {
  {
    const std::lock_guard lock(mutex_);
    if (is_stopping_.exchange(true)) return;
  }
  for (auto* waiters : {&changed_, &clerk_, &porters_}) waiters->notify_all();
  threads_.wait();
}

CancellationScope::Check Device::at_stop() const {
  return [this, outer = CancellationScope::current()] {
    if (is_stopping_) throw Error(Errc::shut_down, "its node has stopped", ENOTCONN);
    outer();
  };
}

void Device::wake() {
  const std::lock_guard lock(mutex_);
  is_awake_ = true;
  clerk_.notify_one();
}

void Device::wait(Lock& lock, Duration time) {
  const ElasticPool::Waiting waiting;
  changed_.wait_for(lock, time);
  lock.unlock();
  at_stop()();
  lock.lock();
}

Traits Device::traits() const {
  const auto* self = ledger_.roll().find(self_);
  return self != nullptr ? self->traits : Traits();
}

Power Device::power() const {
  return {!traits().has_battery ||
              told_power_.has_charger.value_or(system_power_.has_charger.value_or(false)),
          told_power_.is_metered.value_or(system_power_.is_metered.value_or(false))};
}

void Device::set_power(const Power& power) {
  {
    const std::lock_guard lock(mutex_);
    told_power_ = power;
    touched_.merge(deferred_);
  }
  wake();
}

void Device::inspect(const std::function<void(const Ledger&)>& look) {
  const std::lock_guard lock(mutex_);
  look(ledger_);
}

Device::Report Device::report() {
  Report report{post_.orchestrator(), {}, {}, neighbourhood_.contacts(), chunks_.used(),
                gatherer_.tally()};
  if (!post_.reaches_orchestrator()) report.problem = offline().what();
  const std::lock_guard lock(mutex_);
  if (problem_ && report.problem.empty()) report.problem = problem_->what();
  if (disk_problem_ && report.problem.empty()) report.problem = disk_problem_->what();
  report.power = power();
  return report;
}

std::optional<Version> Device::find(const Secret& id) {
  for (const bool is_last : {false, true}) {
    Lock lock(mutex_);
    if (const auto* version = ledger_.get(id)) return *version;
    if (is_last) break;
    caught_up_ = {};
    lock.unlock();
    catch_up();
  }
  return std::nullopt;
}

Payload Device::answer(const Payload& message) {
  const auto poke = [&](const Poke&) {
    const std::lock_guard lock(mutex_);
    is_poked_ = is_awake_ = true;
    clerk_.notify_one();
    return Payload();
  };
  const auto inquire = [&](const Inquire& inquiry) {
    auto offer = chunks_.offer(inquiry.id);
    Lock lock(mutex_);
    const auto* known = ledger_.get(inquiry.id);
    const auto version = known != nullptr ? std::optional(*known) : std::nullopt;
    lock.unlock();
    offer.has_whole = version && cache_.read(*version, 0, {});
    return encode(offer);
  };
  const auto suspect = [&](const Suspect& chunk) {
    const std::lock_guard lock(mutex_);
    const auto is_it = [&](const Suspect& each) {
      return each.id == chunk.id && each.index == chunk.index;
    };
    if (ledger_.get(chunk.id) != nullptr && std::ranges::none_of(suspects_, is_it)) {
      suspects_.push_front(chunk);
    }
    porters_.notify_one();
    return Payload();
  };
  const auto relayed = [&](Relayed&& answered) {
    post_.deliver(std::move(answered));
    return Payload();
  };
  return std::visit(
      Overloaded{poke, inquire, suspect, relayed, [&](const Read& read) { return answer(read); }},
      value_or_throw(decode<ToDevice>(message.bytes)));
}

Payload Device::answer(const Read& read) {
  const CancellationScope in_time(at_stop());
  // Another device may have heard of a new file before its creator has.
  const auto version = find(read.id);
  if (!version) throw unknown();
  check_range(read, *version);
  if (read.index) {
    Lock lock(mutex_);
    if (read.first == 0 && !traits().is_interactive) chunks_.note_use(read.id);
    lock.unlock();
    return {chunks_.read(*version, *read.index, read.first, read.stripes)};
  }
  const auto start = version->striping().start_of(read.first);
  std::string bytes(version->striping().start_of(read.first + read.stripes) - start, '\0');
  if (!cache_.read(*version, start, bytes)) throw unknown();
  return {std::move(bytes)};
}

Payload Device::gather_for_another(const Payload& message) {
  const CancellationScope in_time(at_stop());
  const auto read = value_or_throw(decode<Read>(message.bytes));
  const auto version = find(read.id);
  if (!version) throw unknown();
  check_range(read, *version);
  const auto striping = version->striping();
  Payload answer;
  gatherer_.read(*version, striping.start_of(read.first),
                 striping.start_of(read.first + read.stripes), Purpose::for_another,
                 [&](std::string_view bytes) { answer.bytes += bytes; });
  wake();
  return answer;
}

}  // namespace ferry::detail::locker
