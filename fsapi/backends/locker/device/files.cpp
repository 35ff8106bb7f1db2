// What the users of a Device do with files.
#include <fmt/format.h>

#include <cerrno>

#include "fsapi/backends/locker/device/device.hpp"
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

/// Only cuts and seals it: the chunks below k need no coding, which is left to a powered device.
void cut(Version& version, const Upload& upload, ChunkStore& chunks) {
  const auto striping = version.striping();
  const auto indices = version.has_chunks() ? data_indices(version.k) : ChunkIndices();
  std::list<ChunkStore::Draft> drafts;
  for (const auto index : indices) {
    drafts.emplace_back(chunks, version, index, true);
    version.copies.push_back({version.creator, index, Duty::passing, true, true});
  }
  ChunkCodec codec(version.key, striping);
  Digest digest;
  for (std::uint64_t stripe = 0; stripe < striping.stripes(); ++stripe) {
    throw_if_cancelled();
    std::string bytes(striping.bytes_in(stripe), '\0');
    upload.read_at(striping.start_of(stripe), bytes);
    digest.add(bytes);
    const auto frames = codec.split(stripe, std::move(bytes), indices);
    for (auto frame = frames.begin(); auto& draft : drafts) draft.write(stripe, *frame++);
  }
  for (auto& draft : drafts) draft.commit();
  version.digest = digest.text();
}

}  // namespace

Secret Device::create(const std::string& path, const Upload& upload, const Expected& expected) {
  catch_up(true);
  Version version{.id = random_secret(),
                  .path = path,
                  .size = upload.size,
                  .created = wall_clock(),
                  .key = KeyPair::generate().secret_key,
                  .creator = self_};
  Lock lock(mutex_);
  version.k = ledger_.roll().charter.k;
  version.haste = is_worth_the_battery(version) ? Haste::usual : Haste::held_back;
  auto loads = ledger_.loads();
  if (const auto* old = ledger_.at(path)) count_pins(*old, -1, loads);
  // The orchestrator decides, but this spares the work when it is sure to refuse.
  if (auto trial = version; const auto why = plan_pins(trial, ledger_.roll(), loads)) {
    throw Error(*why);
  }
  lock.unlock();
  wait_for_room(upload.size);

  lock.lock();
  creating_.insert(version.id);
  lock.unlock();
  const Finally done([&] {
    lock.lock();
    (ledger_.get(version.id) != nullptr ? touched_ : unclaimed_)
        .insert(creating_.extract(version.id));
    is_poked_ |= unclaimed_.contains(version.id);
    is_awake_ = true;
    clerk_.notify_one();
  });
  cut(version, upload, chunks_);
  exchange({.wish = Create{version, expected}});
  return version.id;
}

/// A device's new files stay pinned on it until they are safe, so a full one has to send some.
void Device::wait_for_room(std::uint64_t bytes) {
  Lock lock(mutex_);
  const auto mine = traits();
  const auto limit = mine.holds_pins() ? mine.pinnable() : mine.capacity / 2;
  for (const auto* file :
       chunks_.pinned() + bytes > limit ? ledger_.files_below("") : std::vector<const Version*>()) {
    if (file->creator != self_ || is_safe(*file, ledger_.roll())) continue;
    lock.unlock();
    return make_safe("", true);
  }
}

void Device::read(const Version& version, std::uint64_t begin, std::uint64_t end,
                  const Sink& sink) {
  Lock lock(mutex_);
  auto purpose = !*power().has_charger && *setting_.options.delegates ? Purpose::open_on_battery
                                                                      : Purpose::open;
  // With its chunks here it can be backed up, and its creator need not send it again.
  if (version.haste == Haste::held_back && !traits().has_battery) purpose = Purpose::upkeep;
  const bool is_use = begin == 0 && traits().is_interactive;
  fresh_.erase(version.id);
  lock.unlock();
  if (is_use) chunks_.note_use(version.id);
  gatherer_.read(version, begin, end, purpose, sink);
  wake();
}

