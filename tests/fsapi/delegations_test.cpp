#include <deque>

#include "fsapi/delegations/server/delegation_server.hpp"
#include "tests/simulation/seeds.hpp"

namespace ferry::test {
namespace {

using namespace std::chrono_literals;
using namespace detail;

constexpr Duration lease = 5s;
constexpr InodeKey inode{1, 1};

TEST(DelegationTable, ASilentSharerIsPassedOverWhenItsLeaseEndsAndAnExclusiveOneIsNot) {
  for (const auto right : {Right::shared, Right::exclusive}) {
    DelegationTable table;
    const auto reading = table.begin(1);
    table.need(reading, {{inode, Mode::read}});
    ASSERT_TRUE(table.try_run(reading, Time()));
    ASSERT_EQ(table.grant(reading, inode, right), right);
    table.renew(1, Time(lease));
    table.end(reading);

    const auto writing = table.begin(2);
    table.need(writing, {{inode, Mode::write}});
    EXPECT_FALSE(table.try_run(writing, Time(lease - 1ns)));
    EXPECT_EQ(table.deadline(writing), right == Right::shared ? Time(lease) : never);
    table.renew(1, Time(9 * lease));  // The recall goes with it.
    EXPECT_EQ(table.try_run(writing, Time(lease)), right == Right::shared);
    table.remove(1);
    EXPECT_TRUE(table.try_run(writing, Time(lease)));
  }
}

/// Caches that ask at random and answer recalls late, and the home's own work among them.
class Crowd {
 public:
  explicit Crowd(Dice& dice) : dice_(dice) {}

  void step(bool asks) {
    const auto holder = dice_.below(caches_.size());
    auto& cache = caches_.at(holder);
    for (const auto& recall : table_.take_recalls(holder)) cache.recalls.push_back(recall);
    if (asks && dice_.percent(20)) reservations_.push_back({table_.begin(holder), holder});
    if (!cache.recalls.empty() && dice_.percent(50)) {
      const auto [key, keep] = cache.recalls.front();
      cache.recalls.pop_front();
      cache.rights[key] = std::min(cache.rights[key], keep);
      table_.release(holder, key, keep);
    }
    if (!reservations_.empty()) advance(dice_.one_of(reservations_));
    reservations_.remove_if([](const Reservation& reservation) { return reservation.number == 0; });
  }

  [[nodiscard]] bool is_done() const { return reservations_.empty(); }
  int exclusive_grants = 0;

 private:
  struct Cache {
    std::map<InodeKey, Right> rights;
    std::deque<std::pair<InodeKey, Right>> recalls;
  };
  struct Reservation {
    DelegationTable::Reservation number;
    DelegationTable::Holder holder;
    DelegationTable::Needs needs;
  };

  void advance(Reservation& reservation) {
    table_.renew(reservation.holder, never);
    if (!table_.try_run(reservation.number, Time())) return;
    if (reservation.needs.empty() || dice_.percent(30)) {
      const InodeKey key{1, 1 + dice_.below(4)};
      reservation.needs.emplace(key, dice_.percent(40) ? Mode::write : Mode::read);
      table_.need(reservation.number, reservation.needs);
      return;
    }
    if (dice_.percent(50)) return;
    for (const auto& [key, mode] : reservation.needs) {
      const auto right = reservation.holder == DelegationTable::native
                             ? Right::none
                             : table_.grant(reservation.number, key, Right::exclusive);
      exclusive_grants += right == Right::exclusive ? 1 : 0;
      const auto most =
          mode == Mode::write || right == Right::exclusive ? Right::none : Right::shared;
      for (std::size_t other = 0; other < caches_.size(); ++other) {
        require(other == reservation.holder || caches_.at(other).rights[key] <= most,
                "a reservation ran against a right");
      }
      auto& own = caches_.at(reservation.holder).rights[key];
      own = std::max(own, right);
    }
    table_.end(std::exchange(reservation.number, 0));
  }

