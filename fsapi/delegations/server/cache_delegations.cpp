#include "fsapi/delegations/server/cache_delegations.hpp"

namespace ferry::detail {

template <class Question>
auto CacheDelegations::ask(const Question& question) {
  std::invoke_result_t<Question, DelegationTable&> answer{};
  table_.use([&](DelegationTable& table) { answer = question(table); });
  return answer;
}

CacheDelegations::Reservation CacheDelegations::begin() {
  return ask([&](DelegationTable& table) { return table.begin(holder_); });
}

bool CacheDelegations::need(Reservation reservation, const DelegationTable::Needs& needs) {
  return ask([&](DelegationTable& table) { return table.need(reservation, needs); });
}

bool CacheDelegations::try_run(Reservation reservation, Time now) {
  return table_.try_run(reservation, now, /*is_polite=*/false);
}

bool CacheDelegations::try_run_politely(Reservation reservation) {
  // The time only decides whether a recall has been waited for long enough.
  return table_.try_run(reservation, Time(), /*is_polite=*/true);
}

Time CacheDelegations::deadline(Reservation reservation) {
  return ask([&](DelegationTable& table) { return table.deadline(reservation); });
}

void CacheDelegations::end(Reservation reservation) {
  table_.make_way([&](DelegationTable& table) { table.end(reservation); });
}

Right CacheDelegations::grant(Reservation reservation, const InodeKey& key, Right most) {
  return ask([&](DelegationTable& table) { return table.grant(reservation, key, most); });
}

void CacheDelegations::grant_new(const InodeKey& key) {
  table_.use([&](DelegationTable& table) { table.grant_new(holder_, key); });
}

bool CacheDelegations::holds(const InodeKey& key) {
  return ask([&](DelegationTable& table) { return table.holds(holder_, key); });
}

void CacheDelegations::recall(const InodeKey& key) {
  table_.use([&](DelegationTable& table) { table.recall(holder_, key); });
}

std::vector<std::pair<InodeKey, Right>> CacheDelegations::renew_and_take_recalls(Time lease_ends) {
  return ask([&](DelegationTable& table) {
    table.renew(holder_, lease_ends);
    return table.take_recalls(holder_);
  });
}

void CacheDelegations::release(const std::vector<std::pair<InodeKey, Right>>& kept) {
  table_.make_way([&](DelegationTable& table) {
    for (const auto& [key, keep] : kept) table.release(holder_, key, keep);
  });
}

void CacheDelegations::drop(const InodeKey& key) {
  table_.make_way([&](DelegationTable& table) { table.drop(holder_, key); });
}

void CacheDelegations::remove() {
  table_.make_way([&](DelegationTable& table) { table.remove(holder_); });
}

}  // namespace ferry::detail
