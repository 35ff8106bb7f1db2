// When a host answers where(), on a simulated clock.
#include <gmock/gmock.h>

#include "actors/base/limits.hpp"
#include "actors/protocol/host/host.hpp"

namespace ferry::test {
namespace {

using namespace detail;
using testing::ElementsAre;
using testing::IsEmpty;

/// An actor at home whose handler is running, with a where() behind that.
class BusyActor : public testing::Test {
 protected:
  BusyActor() {
    host.accept(std::make_shared<const Message>(Message{actor, {{5, 5}, 1}, 0, "work"}), start);
    host.accept(std::make_shared<const Message>(Message{actor, {{5, 5}, 2}, 1, "#where"}), start);
  }

  [[nodiscard]] std::vector<std::string> answers() const {
    std::vector<std::string> results;
    for (const auto& each : effects) {
      const auto* send = std::get_if<effect::Send>(&each);
      const auto* reply = send != nullptr ? std::get_if<Reply>(&send->frame) : nullptr;
      if (reply != nullptr) results.push_back(reply->error ? "failed" : reply->result.bytes);
    }
    return results;
  }

  Address actor{{1, 1}, {2, 2}};
  Time start{std::chrono::hours(1)};
  Effects effects;
  Host host{actor.home, effects};
  Instance instance = host.adopt(actor, "test.busy", {3, 3}, {});
};

TEST_F(BusyActor, WhereIsAnsweredAfterAShortHandler) {
  EXPECT_THAT(answers(), IsEmpty());
  host.handled(instance, Payload{"done", {}}, start);
  EXPECT_THAT(answers(), ElementsAre("done", "home"));
}

TEST_F(BusyActor, WhereIsAnsweredOnceAheadOfALongHandler) {
  ASSERT_EQ(host.deadline(), start + limits::wait_before_where);
  host.tick(host.deadline());
  host.handled(instance, Payload{"done", {}}, start + std::chrono::hours(1));
  EXPECT_THAT(answers(), ElementsAre("home", "done"));
}

TEST_F(BusyActor, WhereWaitsForTheOutcomeOfAMoveThatTheHandlerAsksFor) {
  host.request_move(instance, "cloud");
  host.handled(instance, Payload{"done", {}}, start);
  host.tick(host.deadline());
  EXPECT_THAT(answers(), ElementsAre("done"));
  host.frozen(instance, fail(Errc::handler_failed, "it cannot be packed"), start);
  EXPECT_THAT(answers(), ElementsAre("done", "home"));
}

TEST_F(BusyActor, WhereFailsIfTheActorIsTakenAway) {
  host.evict({});
  EXPECT_THAT(answers(), ElementsAre("failed", "failed"));
}

}  // namespace
}  // namespace ferry::test
