// The LedgerEditor's changes of names, and how it rebuilds them from what devices remember.
#include <cerrno>
#include <climits>
#include <cstring>

#include "actors/identity/keys.hpp"
#include "fsapi/backends/locker/ledger_editor.hpp"
#include "fsapi/backends/locker/pinning.hpp"
#include "fsapi/backends/store/reintegration.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail::locker {
namespace {

Error refusal(int os_error) { return store_error(os_error, std::strerror(os_error)); }

void check_expected(const Version* there, const Expected& expected) {
  if (!expected || *expected == (there != nullptr ? text_of(there->id) : "")) return;
  throw store_error(ESTALE, "it has been changed on another device");
}

void check_path(const std::string& path) {
  const auto framed = '/' + path + '/';
  for (const auto* part : {"//", "/./", "/../"}) {
    if (framed.find(part) != std::string::npos) throw refusal(EINVAL);
  }
  if (path.find('\0') != std::string::npos) throw refusal(EINVAL);
  if (path.size() >= PATH_MAX) throw refusal(ENAMETOOLONG);
}

void check_form(const Version& version) {
  check_path(version.path);
  if (!version.id || version.k < 1 || version.k > most_k) throw refusal(EINVAL);
}

}  // namespace

void LedgerEditor::check_target(const std::string& path, const Expected& expected) const {
  check_path(path);
  for (auto above = parent_of(path); !above.empty(); above = parent_of(above)) {
    const auto* there = ledger_.at(above);
    if (there != nullptr && !there->is_directory) throw refusal(ENOTDIR);
  }
  const auto* there = ledger_.at(path);
  check_expected(there, expected);
  if (there != nullptr && there->is_directory) throw refusal(EISDIR);
}

void LedgerEditor::make_directories(const std::string& path) {
  if (path.empty()) return;
  const auto* there = ledger_.at(path);
  if (there != nullptr && there->is_directory) return;
  if (there != nullptr) move_aside(*there);
  make_directories(parent_of(path));
  write(Version{.id = random_secret(),
                .stamp = stamp(),
                .path = path,
                .is_directory = true,
                .created = now_});
}

void LedgerEditor::name(Version version) {
  make_directories(parent_of(version.path));
  const auto* there = ledger_.at(version.path);
  const auto id = version.id;
  version.stamp = stamp();
  version.retired.reset();
  version.successor = {};
  if (there == nullptr || there->id == id) return replan(std::move(version), true);
  // In this order the new one has the old one's room, and the old one sees who follows it.
  auto old = *there;
  auto unnamed = old;
  unnamed.retired = now_;
  ledger_.put(std::move(unnamed));
  replan(std::move(version), true);
  retire(std::move(old), id);
}

void LedgerEditor::retire(Version version, const Secret& successor) {
  version.retired = version.stamp = stamp();
  version.successor = successor;
  has_more_room_ = true;
  replan(std::move(version), true);
}

void LedgerEditor::apply(const Create& create) {
  auto version = create.version;
  check_form(version);
  if (ledger_.get(version.id) != nullptr) throw refusal(EEXIST);
  const auto* there = ledger_.at(version.path);
  if (version.is_directory) {
    if (there != nullptr && there->is_directory) return;
    check_target(version.path, "");
    return make_directories(version.path);
  }
  check_target(version.path, create.expected);
  if (auto trial = version;
      const auto why = plan_pins(trial, ledger_.membership(), loads_without({there}))) {
    throw Error(*why);
  }
  name(std::move(version));
}

void LedgerEditor::apply(const Remove& remove) {
  const auto* there = ledger_.at(remove.path);
  if (there == nullptr) throw refusal(ENOENT);
  check_expected(there, remove.expected);
  if (there->is_directory != remove.is_directory) {
    throw refusal(there->is_directory ? EISDIR : ENOTDIR);
  }
  if (!ledger_.list(remove.path).empty()) throw refusal(ENOTEMPTY);
  retire(*there, {});
}

void LedgerEditor::apply(const Rename& rename) {
  const auto* source = ledger_.at(rename.from);
  if (source == nullptr) throw refusal(ENOENT);
  check_expected(source, rename.expected_from);
  if (source->is_directory) throw refusal(EISDIR);
  check_target(rename.to, rename.expected_to);
  auto version = *source;
  version.path = rename.to;
  name(std::move(version));
}

void LedgerEditor::apply(const RestoreVersion& request) {
  const auto* old = ledger_.get(request.id);
  if (old == nullptr || old->is_directory) throw refusal(ENOENT);
  if (!old->retired) return;
  check_target(old->path, {});
  auto version = *old;
  version.urgency = Urgency::urgent;
  // What is left of it must stay until the backup is whole again.
  for (auto& copy : version.copies) copy.reason = PinReason::passing;
  const auto loads = loads_without({ledger_.at(old->path)});
  if (auto trial = version; const auto why = plan_pins(trial, ledger_.membership(), loads)) {
    throw Error(*why);
  }
  name(std::move(version));
}

void LedgerEditor::merge(const LedgerExcerpt& excerpt) {
  auto membership = ledger_.membership();
  if (membership.rules.id != excerpt.membership.rules.id) {
    if (!ledger_.versions().empty()) {
      throw Error(Errc::already_exists,
                  "this device has files of another locker (to rebuild that one, attach to a new "
                  "orchestrator before anything is written there)");
    }
    membership.rules = excerpt.membership.rules;
  }
  for (const auto& version : excerpt.versions) check_form(version);
  for (auto member : excerpt.membership.members) {
    const auto* known = membership.find(member.node);
    if (known != nullptr && known->stamp >= member.stamp) continue;
    std::erase_if(membership.members,
                  [&](const Member& other) { return other.node == member.node; });
    member.is_online = false;
    member.since = now_;
    membership.members.push_back(std::move(member));
  }
  write(std::move(membership));
  for (const auto& version : excerpt.versions) {
    const auto* known = ledger_.get(version.id);
    now_ = std::max(now_, version.stamp);
    if (known == nullptr || known->stamp < version.stamp) write(version);
  }
}

void LedgerEditor::move_aside(Version version) {
  const auto path = version.path;
  for (int number = 1; ledger_.at(version.path) != nullptr; ++number) {
    version.path = conflict_path(path, number, false);
  }
  version.stamp = stamp();
  write(std::move(version));
}

void LedgerEditor::reconcile() {
  std::vector<const Version*> named;
  for (const auto& [id, version] : ledger_.versions()) {
    if (!version.retired) named.push_back(&version);
  }
  std::ranges::sort(named, std::greater(), [](const Version* version) {
    return std::pair(version->is_directory, version->stamp);
  });
  std::set<std::string> taken;
  for (const auto* version : named) {
    if (taken.insert(version->path).second) continue;
    version->is_directory ? retire(*version, {}) : move_aside(*version);
  }
  for (const auto* version : named) {
    if (!version->retired) make_directories(parent_of(version->path));
  }
}

}  // namespace ferry::detail::locker
