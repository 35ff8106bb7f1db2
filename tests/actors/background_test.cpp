// JobGroup and RecurringJob.
#include "actors/hosting/background.hpp"

#include <gtest/gtest.h>

#include <atomic>
#include <latch>
#include <semaphore>
#include <thread>

#include "actors/hosting/elastic_pool.hpp"

namespace ferry::test {
namespace {

using namespace detail;
using namespace std::chrono_literals;

TEST(JobGroup, RunsMoreBlockedJobsAtOnceThanThereAreCores) {
  constexpr int count = 40;
  std::latch all_started(count + 1);
  std::latch may_end(1);
  JobGroup jobs;
  for (int each = 0; each < count; ++each) {
    jobs.run([&] {
      const ElasticPool::Waiting nested;
      all_started.count_down();
      may_end.wait();
    });
  }
  all_started.arrive_and_wait();
  EXPECT_EQ(jobs.running(), count);
  may_end.count_down();
  jobs.wait();
  EXPECT_EQ(jobs.running(), 0);
}

TEST(JobGroup, WaitsForJobsThatJobsStartAndForWhatTheyHold) {
  auto held = std::make_shared<int>(0);
  JobGroup jobs;
  jobs.run([&jobs, held] { jobs.run([held] { *held = 1; }); });
  jobs.wait();
  EXPECT_EQ(*held, 1);
  EXPECT_EQ(held.use_count(), 1);
}

TEST(JobGroup, OutlivesAJobThatThrows) {
  bool has_run = false;
  JobGroup jobs;
  jobs.run([] { throw std::runtime_error("this failure is expected"); });
  jobs.wait();
  jobs.run([&] { has_run = true; });
  jobs.wait();
  EXPECT_TRUE(has_run);
}

TEST(RecurringJob, RunsAgainAtTheTimeThatItsStepAsksFor) {
  std::vector<Time> runs;
  std::latch done(3);
  RecurringJob job([&] {
    runs.push_back(Clock::now());
    done.count_down();
    return runs.size() < 3 ? runs.back() + 5ms : never;
  });
  job.wake();
  done.wait();
  job.stop();
  ASSERT_EQ(runs.size(), 3);
  EXPECT_GE(runs[2] - runs[0], 10ms);
}

TEST(RecurringJob, RunsOnceMoreForAllWakesDuringARun) {
  std::counting_semaphore<> started(0);
  std::latch may_end(1);
  std::atomic<int> runs = 0;
  RecurringJob job([&] {
    ++runs;
    started.release();
    may_end.wait();
    return never;
  });
  job.wake();
  started.acquire();
  for (int each = 0; each < 5; ++each) job.wake();
  EXPECT_EQ(runs, 1);
  may_end.count_down();
  started.acquire();
  job.stop();
  EXPECT_EQ(runs, 2);
}

TEST(RecurringJob, TakesTheEarliestOfItsWakeTimes) {
  std::latch has_run(1);
  RecurringJob job([&] {
    has_run.count_down();
    return never;
  });
  job.wake_at(Clock::now() + 1h);
  job.wake_at(Clock::now() + 5ms);
  job.wake_at(Clock::now() + 2h);
  has_run.wait();
}

TEST(RecurringJob, NeverRunsAfterItsStop) {
  std::atomic<int> runs = 0;
  RecurringJob job([&] {
    ++runs;
    runs.notify_one();
    return Clock::now();
  });
  job.wake();
  runs.wait(0);
  job.stop();
  const int at_stop = runs;
  job.wake();
  job.stop();
  EXPECT_EQ(runs, at_stop);
}

// The first thread starts CAF, and the second ends it.
TEST(RecurringJob, CanBeStoppedByAnotherThreadBeforeItHasRun) {
  RecurringJob job([] { return never; });
  job.wake_at(Clock::now() + 1h);
  std::jthread([&] { job.stop(); }).join();
}

}  // namespace
}  // namespace ferry::test