  Dice& dice_;
  DelegationTable table_;
  std::array<Cache, 4> caches_;
  std::list<Reservation> reservations_;
};

TEST(DelegationTable, NoReservationRunsAgainstARightAndEveryOneEnds) {
  int exclusive_grants = 0;
  for_each_seed(200, [&](Dice& dice) {
    Crowd crowd(dice);
    for (int step = 0; step < 200; ++step) crowd.step(true);
    for (int step = 0; step < 100'000 && !crowd.is_done(); ++step) crowd.step(false);
    ASSERT_TRUE(crowd.is_done());
    exclusive_grants += crowd.exclusive_grants;
  });
  EXPECT_GT(exclusive_grants, 0);
}

/// A server whose files only record which requests were performed.
class Permits : public testing::Test, ServedFiles, TableAccess, DelegationServer::Host {
 protected:
  static constexpr Secret secret{1, 2};

  Permits() {
    receive(delegations::Hello{.cache = {{1, 1}, {1, 1}}});
    performed_.clear();
    responses_.clear();
  }

  /// Tickets count from 1, after the Hello.
  void receive(delegations::Operation operation, Secret permit = {}) {
    server_.receive({.operation = std::move(operation), .ticket = tickets_++, .permit = permit},
                    Time());
  }
  void permit() {
    server_.permit(
        secret, [this](auto result) { completed_.push_back(std::move(result)); }, Time());
  }

  DelegationTable table_;
  CacheDelegations delegations_{*this, 1};
  DelegationServer server_{*this, delegations_, *this, {.is_writable = true, .lease = lease}};
  std::vector<Ticket> performed_;
  std::vector<delegations::Response> responses_;
  std::vector<Result<delegations::Outcome>> completed_;

 private:
  DelegationTable::Needs needs_of(const delegations::Operation& operation) override {
    if (!is_change(operation)) return {};
    return {{inode, Mode::write}};
  }
  void perform(const delegations::Request& request, DelegationTable::Reservation /*reservation*/,
               delegations::Response& response) override {
    performed_.push_back(request.ticket);
    response.outcome = delegations::Offset{request.ticket};
  }
  Moment calendar_time() override { return {}; }
  void use(const Use& use) override { use(table_); }
  void make_way(const Use& use) override { use(table_); }
  bool try_run(DelegationTable::Reservation reservation, Time now, bool is_polite) override {
    return table_.try_run(reservation, now, is_polite);
  }
  void send(const Address& /*cache*/, const delegations::Response& response) override {
    responses_.push_back(response);
  }
  void wake_at(Time /*time*/) override {}

  Ticket tickets_ = 0;
};

TEST_F(Permits, ARequestAndAllLaterOnesWaitForItsPermit) {
  receive(delegations::Renew());
  receive(delegations::Write(), secret);
  receive(delegations::Renew());
  EXPECT_EQ(performed_, std::vector<Ticket>{1});
  permit();
  EXPECT_EQ(performed_, (std::vector<Ticket>{1, 2, 3}));
  ASSERT_EQ(completed_.size(), 1U);
  EXPECT_EQ(std::get<delegations::Offset>(completed_[0].value()).offset, 2U);
}

TEST_F(Permits, AnEarlyPermitCompletesOnlyOnceItsRequestHasBeenPerformed) {
  table_.grant_new(2, inode);
  permit();
  receive(delegations::Write(), secret);
  EXPECT_TRUE(completed_.empty());
  table_.release(2, inode, Right::none);
  server_.wake(Time());
  server_.end();
  ASSERT_EQ(completed_.size(), 1U);
  EXPECT_TRUE(completed_[0]);
}

TEST_F(Permits, ARefusedRequestFailsAndLaterOnesGoOn) {
  receive(delegations::Write(), secret);
  receive(delegations::Renew());
  server_.refuse(secret, Error(Errc::io, "the journal is full", ENOSPC), Time());
  EXPECT_EQ(performed_, std::vector<Ticket>{2});
  ASSERT_EQ(responses_.size(), 2U);
  EXPECT_EQ(responses_[0].error.value().os_error(), ENOSPC);
}

TEST_F(Permits, EachCompletionFailsOnceIfTheServerEndsFirst) {
  table_.grant_new(2, inode);
  permit();
  receive(delegations::Write(), secret);
  permit();  // For a request that never comes.
  receive(delegations::Leave());
  permit();
  server_.end();
  ASSERT_EQ(completed_.size(), 3U);
  for (const auto& result : completed_) EXPECT_FALSE(result);
}

}  // namespace
}  // namespace ferry::test
