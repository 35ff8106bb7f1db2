#include "offload/services/published_services.hpp"

#include <fmt/format.h>

#include "actors/hosting/registry.hpp"
#include "actors/runtime/activation.hpp"
#include "actors/runtime/promise.hpp"
#include "actors/runtime/system_actor.hpp"
#include "ferry/detail/untyped.hpp"
#include "offload/config/url.hpp"
#include "offload/pool/member/member.hpp"
#include "offload/pool/pools.hpp"

namespace ferry::detail {
namespace {

constexpr std::uint64_t well_known_number = 11;

struct FindService {
  std::string name;
  std::string type;
  std::uint32_t version = 0;
  std::string handlers;  ///< As in ActorType::describe_handlers.
  FERRY_FIELDS(name, type, version, handlers)
};

/// The service's actor, or else the member of the pool to ask for it.
using FoundService = std::variant<Address, MemberCard>;

/// The asker never holds the service's state, so only the handlers that it knows must agree.
void check_same_type(const FindService& wanted, const ActorType& type) {
  if (wanted.type != type.name) {
    throw Error(Errc::invalid_argument,
                fmt::format("it is a {}, not a {}", type.name, wanted.type));
  }
  if (wanted.version != type.version) {
    throw Error(
        Errc::version_mismatch,
        fmt::format("it is version {} of {}, and this program has version {} (run one build "
                    "on both nodes)",
                    type.version, type.name, wanted.version));
  }
  const auto own = "\n" + type.describe_handlers();
  for (std::string_view rest = wanted.handlers; !rest.empty();) {
    const auto line = rest.substr(0, rest.find('\n'));
    rest.remove_prefix(std::min(line.size() + 1, rest.size()));
    if (own.find(fmt::format("\n{}\n", line)) != std::string::npos) continue;
    throw Error(Errc::version_mismatch,
                fmt::format("it is another build of {}, which lacks the {} (run one build on both "
                            "nodes)",
                            type.name, line));
  }
}

Result<FoundService> ask(Runtime& runtime, const NodeId& node, const FindService& request) {
  const auto promise =
      runtime.request(nullptr, message_to({node, {0, well_known_number}}, request));
  return promise->wait()->map(read_message<FoundService>).map_error([](const Error& error) {
    return error.code() == Errc::actor_gone ? Error(Errc::not_found, "it has no services") : error;
  });
}

}  // namespace

PublishedServices::PublishedServices(Runtime& runtime, const Roster& roster, pool::Member* member,
                                     const std::vector<PublishedService>& services)
    : runtime_(runtime), roster_(roster), member_(member) {
  const auto types = registered_types();
  for (const auto& [name, type_name] : services) {
    const auto type = std::ranges::find(types, type_name, &ActorType::name);
    if (type == types.end()) {
      throw Error(Errc::unknown_type,
                  fmt::format("cannot publish {}: there is no actor type {} (give its library with "
                              "--load)",
                              name, type_name));
    }
    publish(name, **type, (*type)->make);
  }
  static const ActorType type{"ferry.services", 1};
  const auto handle = [this](const Payload& arguments) { return answer(arguments); };
  runtime.spawn(
      type, std::make_unique<SystemActor>(handle, "it stays with its node"),
      {.thread_class = ThreadClass::system, .well_known = well_known_number, .is_listed = false});
}

void PublishedServices::publish(const std::string& name, const ActorType& type, Make make) {
  value_or_throw(check_service_name(name));
  const MutexLock lock(mutex_);
  if (!published_.try_emplace(name, Published{&type, std::move(make)}).second)
    throw Error(Errc::already_exists, "two services are called " + name + " (rename one)");
}

PublishedServices::Published PublishedServices::published(const std::string& name,
                                                          const PeerRights& rights) {
  const MutexLock lock(mutex_);
  if (const auto found = published_.find(name); found != published_.end()) return found->second;
  std::vector<std::string> names;
  for (const auto& [other, service] : published_) {
    if (rights.may_use(other)) names.push_back(other);
  }
  throw Error(Errc::not_found,
              names.empty()
                  ? "it has no services (start it with --service NAME=TYPE)"
                  : fmt::format("it has no such service (it has: {})", fmt::join(names, ", ")));
}

Payload PublishedServices::answer(const Payload& arguments) {
  const auto request = read_message<FindService>(arguments);
  const auto peer = Activation::sending_peer();
  const auto rights = peer ? roster_.rights_of(peer) : PeerRights::all();
  if (!rights.may_use(request.name)) throw no_right_to_service(request.name, roster_.name_of(peer));

  const auto service = as_result([&] { return published(request.name, rights); });
  if (service) check_same_type(request, *service->type);
  if (member_ != nullptr) {
    const bool runs_here = runtime_.named(std::string(service_prefix) + request.name).has_value();
    const auto owner =
        as_result([&] { return member_->owner_of_service(request.name, service.has_value()); });
    // A service stays with its member, so that one can answer while etcd is down.
    if (!owner && !runs_here) throw owner.error().within("cannot ask etcd who has it");
    if (owner && *owner && node_id_of((*owner)->public_key) != runtime_.id())
      return encode(FoundService(**owner));
  }
  return encode(FoundService(start(request.name, value_or_throw(service))));
}

Address PublishedServices::start(const std::string& name, const Published& service) {
  const auto actor_name = std::string(service_prefix) + name;
  if (const auto running = UntypedRef::find(runtime_, actor_name, *service.type); running.address())
    return running.address();
  const Spawning spawning(runtime_);
  return UntypedRef::spawn(runtime_, spawning.actor(), *service.type, {.name = actor_name},
                           service.make())
      .address();
}

Address find_service(Runtime& runtime, const Roster& roster, pool::Pools& pools,
                     const std::string& node, const std::string& name, const ActorType& type) try {
  value_or_throw(check_service_name(name));
  const FindService request{name, type.name, type.version, type.describe_handlers()};
  const bool is_pool = roster.is_pool(node);
  Result<FoundService> found = fail(Errc::not_found, "it is no longer paired");
  // Any member knows who has the service. But only one that publishes it can be the first.
  for (const auto& asked :
       is_pool ? pools.members_of(node) : std::vector{value_or_throw(roster.resolve(node))}) {
    found = ask(runtime, asked, request);
    if (found ||
        (found.error().code() != Errc::not_found && found.error().code() != Errc::unreachable))
      break;
  }
  if (const auto* owner = found ? std::get_if<MemberCard>(&*found) : nullptr) {
    const auto card = *owner;
    const auto pool = is_pool ? node : roster.pool_of(value_or_throw(roster.resolve(node)));
    if (!pool.empty()) pools.introduce(pool, card);
    found = ask(runtime, node_id_of(card.public_key), request);
  }
  const auto answer = value_or_throw(found);
  if (const auto* actor = std::get_if<Address>(&answer)) return *actor;
  throw Error(Errc::busy, "it has just been given to another member (try again)");
} catch (const Error& error) {
  throw error.within(fmt::format("cannot find the service {} on \"{}\"", name, node));
}

}  // namespace ferry::detail
