#include "fsapi/backends/locker/network/source_search.hpp"

#include <fmt/format.h>

#include <cerrno>

namespace ferry::detail::locker {
namespace {

using namespace std::chrono_literals;

constexpr auto lan_patience = 500ms;
constexpr auto wan_patience = 2s;
constexpr auto last_patience = 20s;
/// Once there are enough, a better inventory gets this long, and as long again as those took.
constexpr auto grace = 10ms;

/// The least is the best.
auto cost_of(const Source& source, Purpose purpose) {
  const auto& contact = source.contact;
  const bool drains = contact.has_battery && contact.level != Level::local;
  return std::tuple(source.faults, purpose == Purpose::upkeep && drains, contact.level, drains);
}

}  // namespace

std::vector<Source*> choose_sources(std::list<Source>& sources, std::size_t k, std::uint64_t stripe,
                                    Purpose purpose, std::optional<ChunkIndex> only) {
  std::vector<Source*> chunks;
  const auto best = [&](const auto& fits) {
    // From many devices at once, and the chunks that need no decoding.
    const auto rank = [&](const Source& source) {
      const auto busy = std::ranges::count(chunks, source.contact.node,
                                           [](const Source* each) { return each->contact.node; });
      return std::tuple(cost_of(source, purpose), busy, source.index);
    };
    Source* found = nullptr;
    for (auto& source : sources) {
      if (source.is_gone || source.bad_stripes.contains(stripe) || !fits(source)) continue;
      if (found == nullptr || rank(source) < rank(*found)) found = &source;
    }
    return found;
  };
  while (chunks.size() < (only ? 1 : k)) {
    auto* next = best([&](const Source& source) {
      return source.index && (!only || source.index == only) &&
             std::ranges::count(chunks, source.index, &Source::index) == 0;
    });
    if (next == nullptr) {
      chunks.clear();
      break;
    }
    chunks.push_back(next);
  }
  auto* whole = only ? nullptr : best([](const Source& source) { return !source.index; });
  if (whole == nullptr) return chunks;
  // A whole file has no checksums, and is more to fetch if some chunks are here.
  const bool is_better =
      chunks.empty() ||
      (purpose != Purpose::upkeep && chunks.front()->contact.level != Level::local &&
       cost_of(*whole, purpose) <= cost_of(*chunks.back(), purpose));
  return is_better ? std::vector{whole} : chunks;
}

SourceSearch::SourceSearch(DeviceClient& client, const MemberLinks& links, const Version& version,
                           Purpose purpose)
    : client_(client), links_(links), version_(version), purpose_(purpose) {}

void SourceSearch::add(const Contact& contact, const Inventory& inventory) {
  for (const auto index : inventory.sound) sources.push_back({contact, index});
  for (const auto index : inventory.damaged) sources.push_back({contact, index, false, 1});
  if (inventory.has_whole) sources.push_back({contact});
}

std::vector<Source*> SourceSearch::choose(std::uint64_t stripe, std::optional<ChunkIndex> only) {
  std::vector<Source*> chosen;
  const auto is_enough = [&] {
    chosen = choose_sources(sources, version_.k, stripe, purpose_, only);
    return !chosen.empty();
  };
  while (!is_enough()) {
    if (!widen(is_enough)) throw not_enough(stripe);
  }
  return chosen;
}

bool SourceSearch::widen(const std::function<bool()>& is_enough) {
  if (step_ == 0) contacts_ = links_.contacts();
  switch (step_++) {
    case 0:
      ask(Level::lan);
      if (purpose_ != Purpose::upkeep) collect(lan_patience, is_enough);
      return true;
    case 1:
      if (purpose_ == Purpose::open_on_battery) delegate();
      return true;
    case 2:
      ask(Level::reachable);
      if (purpose_ != Purpose::upkeep) collect(wan_patience, is_enough);
      return true;
    case 3:
      ask(Level::relay);
      if (purpose_ == Purpose::upkeep) collect(wan_patience, [] { return false; });
      break;
    default:
      if (const MutexLock lock(inbox_->mutex);
          inbox_->awaited == 0 && inbox_->inventories.empty()) {
        return false;
      }
  }
  collect(last_patience, is_enough);
  return is_enough();
}

void SourceSearch::ask(Level level) {
  for (const auto& contact : contacts_) {
    if (contact.level != level) continue;
    {
      const MutexLock lock(inbox_->mutex);
      ++inbox_->awaited;
    }
    client_.ask(contact, InventoryRequest{version_.id},
                [inbox = inbox_, contact](const Result<Payload>& answer) {
                  const auto inventory =
                      answer.and_then([](auto& each) { return decode<Inventory>(each.bytes); });
                  const MutexLock lock(inbox->mutex);
                  if (inventory) inbox->inventories.emplace_back(contact, *inventory);
                  --inbox->awaited;
                  inbox->changed.notify_one();
                });
  }
}

void SourceSearch::collect(Duration patience, const std::function<bool()>& is_enough) {
  const ElasticPool::Waiting waiting;
  const auto start = Clock::now();
  for (auto deadline = start + patience;;) {
    MutexLock lock(inbox_->mutex);
    inbox_->changed.wait_for(lock, std::min<Duration>(deadline - Clock::now(), 100ms),
                             [&]() FERRY_REQUIRES(inbox_->mutex) {
                               return inbox_->awaited == 0 || !inbox_->inventories.empty();
                             });
    for (const auto& [contact, inventory] : std::exchange(inbox_->inventories, {}))
      add(contact, inventory);
    const auto now = Clock::now();
    if (inbox_->awaited == 0 || now >= deadline) return;
    lock.unlock();
    if (is_enough()) deadline = std::min(deadline, now + (now - start) + grace);
    throw_if_cancelled();
    if (on_wait) on_wait();
  }
}

void SourceSearch::delegate() {
  const auto found = std::ranges::find_if(contacts_, [](const Contact& contact) {
    return contact.level == Level::lan && !contact.has_battery;
  });
  if (found != contacts_.end()) sources.push_back({*found, std::nullopt, true});
}

Error SourceSearch::not_enough(std::uint64_t stripe) const {
  std::set<ChunkIndex> found;
  bool is_damaged = false;
  for (const auto& source : sources) {
    const bool is_bad = source.bad_stripes.contains(stripe);
    if (source.index && !source.is_gone && !is_bad) found.insert(*source.index);
    is_damaged |= is_bad;
  }
  return {Errc::io,
          fmt::format("the devices in reach have {} of the {} chunks that it needs{} (see ferry "
                      "locker status)",
                      found.size(), version_.k, is_damaged ? ", and others that are damaged" : ""),
          EHOSTUNREACH};
}

}  // namespace ferry::detail::locker