Secret Device::restore(const std::string& path, const std::string& version) {
  catch_up(true);
  std::optional<Version> found;
  inspect([&](const Ledger& ledger) {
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
  gatherer_.locate(*found);
  wish(Revive{found->id});
  return found->id;
}

std::optional<Error> Device::shortage_for(const Version& version) const {
  const auto& roll = ledger_.roll();
  if (losses_survived(version, roll, Counted::planned) >= roll.charter.survive) return std::nullopt;
  auto loads = ledger_.loads();
  count_pins(version, -1, loads);
  auto trial = version;
  return plan_pins(trial, roll, loads);
}

std::optional<Error> Device::obstacle_to(const Version& version) const {
  if (auto why = shortage_for(version)) return why;
  const auto& roll = ledger_.roll();
  std::set<std::string> absent;
  for (const auto& copy : version.copies) {
    const auto* member = roll.find(copy.node);
    const bool is_awaited =
        !copy.is_kept && (copy.duty == Duty::backup || copy.node == version.coder);
    if (member == nullptr || !is_awaited) continue;
    if (!member->is_online) absent.insert(member->name);
    if (member->is_online && !member->greeting.problem.empty()) {
      return Error(Errc::io,
                   fmt::format("{} cannot take {}", member->name, member->greeting.problem),
                   member->greeting.is_full == true ? ENOSPC : EIO);
    }
  }
  if (absent.empty()) return std::nullopt;
  return store_error(
      EHOSTUNREACH,
      fmt::format("its backup needs {}, which {} offline (if lost, run ferry locker fail)",
                  fmt::join(absent, " and "), absent.size() == 1 ? "is" : "are"));
}

void Device::make_safe(const std::string& top, bool only_own) {
  wish(Urge{top, only_own ? self_ : NodeId()});
  Lock lock(mutex_);
  std::set<Secret> unsafe;
  for (const auto* file : ledger_.files_below(top)) {
    if (!only_own || file->creator == self_) unsafe.insert(file->id);
  }
  for (auto blocked_since = Clock::now();; wait(lock, poll_interval)) {
    const auto before = unsafe.size();
    std::erase_if(unsafe, [&](const Secret& id) {
      return ledger_.get(id)->retired || is_safe(*ledger_.get(id), ledger_.roll());
    });
    if (unsafe.empty()) return;
    std::optional<Error> obstacle = problem_;
    // It waits for as long as any of them can get further.
    const bool is_blocked = obstacle || std::ranges::all_of(unsafe, [&](const Secret& id) {
                              const auto& version = *ledger_.get(id);
                              const auto why = obstacle_to(version);
                              if (why) obstacle = why->within(version.path);
                              return why.has_value();
                            });
    if (!is_blocked && post_.reaches_orchestrator()) blocked_since = Clock::now();
    if (unsafe.size() < before) blocked_since = Clock::now();
    // A device with a full disk tries again by itself, but the locker's capacity does not grow.
    if ((is_blocked && !problem_ && shortage_for(*ledger_.get(*unsafe.rbegin()))) ||
        Clock::now() - blocked_since > setting_.runtime.peer_timeout() + obstacle_patience) {
      throw(is_blocked ? *obstacle : offline())
          .within(fmt::format("{} {} not backed up", unsafe.size(),
                              unsafe.size() == 1 ? "file is" : "files are"));
    }
  }
}

std::vector<std::string> Device::advice(const std::string& top) {
  const std::lock_guard lock(mutex_);
  auto warnings = warnings_of(ledger_);
  const auto is_only_here = [&](const Version* file) {
    return file->creator == self_ && !is_safe(*file, ledger_.roll());
  };
  if (!setting_.is_resident && std::ranges::any_of(ledger_.files_below(top), is_only_here)) {
    warnings.emplace_back("no node runs here, so it is not backed up until ferry sync locker://");
  }
  return warnings;
}

}  // namespace ferry::detail::locker
