// Deadlines, cancellation and monitors.
#include "tests/support/survivors.hpp"
#include "tests/support/two_nodes.hpp"

namespace ferry::test {
namespace {

using namespace std::chrono_literals;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;

class Supervision : public ImpatientNodes {
 protected:
  Future<void> keep_busy(const Ref<Worker>& worker) {
    std::filesystem::remove(busy);
    auto call = worker.call<&Worker::wait_for_cancel>(busy);
    EXPECT_TRUE(eventually([&] { return std::filesystem::exists(busy); }));
    return call;
  }

  static std::vector<std::string> notes_once_there_are_some(const Ref<Worker>& worker) {
    EXPECT_TRUE(eventually([&] { return !worker.call<&Worker::all>().get().empty(); }));
    return worker.call<&Worker::all>().get();
  }

  std::string busy = scratch / "busy";
};

TEST_F(Supervision, CancellingWithdrawsAQueuedCallAndTellsARunningOne) {
  for (const auto& worker : {node.spawn<Worker>(), on_cloud<Worker>()}) {
    const auto running = keep_busy(worker);
    const auto queued = worker.call<&Worker::note>("withdrawn");
    const auto kept = worker.call<&Worker::note>("kept");
    queued.cancel();
    running.cancel();
    EXPECT_FAILS(queued.get(), cancelled, "cancelled");
    EXPECT_FAILS(running.get(), cancelled, "cancelled");
    kept.get();
    kept.cancel();
    EXPECT_NO_THROW(kept.get());
    EXPECT_THAT(worker.call<&Worker::all>().get(), ElementsAre("cancelled", "kept"));
  }
}

TEST_F(Supervision, AReplayLeavesOutWhatWasCancelled) {
  const auto worker = on_cloud<Worker>();
  const auto running = keep_busy(worker);
  worker.call<&Worker::note>("withdrawn").cancel();
  running.cancel();
  worker.call<&Worker::note>("kept").get();
  cloud.stop(SIGKILL);
  worker.call<&Worker::note>("withdrawn in the outage").cancel();
  cloud.start();
  EXPECT_THAT(worker.call<&Worker::all>().get(), ElementsAre("cancelled", "kept"));
}

TEST_F(Supervision, ADeadlineEndsTheWaitAndCancelsTheCall) {
  const auto worker = on_cloud<Worker>();
  worker.within(1h).call<&Worker::note>("in time").get();
  const auto running = keep_busy(worker);
  EXPECT_FAILS(worker.within(50ms).call<&Worker::note>("late").get(), timed_out,
               "note of actor " + worker.id() + " had no answer within 0.05 s");
  running.cancel();
  EXPECT_THAT(worker.call<&Worker::all>().get(), ElementsAre("in time", "cancelled"));

  link.set_silent(true);
  EXPECT_FAILS(worker.within(50ms).where(), timed_out, "no answer");
  link.set_silent(false);
}

TEST_F(Supervision, AMonitorOutlastsMovesAndLossesAndFiresAtTheEnd) {
  const auto probe = node.spawn<Probe>();
  const auto ended = probe.monitor();
  const auto watcher = node.spawn<Worker>();
  watcher.call<&Worker::watch>(probe).get();
  watcher.move_to("cloud");
  probe.move_to("cloud");
  watcher.call<&Worker::watch>(probe).get();
  cloud.stop(SIGKILL);
  cloud.start();
  EXPECT_EQ(probe.where(), "home");
  EXPECT_THAT(watcher.call<&Worker::all>().get(), IsEmpty());
  EXPECT_FALSE(ended.wait_for(0s));

  watcher.move_to("cloud");
  probe.tell<&Probe::end>();
  ended.get();
  EXPECT_TRUE(eventually([&] { return watcher.call<&Worker::all>().get().size() >= 2; }));
  const auto notice = probe.id() + " ended: ";
  EXPECT_THAT(watcher.call<&Worker::all>().get(), ElementsAre(notice, notice));
  EXPECT_NO_THROW(probe.monitor().get());
}

TEST_F(Supervision, AMonitorReportsThatAnActorsHomeIsLost) {
  const auto child = on_cloud<Probe>().call<&Probe::spawn_child>().get();
  const auto ended = child.monitor();
  const auto watcher = node.spawn<Worker>();
  watcher.call<&Worker::watch>(child).get();
  cloud.stop(SIGKILL);
  EXPECT_FAILS(ended.get(), unreachable, "cannot reach \"cloud\"");
  EXPECT_THAT(notes_once_there_are_some(watcher), ElementsAre(HasSubstr("cannot reach \"cloud\"")));
}

}  // namespace
}  // namespace ferry::test
