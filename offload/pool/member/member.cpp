#include "offload/pool/member/member.hpp"

#include "actors/hosting/registry.hpp"
#include "actors/runtime/system_actor.hpp"
#include "offload/config/environment.hpp"
#include "offload/config/store_spec.hpp"
#include "offload/pool/finder.hpp"
#include "persistence/base/log.hpp"
#include "persistence/filters/layers.hpp"

namespace ferry::detail::pool {
namespace {

using namespace std::chrono_literals;

/// Until the load that a choice adds has gone round by way of etcd.
constexpr auto time_to_show = 1500ms;
/// So that a load that wavers is not written each second.
constexpr std::uint64_t cpu_step_percent = 50;

Duration cpu_time() {
  timespec time{};
  ::clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &time);
  return std::chrono::seconds(time.tv_sec) + Duration(time.tv_nsec);
}

MemberCard card_of(const Member::Setting& setting) {
  const auto& options = setting.options;
  MemberCard card{options.name, setting.roster.keys().public_key, options.pool.advertise};
  if (card.address.empty())
    card.address = value_or_throw(Endpoint::parse(setting.address)).reachable_as().at(0);
  if (!options.pool.checkpoints.empty())
    card.keeps_for = std::chrono::ceil<std::chrono::seconds>(options.pool.absence);
  return card;
}

PoolOptions with_password(PoolOptions options) {
  if (options.password.empty()) options.password = read_secret({{}, options.password_file});
  return options;
}

/// No two members write one object, so it takes no locks.
StorePtr open_checkpoints(const NodeOptions& options, const NodeId& member,
                          const std::shared_ptr<KnownDirectories>& directories) {
  const auto& text = options.pool.checkpoints;
  const auto config = read_config_file(options.data / "ferry.toml");
  const auto name = text.substr(0, text.find('/'));
  const bool is_named = config.volumes.contains(name);
  auto volume = is_named ? config.volumes.at(name) : NamedVolume{text};
  const auto url =
      is_url(volume.url) ? value_or_throw(parse_url(volume.url)) : Url{.is_locker = true};
  if (url.is_locker || url.is_memory || !url.node.empty()) {
    throw Error(Errc::invalid_argument,
                "give a store's URL, such as s3://BUCKET/PATH, or its name from ferry.toml");
  }
  if (!volume.store) volume.store.emplace();
  volume.store->locks = false;
  const auto below = is_named && name != text ? without_slash(text.substr(name.size() + 1)) : "";
  const StoreSpec spec(volume, config, own_store_variables());
  return rooted_at(spec.connect(to_hex(member), options.data, directories).store,
                   join_path(below, options.pool.name), false);
}

}  // namespace

Member::Member(Setting setting)
    : setting_(std::move(setting)),
      card_(card_of(setting_)),
      cpu_sample_(Clock::now(), cpu_time()),
      etcd_(with_password(setting_.options.pool)),
      registry_({etcd_, setting_.runtime, setting_.roster, setting_.options.pool,
                 [this] { return describe(); },
                 [this] {
                   if (takeover_) takeover_->look_soon();
                 }}) {
  auto& runtime = setting_.runtime;
  const auto& checkpoints = setting_.options.pool.checkpoints;
  if (checkpoints.empty()) return;
  try {
    checkpoint_volume_ = open_checkpoints(setting_.options, runtime.id(), setting_.directories);
    task_store_.emplace(etcd_, checkpoint_volume_);
    task_store_->try_volume(runtime.id());
  } catch (const Error& cause) {
    const auto error = cause.within("cannot keep checkpoints in " + checkpoints);
    // A store that is down must not keep a member from the devices that it has.
    const bool has_devices = std::ranges::any_of(
        setting_.roster.peers(),
        [](const PeerRecord& peer) { return peer.is(Affiliation::Kind::device); });
    // A store that is full has been reached, so its URL is right.
    const bool may_pass =
        cause.os_error() == ENOSPC || (cause.os_error() == EHOSTUNREACH && has_devices);
    if (!may_pass) throw Error(error);
    log(Severity::warning, error.what());
  }
  writer_.emplace(runtime, *task_store_, card_);
  takeover_.emplace(runtime, setting_.roster, registry_, *task_store_, *writer_, card_);
}

Member::~Member() {
  setting_.roster.greet_with({}, nullptr);
  stop();
  registry_.stop();
}

