#include "fsapi/backends/locker/device/scrubber.hpp"

#include "fsapi/backends/store/records.hpp"

namespace ferry::detail::locker {
namespace {

const std::string scrubbed_key = "locker/scrubbed";
constexpr std::chrono::days scrub_interval{30};

}  // namespace

void Scrubber::start_if_due(const Ledger& ledger) {
  if (Clock::now() < next_look_) return;
  const auto stored = value_or_throw(store_.get(scrubbed_key));
  const auto last = stored ? value_or_throw(decode<Stamp>(*stored)) : Stamp();
  next_look_ = Clock::now() + std::chrono::hours(1);
  if (wall_clock() - last < scrub_interval) return;
  if (!store_.commit({{scrubbed_key, encode(wall_clock()).bytes}})) return;
  std::vector<SuspectChunk> all;
  for (const auto& id : chunks_.ids()) {
    if (ledger.get(id) == nullptr) continue;
    for (const auto index : chunks_.inventory(id).sound) all.push_back({id, index});
  }
  queue_.add_scrub(all);
}

}  // namespace ferry::detail::locker
