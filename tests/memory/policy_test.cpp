#include <gmock/gmock.h>

#include "persistence/write_log/policies.hpp"
#include "persistence/write_log/write_log.hpp"

namespace ferry::test {
namespace {

using namespace detail;
using namespace std::chrono_literals;

constexpr std::uint64_t mib = 1U << 20U;

/// Where it closes, if all is overwritten up to `peak` but for the first MiB, and nothing after.
std::uint64_t closing_point(std::uint64_t peak) {
  PeakOfOverwrites policy(PeakOfOverwrites::most_step_bytes);
  std::uint64_t written = page_bytes;
  while (!policy.should_close(written, std::min(written, peak) - std::min({written, peak, mib})))
    written += page_bytes;
  return written;
}

TEST(PeakOfOverwrites, ClosesSoonAfterThePeakAndAtOnceIfNothingIsSaved) {
  EXPECT_EQ(closing_point(0), 2 * mib);
  for (const auto peak : {4 * mib, 30 * mib}) {
    EXPECT_THAT(closing_point(peak),
                testing::AllOf(testing::Gt(peak), testing::Lt(peak + 2 * mib)));
  }
}

TEST(ScaledPeaks, AWindowIsWhatTheAppWritesInFourSeconds) {
  ScaledPeaks::Time now;
  ScaledPeaks next_policy([&] { return now; });
  // Appends, which overwrite nothing, so that each transaction ends with its first full window.
  const auto kibibytes_of_transactions = [&](std::chrono::microseconds per_page, int count) {
    std::vector<std::uint64_t> sizes;
    while (count-- > 0) {
      const auto policy = next_policy();
      std::uint64_t written = 0;
      do {
        now += per_page;
      } while (!policy->should_close(written += page_bytes, 0));
      sizes.push_back(written >> 10U);
    }
    return sizes;
  };
  using testing::ElementsAre;
  EXPECT_THAT(kibibytes_of_transactions(1s, 2), ElementsAre(64, 64));
  EXPECT_THAT(kibibytes_of_transactions(10us, 4), ElementsAre(64, 512, 2048, 2048));
  EXPECT_THAT(kibibytes_of_transactions(65ms, 3), ElementsAre(2048, 256, 256));
}

TEST(IntervalMachine, WaitsOutABurstAndThenPredictsTheShortestRecentPause) {
  IntervalMachine machine;
  EXPECT_GT(machine.forecast(0ms).idle, 1min);
  auto now = 0ms;
  for (const auto pause : {9s, 12s, 8s, 20s}) {
    for (int tap = 0; tap < 5; ++tap)
      machine.user_acted(now += 300ms), machine.user_acted(now + 1ms);
    machine.user_acted(now += pause + 1ms);
  }
  EXPECT_EQ(machine.forecast(now + 100ms).idle, 0ms);
  EXPECT_EQ(machine.forecast(now + 95ms).ask_again_after, 1400ms);
  EXPECT_EQ(machine.forecast(now + 2s).idle, 6s);
  EXPECT_EQ(machine.forecast(now + 30s).idle, 30s);
  machine.user_acted(now += 4s);
  EXPECT_EQ(machine.forecast(now + 2s).idle, 2s);
}

TEST(ThreeQueues, FollowsItsFourRules) {
  ThreeQueues scheduler;
  const std::vector<std::uint64_t> large{100};
  const std::vector<std::uint64_t> larger{200};
  const std::vector<std::uint64_t> small{10, 10, 10};
  const std::vector<CheckpointScheduler::App> apps{{7, small}, {8, larger}, {9, large}};
  const auto choose = [&](std::uint64_t room) {
    const auto [app, count] = scheduler.choose(apps, room);
    return std::pair(apps.at(app).id, count);
  };
  using testing::Pair;
  EXPECT_THAT(choose(25), Pair(7, 2)) << "as many of one app as fit";
  EXPECT_THAT(choose(150), Pair(9, 1)) << "the rest of 7 queue last, and 8 does not fit";
  EXPECT_THAT(choose(5), Pair(8, 1)) << "if none fits, the one that was passed over goes";
  EXPECT_THAT(choose(5), Pair(7, 1)) << "and among equals the shortest";
}

TEST(WriteLog, MergesInsideATransactionAndCopiesOnWriteAfterIt) {
  WriteLog log([] { return std::make_unique<PeakOfOverwrites>(mib); });
  const auto file = std::make_shared<LoggedFile>();
  file->is_top = true;
  for (const auto* bytes : {"one", "two"}) log.write(file, 0, bytes, nullptr, 1s);
  log.close();
  log.write(file, 0, "six", nullptr, 2s);
  EXPECT_EQ(log.backlog().written / page_bytes, 3);
  EXPECT_EQ(log.backlog().held / page_bytes, 2);
  const auto closed = log.merged(1);
  EXPECT_STREQ(closed.at(file).pages.at(0)->bytes.data(), "two");
  log.retire(1, closed);
  EXPECT_EQ(log.backlog().since, 2s);
  EXPECT_STREQ(file->pages.at(0)->bytes.data(), "six");
}

}  // namespace
}  // namespace ferry::test
