// How a device learns of a pool's members, and has one chosen.
#include "offload/pool/pools.hpp"

#include "actors/hosting/registry.hpp"
#include "actors/runtime/promise.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/session/open_files.hpp"
#include "persistence/base/cancellation.hpp"

namespace ferry::detail::pool {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t most_members = 16;
constexpr int most_choices = 4;
/// A member that has just been chosen may have no actor or link yet.
constexpr auto time_to_arrive = 30s;
/// Less than this costs no more to fetch than to ask for.
constexpr std::uint64_t least_warm_bytes = 64 * limits::kib;

}  // namespace

PoolHooks Pools::hooks() {
  const auto link_changed = [this](const NodeId& peer) {
    const auto pool = roster_.pool_of(peer);
    const MutexLock lock(mutex_);
    if (pool.empty() && !is_searching_) return;
    if (!pool.empty()) stale_pools_.insert(pool);
    job_.wake();
  };
  PoolHooks hooks{.find_missing_tasks = [this] { job_.wake(); }, .link_changed = link_changed};
  hooks.choose = [this](const auto& choice) {
    return as_result([&] { return choose_for(choice); });
  };
  hooks.shift = [this](const Address& actor) { return shift(actor); };
  return hooks;
}

bool Pools::settle_in(const std::string& pool) {
  for (const auto deadline = Clock::now() + 2s; Clock::now() < deadline; pause_for(5ms)) {
    const auto advice = as_result([&] { return inquire(pool, {}); });
    if (!advice) break;
    if (!advice->is_enrolled) continue;
    adopt_gateways(pool, advice->gateways);
    return true;
  }
  return false;
}

NodeId Pools::choose_for(const effect::ChooseHost& choice) {
  const auto& snapshot = choice.image->snapshot;
  Demand demand{snapshot.type, snapshot.version, {}, choice.avoid};
  const auto grants = choice.image->remote_refs();
  if (const auto bytes = OpenFiles::uncached_bytes(grants, {}); bytes >= least_warm_bytes) {
    for (const auto& member : members_of(choice.among)) {
      const auto cold = std::min(bytes, OpenFiles::uncached_bytes(grants, member));
      demand.warmth[member] = static_cast<std::uint32_t>((bytes - cold) / (bytes / 100));
    }
  }
  return choose(choice.among, std::move(demand));
}

// A member keeps the files of one program for the next.
NodeId Pools::choose_for_program(const std::string& pool) {
  const auto key = "pool/exec/" + pool;
  Demand demand;
  if (const auto last = decode<NodeId>(store_.get(key).value_or("").value_or("")))
    demand.warmth[*last] = 100;
  const auto member = choose(pool, std::move(demand));
  std::ignore = store_.commit({{key, encode(member).bytes}}, Store::Survives::kill);
  return member;
}

Result<> Pools::shift(const Address& actor) {
  const auto placement = runtime_.placement_of(actor);
  const auto pool = placement ? roster_.pool_of(placement->host) : "";
  if (pool.empty()) return {};
  Demand demand{.type = placement->type, .avoid = {placement->host}};
  for (const auto* type : registered_types()) {
    if (type->name == demand.type) demand.version = type->version;
  }
  const auto move_to = [&](const NodeId& node) {
    return as_result(
        [&] { return *runtime_.call(actor, move_handler, {to_hex(node), {}})->wait(); });
  };
  if (as_result([&] { return choose(pool, demand); }).and_then(move_to)) return {};
  // This moves the task home only if it may run there.
  const auto evicted = as_result([&] { return *runtime_.call(actor, evict_handler, {})->wait(); });
  if (const auto now = runtime_.placement_of(actor); evicted && now && now->host == placement->host)
    return fail(Errc::denied, "it may not run at home, and no other member takes it");
  return evicted.map([](const Payload&) {});
}

NodeId Pools::choose(const std::string& pool, Demand demand) {
  std::optional<Error> failure;
  for (int tries = 0; tries < most_choices; ++tries) {
    const auto advice = inquire(pool, demand);
    if (advice.is_enrolled) roster_.introduce_members(pool, advice.gateways, {});
    if (!advice.choice) break;
    introduce(pool, *advice.choice);
    const auto member = node_id_of(advice.choice->public_key);
    if (member == advice.from) return member;

    // The adviser goes by etcd, which hears late of a member's death.
    const auto promise =
        runtime_.call(address_of(member, Service::adviser), "", encode(Inquiry{runtime_.id()}));
    const auto* reply = promise->wait(8 * patience_for(advice.from));
    if (reply != nullptr && *reply && !read_message<Advice>(**reply).is_draining) return member;
    failure =
        Error(Errc::unreachable, fmt::format("\"{}\" takes no work, or does not answer at {}",
                                             roster_.name_of(member), advice.choice->address));
    demand.avoid.push_back(member);
  }
  if (failure) throw Error(*failure);
  if (demand.type.empty()) {
    throw Error(Errc::denied,
                "no member that takes work runs programs (start them with --allow-exec)");
  }
  throw Error(Errc::unknown_type, fmt::format("no member that takes work has version {} of {} "
                                              "(start them with --allow-code, or with --load)",
                                              demand.version, demand.type));
}

