// Members, holdings and pins.
#include "fsapi/backends/locker/ledger_editor.hpp"

#include <fmt/core.h>

#include <cerrno>

#include "actors/identity/keys.hpp"
#include "fsapi/backends/locker/pinning.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail::locker {

void RulesChange::check() const {
  if (survive > most_losses || k == 0 || k > most_k) {
    throw Error(Errc::limit, fmt::format("a locker survives up to {} losses, and k is from 1 to {}",
                                         most_losses, most_k));
  }
  if (std::max(window, give_up_after) > std::chrono::years(100)) {
    throw Error(Errc::limit, "a locker's times can be at most 100 years");
  }
}

LedgerEditor::LedgerEditor(Ledger& ledger) : ledger_(ledger) { start_over(); }

void LedgerEditor::start_over() {
  for (const auto& [id, version] : ledger_.versions()) {
    now_ = std::max(now_, version.stamp);
    if (version.retired && std::ranges::any_of(version.copies, &Copy::is_pinned)) {
      lingering_.insert(id);
    }
  }
}

void LedgerEditor::write(Version version) {
  ledger_.set_position(version.position = ledger_.position() + 1);
  ledger_.put(std::move(version));
}

void LedgerEditor::write(Membership membership) {
  ledger_.set_position(membership.position = ledger_.position() + 1);
  ledger_.put(std::move(membership));
}

void LedgerEditor::change_member(const NodeId& node, const std::function<void(Member&)>& change) {
  auto membership = ledger_.membership();
  auto& member = *std::ranges::find(membership.members, node, &Member::node);
  const auto before = member;
  change(member);
  if (member.is_online != before.is_online) member.since = now_;
  if (member.state != before.state) member.stamp = stamp();
  const bool moves_pins =
      member.state != before.state || (member.is_online != before.is_online &&
                                       (member.traits.holds_pins() || !member.traits.has_battery));
  if (encode(member).bytes != encode(before).bytes) write(std::move(membership));
  if (moves_pins) replan_all();
}

void LedgerEditor::change_rules(const RulesChange& change) {
  auto membership = ledger_.membership();
  auto& rules = membership.rules;
  if (!rules.id) rules.id = random_secret();
  rules.survive = change.survive.value_or(rules.survive);
  rules.k = change.k.value_or(rules.k);
  rules.window = change.window.value_or(rules.window);
  rules.give_up_after = change.give_up_after.value_or(rules.give_up_after);
  write(std::move(membership));
  replan_all();
}

void LedgerEditor::attach(Member member) {
  auto membership = ledger_.membership();
  const auto has_name = [&](const Member& other) { return other.name == member.name; };
  if (const auto* known = membership.find(member.node)) member.name = known->name;
  std::erase_if(membership.members, [&](const Member& other) { return other.node == member.node; });
  if (static_cast<std::size_t>(std::ranges::count_if(membership.members, &Member::is_active)) >=
      most_members) {
    throw Error(Errc::limit, fmt::format("the locker has {} devices already", most_members));
  }
  if (std::ranges::any_of(membership.members, has_name))
    member.name += "-" + short_name(member.node);
  member.beacon_key = KeyPair::generate().secret_key;
  member.is_online = true;
  member.since = member.stamp = stamp();
  membership.members.push_back(std::move(member));
  std::ranges::sort(membership.members, {}, &Member::name);
  write(std::move(membership));
  reconcile();
  replan_all();
}

void LedgerEditor::set_rights(const NodeId& node, const Later<PeerRights>& limited_to) {
  auto membership = ledger_.membership();
  std::ranges::find(membership.members, node, &Member::node)->limited_to = limited_to;
  write(std::move(membership));
}

CheckInReply LedgerEditor::check_in(const CheckIn& check_in) {
  const auto* member = ledger_.membership().find(check_in.node);
  if (member == nullptr || member->state == Member::State::failed ||
      check_in.since > ledger_.position()) {
    const auto* why = member == nullptr                        ? "does not know this device"
                      : member->state == Member::State::failed ? "counts this device as failed"
                                                               : "knows less than this device";
    throw Error(Errc::denied,
                fmt::format("the orchestrator {} (run ferry locker attach again)", why), EACCES);
  }
  change_member(check_in.node, [&](Member& changed) {
    changed.state = Member::State::active;
    changed.is_online = true;
    if (check_in.self_report) changed.self_report = *check_in.self_report;
  });
  for (const auto& holding : check_in.holdings) take(check_in.node, holding);
  CheckInReply reply;
  try {
    if (check_in.request)
      std::visit([this](const auto& request) { apply(request); }, *check_in.request);
  } catch (const Error& error) {
    reply.refusal = error;
  }
  finish();
  if (ledger_.membership().position > check_in.since) reply.membership = ledger_.membership();
  reply.versions = ledger_.since(check_in.since, rows_per_message);
  reply.has_more = reply.versions.size() == rows_per_message;
  reply.position = reply.has_more ? reply.versions.back().position : ledger_.position();
  return reply;
}

