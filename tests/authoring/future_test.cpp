// Callbacks, coroutines, and the forms of moving, stopping and sending that do not wait.
#include <poll.h>
#include <sys/eventfd.h>

#include <deque>

#include "ferry/test_cluster.hpp"
#include "persistence/base/descriptor.hpp"
#include "tests/authoring/app_and_server.hpp"

namespace ferry::test {
namespace {

/// Sleeps in poll() until it is given a job, as an app's event loop does.
class EventLoop {
 public:
  CallbackExecutor executor() {
    return [this](std::function<void()> job) {
      const std::lock_guard lock(mutex_);
      jobs_.push_back(std::move(job));
      ::eventfd_write(wake_.get(), 1);
    };
  }

  bool run_one() {
    pollfd waited{wake_.get(), POLLIN, 0};
    eventfd_t count = 0;
    if (::poll(&waited, 1, 60'000) != 1 || ::eventfd_read(wake_.get(), &count) != 0) return false;
    std::unique_lock lock(mutex_);
    const auto job = std::move(jobs_.front());
    jobs_.pop_front();
    lock.unlock();
    job();
    return true;
  }

 private:
  detail::Descriptor wake_{::eventfd(0, EFD_SEMAPHORE | EFD_CLOEXEC)};
  std::mutex mutex_;
  std::deque<std::function<void()>> jobs_;
};

class Futures : public testing::Test {
 protected:
  EventLoop loop;
  TestCluster cluster;
  Node& node = cluster["device"];
  Ref<Gate> gate = node.spawn<Gate>();
};

std::ptrdiff_t count_threads() {
  return std::distance(std::filesystem::directory_iterator("/proc/self/task"), {});
}

TEST_F(Futures, ThenChainsResultsAndFailures) {
  const auto chained =
      node.run<square>("cloud", 3)
          .then([&](Future<long> done) { return node.run<square>("cloud", done.get()); })
          .then([](Future<long> done) { return std::make_unique<long>(done.get() + 1); });
  EXPECT_EQ(*chained.get(), 82);

  const auto passed_on =
      node.run<square_unless>("cloud", 1, 1).then([](Future<long> done) { done.get(); });
  EXPECT_FAILS(passed_on.get(), handler_failed, "not 1");
  EXPECT_THROW(passed_on.then([](auto) { throw std::range_error("own"); }).get(), std::range_error);
}

TEST_F(Futures, ACallbackMayWaitForAnotherCall) {
  const auto waited = node.run<square>("cloud", 2).then([&](Future<long> done) {
    return node.run<square>("cloud", done.get()).get();
  });
  EXPECT_EQ(waited.get(), 16);
}

TEST_F(Futures, AThousandCallbacksHoldNoThreads) {
  const auto threads = count_threads();
  std::vector<Future<int>> futures;
  futures.reserve(1000);
  for (int index = 0; index < 1000; ++index)
    futures.push_back(gate.call<&Gate::pass>(1).then([index](auto) { return index; }));
  EXPECT_EQ(gate.call<&Gate::asked>().get(), 1000);
  EXPECT_LT(count_threads(), threads + 20);
  gate.tell<&Gate::open_to>(1);
  EXPECT_EQ(when_all(futures).get(), numbers_below(1000));
}

TEST_F(Futures, AnEventLoopIsWokenWithTheError) {
  const auto call =
      node.run_with<place_after>({.node = "cloud", .on_host_loss = OnHostLoss::fail}, 1, gate);
  std::string seen;
  call.then(loop.executor(), [&, own = std::this_thread::get_id()](Future<std::string> done) {
    EXPECT_EQ(std::this_thread::get_id(), own);
    try {
      done.get();
    } catch (const Error& error) {
      seen = error.what();
    }
  });
  ASSERT_TRUE(has_reached(gate, 1));
  cluster.lose("cloud");
  ASSERT_TRUE(loop.run_one());
  EXPECT_THAT(seen, HasSubstr("cloud"));
}

TEST(Future, ACallbackRunsEvenIfItsNodeEndsFirst) {
  Future<bool> failed;
  {
    Node node({.temporary = true});
    failed = node.spawn<Gate>().call<&Gate::pass>(1).then([](Future<void> done) {
      return fails_with([&] { done.get(); }, Errc::actor_gone, "") == testing::AssertionSuccess();
    });
  }
  EXPECT_TRUE(failed.get());
  EXPECT_TRUE(failed.then([](Future<bool> done) { return done.get(); }).get());
}

TEST_F(Futures, WhenAllWaitsForAllAndWhenAnyForOne) {
  const std::vector passes{gate.call<&Gate::pass>(2), gate.call<&Gate::pass>(1)};
  const auto all = when_all(passes);
  const auto any = when_any(passes);
  cluster.settle();
  EXPECT_FALSE(any.wait_for({}));
  gate.tell<&Gate::open_to>(1);
  EXPECT_EQ(any.get(), 1U);
  EXPECT_FALSE(all.wait_for({}));
  gate.tell<&Gate::open_to>(2);
  all.get();

  EXPECT_FAILS(
      when_all(std::vector{node.run<square>("cloud", 1), node.run<square_unless>("cloud", 2, 2)})
          .get(),
      handler_failed, "not 2");
  EXPECT_TRUE(when_all(std::vector<Future<int>>()).get().empty());
  EXPECT_FAILS(Future<int>().get(), invalid_argument, "empty");
  EXPECT_FAILS(when_any(std::vector<Future<int>>()), invalid_argument, "at least one");
}

TEST_F(Futures, CancellingReachesTheCallsBehindAFuture) {
  gate.tell<&Gate::open_to>(2);
  const auto all = when_all(std::vector{node.run<run_until_cancelled>("cloud", gate)});
  const auto last = all.then([](Future<void> done) { done.get(); });
  ASSERT_TRUE(has_reached(gate, 1));
  last.cancel();
  EXPECT_FAILS(last.get(), cancelled, "");
  EXPECT_TRUE(has_reached(gate, 2));
}

Future<long> sum_of_squares(Node* node, CallbackExecutor executor, std::thread::id own) {
  long sum = co_await node->run<square>("cloud", 3);
  try {
    co_await node->run<square_unless>("cloud", 1, 1);
  } catch (const Error&) {
    sum += 100;
  }
  const auto counted = node->stream<count_up>("cloud", 4, Ref<Gate>());
  while (const auto value = co_await counted.next()) sum += *value;
  sum += co_await node->run<square>("cloud", 4).on(executor);
  if (std::this_thread::get_id() != own) throw std::logic_error("it is on another thread");
  co_return sum;
}

TEST_F(Futures, ACoroutineAwaitsResultsFailuresAndStreams) {
  const auto sum = sum_of_squares(&node, loop.executor(), std::this_thread::get_id());
  ASSERT_TRUE(loop.run_one());
  EXPECT_EQ(sum.get(), 9 + 100 + 6 + 16);
}

TEST_F(Futures, MovingAndStoppingReturnWhileAHandlerRuns) {
  const auto tally = node.spawn<Tally>();
  const auto drawn = tally.call<&Tally::draw>(Yield<std::uint64_t>(), gate);
  const auto moved = tally.async_move_to("cloud");
  ASSERT_TRUE(has_reached(gate, 1));
  gate.tell<&Gate::open_to>(1);
  moved.get();
  EXPECT_EQ(tally.where(), "cloud");
  EXPECT_FAILS(tally.async_move_to("clod").get(), not_found, "clod");

  const auto counted = tally.call<&Tally::count>(Yield<int>(), 2, 3, gate);
  const auto stopped = tally.async_stop();
  ASSERT_TRUE(has_reached(gate, 2));
  EXPECT_FALSE(stopped.wait_for({}));
  gate.tell<&Gate::open_to>(2);
  stopped.get();
  EXPECT_EQ(counted.get(), 3);
}

TEST_F(Futures, SendingToAnActorThatIsFarBehindIsRefusedAtOnce) {
  const auto index = node.spawn<Index>();
  index.move_to("cloud");
  cluster.cut("device", "cloud");
  const std::string word(1 << 20, 'w');
  std::size_t sent = 0;
  while (sent < 1000 && index.try_tell<&Index::add>(word)) ++sent;
  ASSERT_THAT(sent, testing::AllOf(testing::Gt(0U), testing::Lt(1000U)));
  EXPECT_FAILS(index.try_call<&Index::add>(word).get(), limit, "");
  index.kill();
}

TEST_F(Futures, AHandlerIsToldToUseAReplyHandler) {
  EXPECT_FAILS(node.spawn<Collector>().call<&Collector::wait_with_a_callback>(gate).get(),
               invalid_argument, "reply_to");
}

}  // namespace
}  // namespace ferry::test