// Each member is asked as soon as the one before it is late, and the first answer counts.
Advice Pools::inquire(const std::string& pool, const std::optional<Demand>& demand) {
  const auto members = members_of(pool);
  if (members.empty()) throw Error(Errc::not_found, "it is no longer paired");
  const auto answer = std::make_shared<Promise>(Address());
  const auto unanswered = std::make_shared<std::atomic<std::size_t>>(members.size());
  for (const auto& member : members) {
    runtime_.send(nullptr,
                  message_to(address_of(member, Service::adviser), Inquiry{runtime_.id(), demand}),
                  [answer, unanswered](Result<Payload> result) {
                    if (result || --*unanswered == 0) answer->set(std::move(result));
                  });
    if (runtime_.link_to(member).up && answer->wait(patience_for(member)) != nullptr) break;
  }
  auto advice = read_message<Advice>(value_or_throw(*answer->wait()));
  const MutexLock lock(mutex_);
  last_adviser_ = advice.from;
  return advice;
}

Duration Pools::patience_for(const NodeId& member) const {
  return 250ms + 2 * runtime_.round_trip_to(member).value_or(250ms);
}

std::vector<NodeId> Pools::members_of(const std::string& pool) const {
  MutexLock lock(mutex_);
  const auto last_adviser = last_adviser_;
  lock.unlock();
  std::multimap<int, NodeId> ranked;
  for (const auto& peer : roster_.peers()) {
    if (!peer.is_member_of(pool)) continue;
    const auto member = node_id_of(peer.public_key);
    ranked.emplace(!runtime_.link_to(member).up ? 2 : member != last_adviser ? 1 : 0, member);
  }
  std::vector<NodeId> members;
  members.reserve(ranked.size());
  for (const auto& [rank, member] : ranked) members.push_back(member);
  return members;
}

void Pools::introduce(const std::string& pool, const MemberCard& card) {
  {
    const MutexLock lock(mutex_);
    used_at_[node_id_of(card.public_key)] = Clock::now();
  }
  roster_.introduce_members(pool, {card}, {});
}

void Pools::adopt_gateways(const std::string& pool, const std::vector<MemberCard>& gateways) {
  const auto members = members_of(pool);
  std::set<NodeId> spare(members.begin(), members.end());
  for (const auto& gateway : gateways) spare.erase(node_id_of(gateway.public_key));
  // One that the pool no longer lists may be back soon, and then serves as a gateway again.
  if (members.size() <= gateway_count || !is_only_user_()) spare.clear();
  if (!spare.empty()) {
    bool runs_programs = false;
    for (const auto& each : runtime_.list()) {
      spare.erase(each.placement.host);
      runs_programs |= each.placement.type == "ferry.exec-caller";
    }
    const bool has_too_many = members.size() > most_members && !runs_programs;
    std::erase_if(spare, [&](const NodeId& member) {
      const auto peer = roster_.find(member);
      // An address that the user gave could not be learnt again.
      if (!peer || peer->address != peer->pool->card.address) return true;
      if (runtime_.link_to(member).up && !has_too_many) return true;
      const MutexLock lock(mutex_);
      if (used_at_.contains(member) && Clock::now() < used_at_.at(member) + time_to_arrive)
        return true;
      used_at_.erase(member);
      return false;
    });
  }
  roster_.introduce_members(pool, gateways, spare);
}

Time Pools::maintain() {
  MutexLock lock(mutex_);
  const auto pools = std::exchange(stale_pools_, {});
  lock.unlock();
  auto next = never;
  for (const auto& pool : pools) {
    const auto members = members_of(pool);
    if (members.empty() || !runtime_.link_to(members.front()).up) continue;
    const auto advice = as_result([&] { return inquire(pool, {}); });
    if (advice && advice->is_enrolled) adopt_gateways(pool, advice->gateways);
    if (!advice || advice->is_enrolled) continue;
    next = Clock::now() + 5s;
    const MutexLock again(mutex_);
    stale_pools_.insert(pool);
  }
  return std::min(next, search());
}

}  // namespace ferry::detail::pool
