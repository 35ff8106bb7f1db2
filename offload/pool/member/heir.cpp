#include "offload/pool/member/heir.hpp"

#include "actors/runtime/promise.hpp"

namespace ferry::detail::pool {
namespace {

using namespace std::chrono_literals;

constexpr auto time_to_object = 700ms;
constexpr std::size_t takeovers_at_once = 8;

}  // namespace

Time Heir::look() {
  if (!register_.problem().empty()) return Clock::now() + 1s;
  const auto titles = vault_.titles();
  keeper_.audit(titles);

  const auto members = register_.members();
  std::vector<Title> mine;
  bool has_orphans = false;
  for (const auto& [task, title] : titles.by_task) {
    const auto owner = node_id_of(title.owner.public_key);
    const auto heir =
        members.contains(owner) ? owner : heir_of(members, task, title.type, title.version);
    has_orphans |= heir && heir != owner;
    if (heir == runtime_.id() && !keeper_.holds(task)) mine.push_back(title);
  }
  const auto alive = still_alive(mine);
  std::erase_if(
      mine, [&](const Title& title) { return alive.contains(node_id_of(title.owner.public_key)); });
  // One that fails must not hold up the rest.
  std::mutex mutex;
  std::optional<Error> failure;
  in_parallel(mine.size(), takeovers_at_once, [&](std::size_t index) {
    try {
      take_over(mine[index]);
    } catch (const Error& error) {
      const std::lock_guard lock(mutex);
      failure = error.within("cannot take over a " + mine[index].type);
    }
  });
  if (failure) throw Error(*failure);
  return Clock::now() + (has_orphans ? 1s : std::min<Duration>(30s, own_.keeps_for / 2));
}

// A member that has only lost etcd goes on with its tasks.
std::set<NodeId> Heir::still_alive(const std::vector<Title>& titles) {
  std::map<NodeId, std::shared_ptr<Promise>> calls;
  for (const auto& title : titles) {
    const auto owner = node_id_of(title.owner.public_key);
    if (owner == runtime_.id() || calls.contains(owner)) continue;
    register_.remember(title.owner);
    calls[owner] =
        runtime_.call(address_of(owner, Service::adviser), "", encode(Inquiry{runtime_.id()}));
  }
  std::set<NodeId> alive;
  const auto deadline = Clock::now() + time_to_object;
  for (const auto& [owner, promise] : calls) {
    const auto* reply = promise->wait(std::max<Duration>(deadline - Clock::now(), {}));
    // It refuses a member that has joined since it was cut off.
    if (reply != nullptr && (*reply || reply->error().code() == Errc::denied)) alive.insert(owner);
  }
  return alive;
}

void Heir::take_over(Title title) {
  const auto earlier = std::exchange(title.owner, own_);
  const auto earlier_id = node_id_of(earlier.public_key);
  const auto term =
      vault_.give(title, earlier_id != runtime_.id() ? Register::key_of(earlier_id) : "");
  if (term == 0) return;
  auto dossier = vault_.load(title.task, title.term, own_.keeps_for);
  if (dossier && !roster_.is_peer(dossier->actor.home) && register_.knows(dossier->actor.home)) {
    throw Error(Errc::io, "this member has not been able to store its device's key yet");
  }
  if (!dossier || !roster_.is_peer(dossier->actor.home)) {
    vault_.remove_before(title.task, term);
    return vault_.end_title(title.task, term);
  }
  log(Severity::info, fmt::format("taking over {} {}, last on \"{}\"", title.type,
                                  short_name(dossier->actor), earlier.name));
  keeper_.adopt(std::move(*dossier), term);
}

}  // namespace ferry::detail::pool
