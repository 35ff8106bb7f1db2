#include "fsapi/backends/locker/orchestrator.hpp"

#include <cerrno>

#include "actors/base/limits.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/backends/locker/network/locker_right.hpp"
#include "fsapi/backends/store/records.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail::locker {
namespace {

using namespace std::chrono_literals;

const std::string prefix = "locker/ledger/";
constexpr auto watch_interval = 500ms;
constexpr std::size_t most_relayed = 256;
/// After its own start it gives devices this long to call, before their absence counts.
constexpr auto time_to_call = 10min;

/// What the other devices are to allow a peer that has `rights` here: all, or only the locker.
Later<PeerRights> limits_for(const PeerRights& rights) {
  if (rights.is_all()) return {};
  PeerRights limited;
  limited.set(PeerRight::locker, rights.has(PeerRight::locker));
  return {limited};
}

}  // namespace

bool Orchestrator::exists_in(const Store& store) {
  return value_or_throw(store.get(prefix + "head")).has_value();
}

Orchestrator::Orchestrator(Runtime& runtime, Store& store, const Roster& roster, std::string name)
    : runtime_(runtime),
      roster_(roster),
      name_(std::move(name)),
      relaying_(std::make_shared<std::atomic<std::size_t>>()),
      ledger_(store, prefix),
      editor_(ledger_) {
  static const ActorType type{"ferry.locker.orchestrator", 1};
  const auto handle = [this](const Payload& message) { return answer(message); };
  runtime.spawn(type, std::make_unique<SystemActor>(handle, "it stays with its ledger"),
                {.thread_class = ThreadClass::system,
                 .well_known = static_cast<std::uint64_t>(Service::orchestrator)});
  watcher_.wake_at(started_ + watch_interval);
}

void Orchestrator::stop() { watcher_.stop(); }

void Orchestrator::change_rules(const RulesChange& change) {
  decide([&](LedgerEditor& editor) { editor.change_rules(change); });
}

void Orchestrator::give_up(const std::string& name) {
  decide([&](LedgerEditor& editor) { editor.give_up(name); });
}

void Orchestrator::inspect(const std::function<void(const Ledger&)>& look) {
  const MutexLock lock(mutex_);
  look(ledger_);
}

bool Orchestrator::is_linked(const NodeId& node) const {
  return node == runtime_.id() || runtime_.link_to(node).up;
}

void Orchestrator::decide(const std::function<void(LedgerEditor&)>& decision) {
  const MutexLock lock(mutex_);
  editor_.set_time(wall_clock());
  decision(editor_);
  try {
    ledger_.commit();
  } catch (const Error& error) {
    editor_.start_over();
    // No device has heard of the positions that were undone.
    std::erase_if(subscribers_, [last = ledger_.position()](const auto& each) {
      return each.second.position > last;
    });
    throw error.within("the orchestrator " + name_ + " cannot record it");
  }
  for (const auto& member : ledger_.membership().members) {
    if (member.state == Member::State::failed || !is_linked(member.node)) continue;
    const auto& [position, is_notified] = subscribers_[member.node];
    if (position == ledger_.position() || is_notified->exchange(true)) continue;
    runtime_.send(nullptr,
                  message_to(address_of(member.node, Service::device), ToDevice(LedgerChanged())),
                  [is_notified = is_notified](const Result<Payload>& taken) {
                    if (!taken && taken.error().code() == Errc::unreachable) *is_notified = false;
                  });
  }
}

Payload Orchestrator::answer(const Payload& message) {
  check_locker_right(roster_);
  Payload answer;
  const auto check_in = [&](const CheckIn& request) {
    decide([&](LedgerEditor& editor) FERRY_REQUIRES(mutex_) {
      const auto reply = editor.check_in(request);
      subscribers_[request.node] = {reply.position};
      answer = encode(reply);
    });
  };
  std::visit(Overloaded{check_in,
                        [&](const LedgerExcerpt& excerpt) {
                          decide([&](LedgerEditor& editor) { editor.merge(excerpt); });
                        },
                        [&](const Attach& request) { attach(request); },
                        [&](const Relay& request) { relay(request); }},
             value_or_throw(decode<ToOrchestrator>(message.bytes)));
  return answer;
}

void Orchestrator::attach(const Attach& attach) {
  Member member{attach.node, name_, roster_.keys().public_key, {}, attach.traits};
  for (const auto& peer : roster_.peers()) {
    if (node_id_of(peer.public_key) != attach.node) continue;
    member.name = peer.name;
    member.public_key = peer.public_key;
    member.limited_to = limits_for(peer.rights());
  }
  if (node_id_of(member.public_key) != attach.node) throw Error(Errc::denied, "it is not paired");
  decide([&](LedgerEditor& editor) { editor.attach(std::move(member)); });
}

void Orchestrator::relay(const Relay& relay) {
  MutexLock lock(mutex_);
  for (const auto& node : {relay.from, relay.to}) {
    const auto* member = ledger_.membership().find(node);
    if (member == nullptr || !member->is_active() || !is_linked(node)) {
      throw store_error(EHOSTUNREACH, "the orchestrator does not reach it either");
    }
  }
  lock.unlock();
  if (*relaying_ >= most_relayed) throw store_error(EAGAIN, "the orchestrator relays too much");
  ++*relaying_;
  const auto pass_back = [runtime = runtime_.weak_from_this(), relaying = relaying_,
                          from = relay.from, ticket = relay.ticket](Result<Payload> answer) {
    Relayed relayed{ticket};
    if (answer) {
      relayed.answer = std::move(answer->bytes);
    } else {
      relayed.failure = answer.error();
    }
    if (const auto alive = runtime.lock()) {
      alive->send(nullptr,
                  message_to(address_of(from, Service::device), ToDevice(std::move(relayed))),
                  [relaying](const Result<Payload>&) { --*relaying; });
    }
  };
  runtime_.send(nullptr,
                {.to = address_of(relay.to, Service::device), .arguments = {relay.message}},
                pass_back);
}

Time Orchestrator::watch_links() {
  const auto look = [&](LedgerEditor& editor) FERRY_REQUIRES(mutex_) {
    const auto up_for = Clock::now() - started_;
    for (const auto& member : std::vector(ledger_.membership().members)) {
      if (const auto peer = roster_.find(member.node);
          peer && limits_for(peer->rights()) != member.limited_to) {
        editor.set_rights(member.node, limits_for(peer->rights()));
      }
      if (is_linked(member.node)) continue;
      subscribers_.erase(member.node);
      if (member.is_online && up_for > limits::connect_timeout) editor.went_offline(member.node);
    }
    if (up_for > std::min<Duration>(time_to_call, ledger_.membership().rules.give_up_after)) {
      editor.time_out();
    }
  };
  try {
    decide(look);
  } catch (const Error& error) {
    if (std::exchange(last_failure_, error.what()) != error.what()) {
      log(Severity::warning, error.within("cannot keep the locker's ledger").what());
    }
  }
  return Clock::now() + watch_interval;
}

}  // namespace ferry::detail::locker