void LedgerEditor::went_offline(const NodeId& node) {
  change_member(node, [](Member& member) { member.is_online = false; });
}

void LedgerEditor::time_out() {
  for (const auto& member : std::vector(ledger_.membership().members)) {
    if (member.is_active() && !member.is_online && member.traits.holds_pins() &&
        now_ - member.since > ledger_.membership().rules.give_up_after) {
      change_member(member.node, [](Member& changed) { changed.state = Member::State::missing; });
    }
  }
}

void LedgerEditor::take(const NodeId& node, const Holding& holding) {
  const auto* known = ledger_.get(holding.id);
  if (known == nullptr) return;
  auto version = *known;
  auto unlisted = holding.held;
  for (auto& copy : version.copies) {
    if (copy.node != node) continue;
    copy.is_held = std::erase(unlisted, copy.index) > 0;
    copy.is_kept = copy.is_held && copy.is_pinned() && has(holding.kept, copy.index);
  }
  for (const auto index : unlisted) version.copies.push_back({node, index, PinReason::spare, true});
  // A powered device that has opened it can code it at no cost to its creator.
  const bool can_code =
      !ledger_.membership().find(node)->traits.has_battery && holding.held.size() >= version.k;
  const bool releases = version.urgency == Urgency::held_back && (holding.is_released || can_code);
  if (releases) version.urgency = Urgency::usual;
  replan(std::move(version), releases);
}

void LedgerEditor::apply(const ExpediteBackup& request) {
  for (const auto* file : ledger_.files_below(request.top)) {
    if (file->urgency == Urgency::urgent || is_safe(*file, ledger_.membership())) continue;
    if (request.creator && file->creator != request.creator) continue;
    auto version = *file;
    version.urgency = Urgency::urgent;
    replan(std::move(version), true);
  }
}

void LedgerEditor::give_up(const std::string& name) {
  std::string names;
  for (const auto& member : ledger_.membership().members) {
    names += (names.empty() ? "" : ", ") + member.name;
    if (member.name != name && short_name(member.node) != name) continue;
    return change_member(NodeId(member.node), [](Member& changed) {
      changed.state = Member::State::failed;
      changed.is_online = false;
    });
  }
  throw Error(Errc::not_found,
              fmt::format("no device is called \"{}\" (the devices: {})", name, names));
}

Loads LedgerEditor::loads_without(std::initializer_list<const Version*> versions) const {
  auto loads = ledger_.loads();
  for (const auto* version : versions) {
    if (version != nullptr) count_pins(*version, -1, loads);
  }
  return loads;
}

bool LedgerEditor::is_awaiting_successor(const Version& version) const {
  const auto* next = &version;
  // A merge can make a circle.
  for (auto steps = ledger_.versions().size(); next != nullptr && next->retired; --steps) {
    next = steps > 0 ? ledger_.get(next->successor) : nullptr;
  }
  return next != nullptr && !is_safe(*next, ledger_.membership());
}

void LedgerEditor::replan(Version version, bool has_changed) {
  const auto* before = ledger_.get(version.id);
  const auto& membership = ledger_.membership();
  underpinned_.erase(version.id);
  lingering_.erase(version.id);
  if (version.retired) {
    const bool lingers = is_awaiting_successor(version);
    for (auto& copy : version.copies) {
      copy.is_kept &= lingers;
      copy.reason = copy.is_kept ? PinReason::passing : PinReason::spare;
      if (copy.is_kept) lingering_.insert(version.id);
    }
    std::erase_if(version.copies, [&](const Copy& copy) {
      const auto* member = membership.find(copy.node);
      return member == nullptr || !member->is_active() ||
             !(copy.is_kept || (copy.is_held && member->traits.holds_pins()));
    });
    version.coder = {};
  } else if (plan_pins(version, membership, loads_without({before}))) {
    underpinned_.insert(version.id);
  }
  if (version.urgency != Urgency::usual && is_safe(version, membership))
    version.urgency = Urgency::usual;
  if (has_changed || before == nullptr || version.copies != before->copies ||
      version.coder != before->coder) {
    write(std::move(version));
  }
}

void LedgerEditor::replan_all() {
  for (const auto& [id, version] : ledger_.versions()) {
    if (version.has_chunks() && (!version.retired || !version.copies.empty())) replan(version);
  }
}

void LedgerEditor::finish() {
  auto due = lingering_;
  if (std::exchange(has_more_room_, false)) due.insert(underpinned_.begin(), underpinned_.end());
  for (const auto& id : due) {
    if (const auto* version = ledger_.get(id)) replan(*version);
  }
}

}  // namespace ferry::detail::locker
