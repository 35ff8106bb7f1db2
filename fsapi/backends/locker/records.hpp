// What a locker knows. All of it is stored, and crosses links, as it is.
#pragma once

#include <algorithm>

#include "actors/identity/rights.hpp"
#include "actors/wire/codec.hpp"
#include "fsapi/backends/locker/limits.hpp"
#include "persistence/coding/chunks.hpp"

namespace ferry::detail::locker {

using Stamp = std::chrono::nanoseconds;  ///< Since 1970.

/// What ferry locker init has set.
struct BackupRules {
  Secret id;
  std::uint8_t survive = 1;
  std::uint8_t k = 2;
  std::chrono::seconds window = std::chrono::hours(24);
  std::chrono::seconds give_up_after = std::chrono::days(14);
  FERRY_FIELDS(id, survive, k, window, give_up_after)
};

/// What ferry locker attach has said of a device.
struct Traits {
  std::uint64_t capacity = 0;
  bool is_backup = false;
  bool is_available = false;
  bool is_interactive = false;
  bool has_battery = false;
  FERRY_FIELDS(capacity, is_backup, is_available, is_interactive, has_battery)

  [[nodiscard]] bool holds_pins() const { return is_backup || is_available; }
  /// The rest is for the file cache and for chunks in transit.
  [[nodiscard]] std::uint64_t pinnable() const { return capacity / 4 * 3; }
};

/// What a device says of itself at each check-in.
struct SelfReport {
  std::vector<std::string> addresses;
  std::vector<NodeId> admits;  ///< The members that may dial it.
  std::string problem;
  Later<bool> is_full;  ///< The problem is that the device's disk has no room.
  FERRY_FIELDS(addresses, admits, problem, is_full)
  bool operator==(const SelfReport&) const = default;
};

struct Member {
  /// One that is missing counts as failed until it is heard from.
  enum class State : std::uint8_t { active, missing, failed };

  NodeId node;
  std::string name;
  std::string public_key;
  std::string beacon_key;
  Traits traits;
  State state{};
  bool is_online = false;
  Stamp since{};  ///< When it last came or went.
  Stamp stamp{};  ///< Of its traits and state.
  SelfReport self_report;
  /// Set if its rights at the orchestrator are limited. The devices that know it only through the
  /// locker then give it these.
  Later<PeerRights> limited_to;
  FERRY_FIELDS(node, name, public_key, beacon_key, traits, state, is_online, since, stamp,
               self_report, limited_to)

  [[nodiscard]] bool is_active() const { return state == State::active; }
};

/// A locker's rules and devices.
struct Membership {
  std::uint64_t position = 0;
  BackupRules rules;
  std::vector<Member> members;
  FERRY_FIELDS(position, rules, members)

  [[nodiscard]] const Member* find(const NodeId& node) const {
    const auto found = std::ranges::find(members, node, &Member::node);
    return found != members.end() ? &*found : nullptr;
  }
  /// All false and zero unless `node` is a member.
  [[nodiscard]] Traits traits_of(const NodeId& node) const {
    const auto* member = find(node);
    return member != nullptr ? member->traits : Traits();
  }
};

/// Why a device has a chunk. All but `spare` pin it.
enum class PinReason : std::uint8_t {
  spare,
  passing,  ///< Until the chunks are where they belong.
  backup,
  extra,  ///< For availability, or because the file is metadata.
};

/// One chunk of a version that a device has, or should have.
struct Copy {
  NodeId node;
  ChunkIndex index = 0;
  PinReason reason{};
  bool is_held = false;
  /// The device has said that it holds it, and knew of the pin then. Only these count as safe.
  bool is_kept = false;
  FERRY_FIELDS(node, index, reason, is_held, is_kept)
  bool operator==(const Copy&) const = default;

  [[nodiscard]] bool is_pinned() const { return reason != PinReason::spare; }
  [[nodiscard]] bool is_target() const {
    return reason == PinReason::backup || reason == PinReason::extra;
  }
};

/// Whether chunks may travel: not while their creator spares its battery, and if it is urgent then
/// whatever anyone's battery says.
enum class Urgency : std::uint8_t { held_back, usual, urgent };

/// A directory, or one version of a file. Its contents never change.
struct Version {
  Secret id;
  std::uint64_t position = 0;  ///< The orchestrator's count at its last change of any kind.
  Stamp stamp{};               ///< Of its last change of name, which decides a merge.
  std::string path;
  bool is_directory = false;
  std::uint64_t size = 0;
  Stamp created{};
  std::string key;
  std::string digest;
  std::uint8_t k = 1;
  NodeId creator;
  Urgency urgency{};
  std::optional<Stamp> retired;  ///< When it was removed or replaced.
  Secret successor;
  NodeId coder;  ///< Makes the chunks that it has as passing; the others wait for it.
  std::vector<Copy> copies;
  FERRY_FIELDS(id, position, stamp, path, is_directory, size, created, key, digest, k, creator,
               urgency, retired, successor, coder, copies)

  [[nodiscard]] Striping striping() const { return {size, k}; }
  [[nodiscard]] bool has_chunks() const { return size > 0; }
  [[nodiscard]] bool is_metadata() const {
    const auto is_in = [&](const char* name) {
      return ('/' + path).find(name) != std::string::npos;
    };
    return size <= largest_metadata && (is_in("/.thumbnails/") || is_in("/.metadata/"));
  }
};

template <class Values, class Value>
bool has(const Values& values, const Value& value) {
  return std::ranges::find(values, value) != values.end();
}

/// As ObjectInfo::version, in the names of chunks, and for users.
std::string text_of(const Secret& id);
/// Empty unless it has the form.
Secret id_of(std::string_view text);

}  // namespace ferry::detail::locker
