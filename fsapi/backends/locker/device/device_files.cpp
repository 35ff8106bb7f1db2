#include "fsapi/backends/locker/device/device_files.hpp"

#include <fmt/format.h>
#include <cerrno>

#include "fsapi/backends/locker/pinning.hpp"
#include "fsapi/backends/store/blob.hpp"
#include "fsapi/backends/store/records.hpp"
#include "persistence/base/finally.hpp"

namespace ferry::detail::locker {
namespace {

using namespace std::chrono_literals;

constexpr auto poll_interval = 200ms;
/// Beyond the time that it takes to notice a lost device.
constexpr auto obstacle_patience = 6s;

/// Cuts and seals the file into the chunks below k. Coding the others is left to a powered device.
void cut(Version& version, const Upload& upload, ChunkStore& chunks) {
  const auto striping = version.striping();
  const auto indices = version.has_chunks() ? data_indices(version.k) : ChunkIndices();
  std::list<ChunkStore::Draft> drafts;
  for (const auto index : indices) {
    drafts.emplace_back(chunks, version, index, true);
    version.copies.push_back({version.creator, index, PinReason::passing, true, true});
  }
  ChunkCodec codec(version.key, striping);
  Digest digest;
  for (std::uint64_t stripe = 0; stripe < striping.stripes(); ++stripe) {
    throw_if_cancelled();
    std::string bytes(striping.bytes_in(stripe), '\0');
    upload.read_at(striping.start_of(stripe), bytes);
    digest.add(bytes);
    const auto& frames = codec.split(stripe, bytes, indices);
    for (auto frame = frames.begin(); auto& draft : drafts) draft.write(stripe, *frame++);
  }
  for (auto& draft : drafts) draft.commit();
  version.digest = digest.text();
}

/// Why the locker has no room to back up `version`, if it has none.
std::optional<Error> shortage_for(const Ledger& ledger, const Version& version) {
  const auto& membership = ledger.membership();
  if (losses_survived(version, membership, Counted::planned) >= membership.rules.survive)
    return std::nullopt;
  auto loads = ledger.loads();
  count_pins(version, -1, loads);
  auto trial = version;
  return plan_pins(trial, membership, loads);
}

/// Why `version` cannot become safe as things are, if it cannot.
std::optional<Error> obstacle_to(const Ledger& ledger, const Version& version) {
  if (auto why = shortage_for(ledger, version)) return why;
  const auto& membership = ledger.membership();
  std::set<std::string> absent;
  for (const auto& copy : version.copies) {
    const auto* member = membership.find(copy.node);
    const bool is_awaited =
        !copy.is_kept && (copy.reason == PinReason::backup || copy.node == version.coder);
    if (member == nullptr || !is_awaited) continue;
    if (!member->is_online) absent.insert(member->name);
    if (member->is_online && !member->self_report.problem.empty()) {
      return Error(Errc::io,
                   fmt::format("{} cannot take {}", member->name, member->self_report.problem),
                   member->self_report.is_full == true ? ENOSPC : EIO);
    }
  }
  if (absent.empty()) return std::nullopt;
  return store_error(
      EHOSTUNREACH,
      fmt::format("its backup needs {}, which {} offline (if lost, run ferry locker fail)",
                  fmt::join(absent, " and "), absent.size() == 1 ? "is" : "are"));
}

/// How far some files are from being backed up.
struct Progress {
  std::uint64_t position = 0;     ///< Of the ledger.
  std::optional<Error> obstacle;  ///< Set only if none of the files can get further.
  bool lacks_capacity = false;    ///< The obstacle is that the locker is full.
};

/// Also takes out of `unsafe` the versions that need no more waiting for.
Progress progress_of(const Ledger& ledger, std::set<Secret>& unsafe) {
  std::erase_if(unsafe, [&](const Secret& id) {
    return ledger.get(id)->retired || is_safe(*ledger.get(id), ledger.membership());
  });
  Progress progress{ledger.position()};
  for (const auto& id : unsafe) {
    const auto& version = *ledger.get(id);
    const auto why = obstacle_to(ledger, version);
    if (!why) return {ledger.position()};
    progress.obstacle = why->within(version.path);
  }
  progress.lacks_capacity = !unsafe.empty() && shortage_for(ledger, *ledger.get(*unsafe.rbegin()));
  return progress;
}

}  // namespace

DeviceFiles::DeviceFiles(Options options, const Parts& parts, std::function<void()> on_fetched)
    : options_(options),
      parts_(parts),
      self_(parts.runtime.id()),
      on_fetched_(std::move(on_fetched)) {}

Secret DeviceFiles::create(const std::string& path, const Upload& upload,
                           const Expected& expected) {
  parts_.replica.require_current();
  Version version{.id = random_secret(),
                  .path = path,
                  .size = upload.size,
                  .created = wall_clock(),
                  .key = KeyPair::generate().secret_key,
                  .creator = self_};
  parts_.replica.with_ledger([&](const Ledger& ledger) {
    const auto& membership = ledger.membership();
    version.k = membership.rules.k;
    const bool may_travel =
        allows_transfer(parts_.power, version, membership.traits_of(self_), membership.rules);
    version.urgency = may_travel ? Urgency::usual : Urgency::held_back;
    auto loads = ledger.loads();
    if (const auto* old = ledger.at(path)) count_pins(*old, -1, loads);
    // The orchestrator decides, but this spares the work when it is sure to refuse.
    auto trial = version;
    if (const auto why = plan_pins(trial, membership, loads)) throw Error(*why);
  });
  wait_for_room(upload.size);

  parts_.planner.begin_creation(version.id);
  const Finally done([&] {
    const bool is_known = parts_.replica.with_ledger(
        [&](const Ledger& ledger) { return parts_.planner.end_creation(ledger, version.id); });
    if (!is_known) parts_.replica.mark_outdated();
  });
  cut(version, upload, parts_.chunks);
  parts_.replica.check_in({.request = Create{version, expected}});
  return version.id;
}

bool DeviceFiles::has_unsafe_own_file(const Ledger& ledger, const std::string& top) const {
  return std::ranges::any_of(ledger.files_below(top), [&](const Version* file) {
    return file->creator == self_ && !is_safe(*file, ledger.membership());
  });
}

void DeviceFiles::wait_for_room(std::uint64_t bytes) {
  const bool must_send = parts_.replica.with_ledger([&](const Ledger& ledger) {
    const auto mine = ledger.membership().traits_of(self_);
    const auto limit = mine.holds_pins() ? mine.pinnable() : mine.capacity / 2;
    return parts_.chunks.pinned() + bytes > limit && has_unsafe_own_file(ledger, "");
  });
  if (must_send) make_safe("", self_);
}

void DeviceFiles::read(const Version& version, std::uint64_t begin, std::uint64_t end,
                       const Sink& sink) {
  const auto mine = parts_.replica.traits();
  const bool may_delegate = options_.delegates && !*power_of(parts_.power, mine).has_charger;
  auto purpose = may_delegate ? Purpose::open_on_battery : Purpose::open;
  // With its chunks here the file can be backed up, and its creator need not send it again.
  if (version.urgency == Urgency::held_back && !mine.has_battery) purpose = Purpose::upkeep;
  parts_.planner.cancel_prefetch(version.id);
  if (begin == 0 && mine.is_interactive) parts_.chunks.note_use(version.id);
  parts_.fetcher.read(version, begin, end, purpose, sink);
  on_fetched_();
}

Secret DeviceFiles::restore(const std::string& path, const std::string& version) {
  parts_.replica.require_current();
  std::optional<Version> found;
  parts_.replica.with_ledger([&](const Ledger& ledger) {
    for (const auto& [id, each] : ledger.versions()) {
      if (each.path != path || each.is_directory || !each.retired ||
          !text_of(id).starts_with(version) || (found && found->retired > each.retired)) {
        continue;
      }
      found = each;
    }
  });
  if (!found) {
    throw Error(Errc::not_found,
                fmt::format("it has no {} (see ferry locker versions)",
                            version.empty() ? "older version" : "older version " + version),
                ENOENT);
  }
  parts_.fetcher.locate(*found);
  parts_.replica.submit(RestoreVersion{found->id});
  return found->id;
}

void DeviceFiles::make_safe(const std::string& top, const NodeId& creator) {
  auto& replica = parts_.replica;
  replica.submit(ExpediteBackup{top, creator});
  std::set<Secret> unsafe;
  replica.with_ledger([&](const Ledger& ledger) {
    for (const auto* file : ledger.files_below(top)) {
      if (!creator || file->creator == creator) unsafe.insert(file->id);
    }
  });
  const auto patience = parts_.runtime.peer_timeout() + obstacle_patience;
  for (auto blocked_since = Clock::now();;) {
    const auto before = unsafe.size();
    auto progress =
        replica.with_ledger([&](const Ledger& ledger) { return progress_of(ledger, unsafe); });
    if (unsafe.empty()) return;
    if (auto problem = replica.problem()) progress = {progress.position, std::move(problem)};
    const bool can_go_on = !progress.obstacle && parts_.client.reaches_orchestrator();
    if (can_go_on || unsafe.size() < before) blocked_since = Clock::now();
    // A device with a full disk tries again by itself, but the locker's capacity does not grow.
    if (progress.lacks_capacity || Clock::now() - blocked_since > patience) {
      throw progress.obstacle.value_or(replica.offline())
          .within(fmt::format("{} {} not backed up", unsafe.size(),
                              unsafe.size() == 1 ? "file is" : "files are"));
    }
    replica.wait_for_change(progress.position, poll_interval);
  }
}

std::vector<std::string> DeviceFiles::advice(const std::string& top) {
  return parts_.replica.with_ledger([&](const Ledger& ledger) {
    auto warnings = warnings_of(ledger);
    if (!options_.is_resident && has_unsafe_own_file(ledger, top)) {
      warnings.emplace_back("no node runs here, so it is not backed up until ferry sync locker://");
    }
    return warnings;
  });
}

}  // namespace ferry::detail::locker
