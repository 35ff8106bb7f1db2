// What an Activation and its Incarnation offer the file layer, on a runtime with no peers.
#include "actors/runtime/activation.hpp"

#include <gmock/gmock.h>

#include "actors/runtime/promise.hpp"
#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"
#include "ferry/actor.hpp"
#include "tests/support/disks/simulated_store.hpp"

namespace ferry::test {
namespace {

using namespace detail;
using testing::ElementsAre;

class OneRuntime : public testing::Test {
 protected:
  ~OneRuntime() override { runtime->shut_down(); }

  Instance spawn(ThreadClass thread_class, SystemActor::Handler handler) {
    static const ActorType task{"test.task", 1};
    static const ActorType system{"ferry.test", 1};
    return runtime->spawn(thread_class == ThreadClass::task ? task : system,
                          std::make_unique<SystemActor>(std::move(handler), "it stays"),
                          {.thread_class = thread_class});
  }
  std::shared_ptr<Promise> call(const Instance& to, const std::string& text) {
    return runtime->call(to.actor, "", {text, {}});
  }

  SimulatedStore store;
  Roster roster{store};
  std::shared_ptr<Runtime> runtime =
      std::make_shared<Runtime>(store, roster, "", limits::default_peer_timeout);
};

/// An actor that has postponed its reply to one message, and has answered a later one.
class PostponedReply : public OneRuntime {
 protected:
  PostponedReply() { EXPECT_EQ(call(actor, "now")->wait()->value().bytes, "result"); }

  Payload handle(const Payload& message) {
    if (message.bytes == "later") answer = Activation::current()->postpone_reply();
    if (message.bytes == "at once") Activation::current()->postpone_reply()(Payload{"early", {}});
    return {"result", {}};
  }

  std::function<void(Result<Payload>)> answer;
  Instance actor =
      spawn(ThreadClass::system, [this](const Payload& message) { return handle(message); });
  std::shared_ptr<Promise> postponed = call(actor, "later");
};

TEST_F(PostponedReply, ArrivesOnlyWhenItIsGiven) {
  EXPECT_EQ(postponed->wait(Duration::zero()), nullptr);
  answer(Payload{"late", {}});
  EXPECT_EQ(postponed->wait()->value().bytes, "late");
}

TEST_F(PostponedReply, MayBeGivenBeforeItsHandlerReturns) {
  const auto early = call(actor, "at once");
  const auto next = call(actor, "now");
  EXPECT_EQ(early->wait()->value().bytes, "early");
  EXPECT_EQ(next->wait()->value().bytes, "result");
}

TEST_F(PostponedReply, MayBeAFailure) {
  answer(fail(Errc::busy, "no"));
  EXPECT_EQ(postponed->wait()->error().code(), Errc::busy);
}

TEST_F(PostponedReply, FailsWhenItsActorEnds) {
  runtime->retire(actor);
  EXPECT_EQ(postponed->wait()->error().code(), Errc::actor_gone);
  answer(Payload{});
}

TEST_F(PostponedReply, FailsWhenItsNodeShutsDown) {
  runtime->shut_down();
  EXPECT_EQ(postponed->wait()->error().code(), Errc::shut_down);
  answer(Payload{});
}

using Task = OneRuntime;

TEST_F(Task, NotesEachHandlerAndEachReplyToAnApiCallAsAnInput) {
  const auto other = spawn(ThreadClass::task, [](const Payload&) { return Payload(); });
  std::vector<bool> has_new_input;
  auto since = Clock::now();
  const auto look = [&] {
    has_new_input.push_back(Activation::current()->task()->inputs().latest_unversioned >= since);
    since = Clock::now();
  };
  const auto task = spawn(ThreadClass::task, [&](const Payload&) {
    look();
    call(other, "as the file layer does")->wait();
    look();
    std::ignore = UntypedRef(runtime, other.actor).call("", {}).get();
    look();
    return Payload();
  });
  call(task, "")->wait();
  call(task, "")->wait();
  EXPECT_THAT(has_new_input, ElementsAre(true, false, true, true, false, true));
}

TEST_F(Task, RunsEachWaitOnceBeforeItsNextOutput) {
  std::vector<std::string> events;
  const auto other = spawn(ThreadClass::task, [&](const Payload& message) {
    events.push_back(message.bytes);
    return Payload();
  });
  const auto task = spawn(ThreadClass::task, [&](const Payload&) {
    auto& incarnation = *Activation::current()->task();
    incarnation.before_output([&] { events.emplace_back("first wait"); });
    call(other, "file operation")->wait();
    std::ignore = UntypedRef(runtime, other.actor).call("", {"message", {}}).get();
    incarnation.before_output([&] { events.emplace_back("second wait"); });
    return Payload();
  });
  call(task, "")->wait();
  EXPECT_THAT(events, ElementsAre("file operation", "first wait", "message", "second wait"));
}

TEST_F(Task, RunsTheWaitsOfItsDestructorBeforeItHasStopped) {
  bool has_waited = false;
  auto state = std::shared_ptr<void>(nullptr, [&](void*) {
    Activation::current()->task()->before_output([&] { has_waited = true; });
  });
  const auto task =
      spawn(ThreadClass::task, [state = std::move(state)](const Payload&) { return Payload(); });
  ASSERT_TRUE(*runtime->call(task.actor, stop_handler, {})->wait());
  EXPECT_TRUE(has_waited);
}

TEST_F(Task, AWaitThatFailsTheTurnFailsOnlyThatCall) {
  const auto task = spawn(ThreadClass::task, [&](const Payload& message) {
    auto* incarnation = Activation::current()->task().get();
    if (message.bytes.empty()) return Payload();
    incarnation->before_output([=] { incarnation->fail_turn({Errc::io, "first"}); });
    incarnation->before_output([=] { incarnation->fail_turn({Errc::io, "second"}); });
    return Payload();
  });
  const auto failed = *call(task, "fail")->wait();
  ASSERT_FALSE(failed);
  EXPECT_THAT(failed.error().what(), testing::HasSubstr("first"));
  EXPECT_TRUE(*call(task, "")->wait());
}

TEST(Incarnation, LetsOnlySoManyWaitsGather) {
  Incarnation incarnation({});
  std::size_t waited = 0;
  for (std::size_t added = 1; added <= 2 * limits::output_waits; ++added) {
    incarnation.before_output([&] { ++waited; });
    ASSERT_EQ(waited, added - added % limits::output_waits);
  }
}

TEST(Incarnation, DropsItsWaitsOnceItIsOver) {
  Incarnation incarnation({});
  incarnation.before_output([] { ADD_FAILURE(); });
  incarnation.end();
  incarnation.bring_writes_home();
  EXPECT_FALSE(incarnation.has_output_waits());
}

}  // namespace
}  // namespace ferry::test