void Member::start() {
  auto& runtime = setting_.runtime;
  const auto& options = setting_.options.pool;
  runtime.step([&](Router& router) {
    router.tenants().set({writer_.has_value(), options.device_actors, options.device_queued_bytes});
  });

  static const ActorType type{"ferry.pool", 1};
  const auto adviser = [this](const Payload& message) {
    return encode(advise(read_message<Inquiry>(message)));
  };
  runtime.spawn(type, std::make_unique<SystemActor>(adviser, "it stays with its member"),
                {.thread_class = ThreadClass::system,
                 .well_known = static_cast<std::uint64_t>(Service::adviser)});
  serve_finder(runtime, [this](const Address& actor) { return find(actor); });
  registry_.start();
  setting_.roster.greet_with(options.name, [this](const NodeId& device) {
    registry_.publish_soon();
    auto cards = gateways_for(registry_.members(), device);
    std::erase(cards, card_);
    cards.insert(cards.begin(), card_);
    return cards;
  });
}

void Member::stop() {
  if (takeover_) takeover_->stop();
  if (writer_) writer_->stop(Clock::now() + 2s);
}

Registration Member::describe() {
  if (const auto elapsed = Clock::now() - cpu_sample_.first; elapsed >= 900ms) {
    const auto before = std::exchange(cpu_sample_, {Clock::now(), cpu_time()}).second;
    cpu_percent_ = static_cast<std::uint64_t>(100 * (cpu_sample_.second - before) / elapsed) +
                   static_cast<std::uint64_t>(setting_.cpu_percent_of_workers());
  }
  Registration own{card_,
                   {},
                   setting_.options.allow_exec,
                   is_draining_,
                   std::max(1U, std::thread::hardware_concurrency())};
  for (const auto* type : registered_types()) own.types[type->name] = type->version;
  if (setting_.options.allow_code) own.takes_code = {true};
  own.load = cpu_percent_ / cpu_step_percent * cpu_step_percent +
             load_of_actor * setting_.runtime.hosted_actors() +
             load_of_program * setting_.count_programs();
  return own;
}

Advice Member::advise(const Inquiry& inquiry) {
  if (inquiry.brings_tasks && takeover_ && setting_.roster.is_co_member(inquiry.asker))
    takeover_->look_soon();
  const auto& self = setting_.runtime.id();
  auto members = registry_.members();
  members.at(self).is_draining = is_draining_;
  Advice advice{self, gateways_for(members, inquiry.asker), registry_.knows(inquiry.asker),
                is_draining_};
  if (!inquiry.demand) return advice;

  while (!choices_.empty() && std::get<Time>(choices_.front()) + time_to_show < Clock::now())
    choices_.pop_front();
  for (const auto& [time, member, load] : choices_) {
    if (members.contains(member)) members.at(member).load += load;
  }
  auto chosen = least_loaded(members, *inquiry.demand);
  // The others would turn the device away.
  if (!advice.is_enrolled && !registry_.problem().empty())
    chosen = least_loaded({{self, members.at(self)}}, *inquiry.demand);
  if (!chosen) return advice;
  advice.choice = members.at(chosen).card;
  choices_.emplace_back(Clock::now(), chosen,
                        inquiry.demand->type.empty() ? load_of_program : load_of_actor);
  return advice;
}

TaskLocation Member::find(const Address& actor) try {
  using Kind = TaskLocation::Kind;
  bool is_here = false;
  setting_.runtime.step(
      [&](Router& router) { is_here = router.failover().state_of(actor).has_value(); });
  if (is_here) return {Kind::held, card_};
  if (!task_store_) return {Kind::nowhere};
  if (!registry_.problem().empty()) return {Kind::unsure};
  const auto ownership = task_store_->ownership_of(TaskStore::name_of(actor));
  if (!ownership) return {Kind::nowhere};
  const auto members = registry_.members();
  const auto owner = members.find(node_id_of(ownership->owner.public_key));
  if (owner != members.end() && owner->first != setting_.runtime.id())
    return {Kind::held, owner->second.card};
  return {successor_of(members, ownership->task, ownership->type, ownership->version)
              ? Kind::unsure
              : Kind::nowhere};
} catch (const Error&) {
  return {TaskLocation::Kind::unsure};
}

std::optional<MemberCard> Member::owner_of_service(const std::string& name, bool may_take) {
  const auto key = "services/" + name;
  auto owner = etcd_.get(key).value;
  if (!owner && may_take && is_draining_) throw Error(Errc::unreachable, "it has been drained");
  if (!owner && may_take) {
    if (etcd_.commit({{key}}, key, encode(card_).bytes) != 0) return card_;
    owner = etcd_.get(key).value;
  }
  if (!owner) return std::nullopt;
  const auto card = value_or_throw(decode<MemberCard>(*owner));
  // It may have another address by now.
  const auto members = registry_.members();
  const auto registered = members.find(node_id_of(card.public_key));
  return registered != members.end() ? registered->second.card : card;
}

Member::Report Member::report() const {
  auto members = registry_.members();
  members.at(setting_.runtime.id()).is_draining = is_draining_;
  return {std::move(members), registry_.problem(), writer_ ? writer_->problem() : ""};
}

}  // namespace ferry::detail::pool
