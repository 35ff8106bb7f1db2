// The actor layer on a store that refuses commits, and on a real disk that is full.
#include <gmock/gmock.h>

#include "actors/net/pairing.hpp"
#include "actors/runtime/runtime.hpp"
#include "fsapi/service/file_service.hpp"
#include "tests/simulation/seeds.hpp"
#include "tests/support/disks/small_disk.hpp"
#include "tests/support/survivors.hpp"
#include "tests/support/two_nodes.hpp"

namespace ferry::test {
namespace {

using namespace detail;
using namespace std::chrono_literals;
using testing::ElementsAre;

/// A real store that can be full.
class FillableStore final : public Store {
 public:
  explicit FillableStore(const std::filesystem::path& path)
      : real_(value_or_throw(open_rocks_store(path))) {}

  [[nodiscard]] Result<std::optional<std::string>> get(const std::string& key) const override {
    return real_->get(key);
  }
  [[nodiscard]] Result<std::vector<Entry>> scan(const std::string& prefix) const override {
    return real_->scan(prefix);
  }
  [[nodiscard]] Result<std::vector<std::string>> keys(const std::string& prefix) const override {
    return real_->keys(prefix);
  }

  /// It is full after so many more commits.
  void fill(std::int64_t commits_left = 0) { room_ = commits_left; }
  void make_room() { room_ = INT64_MAX; }

 private:
  Result<> write(const std::vector<Change>& changes, Survives /*survives*/) override {
    if (room_-- <= 0) return tl::unexpected(Error::from_errno(ENOSPC, "cannot write the store"));
    return real_->commit(changes, Survives::kill);
  }

  std::unique_ptr<Store> real_;
  std::atomic<std::int64_t> room_ = INT64_MAX;
};

/// One run of a node on such a store. Its end is a kill, as nothing more is written.
struct NodeRun {
  explicit NodeRun(FillableStore& disk, const std::string& listen = {})
      : store(disk), roster(disk), runtime(std::make_shared<Runtime>(disk, roster, listen, 14s)) {
    const auto files = std::make_shared<FileService>(
        *runtime, store, FileService::Settings{.mounts = KnownMounts()});
    runtime->extend(files, nullptr,
                    {.find_missing_tasks = [] {}, .link_changed = [](const NodeId&) {}});
    runtime->restore_tasks();
    runtime->start();
  }
  NodeRun(const NodeRun&) = delete;
  NodeRun& operator=(const NodeRun&) = delete;
  ~NodeRun() {
    store.fill();
    runtime->shut_down();
    store.make_room();
  }

  template <class Actor>
  Ref<Actor> spawn(const std::string& name) const {
    return Ref<Actor>(detail::spawn<Actor>(*runtime, {name, 0s, 100}));
  }
  template <class Actor>
  Ref<Actor> find(const std::string& name) const {
    return Ref<Actor>(UntypedRef::find(*runtime, name, TypedBehavior<Actor>::type()));
  }

  FillableStore& store;
  Roster roster;
  std::shared_ptr<Runtime> runtime;
};

/// Whether `work` was done. Its only other outcome is ENOSPC.
bool finds_room(const std::function<void()>& work) try {
  work();
  return true;
} catch (const Error& error) {
  EXPECT_EQ(error.os_error(), ENOSPC) << error.what();
  return false;
}

class FullStore : public testing::Test {
 protected:
  Scratch scratch;
  FillableStore store{scratch / "store"};
  std::optional<NodeRun> home{store};
};

TEST_F(FullStore, RefusesWhatNeedsItServesTheRestAndGoesOnWhenThereIsRoom) {
  const auto cloud = serve_test_actors();
  join(home->roster, {cloud.invite(), "cloud"});
  const auto recorded = home->spawn<Probe>("recorded");
  const auto unrecorded = home->spawn<Probe>("");
  recorded.call<&Probe::add>(1).get();

  store.fill();
  EXPECT_FAILS(recorded.call<&Probe::add>(2).get(), io, "cannot record the message");
  EXPECT_FALSE(finds_room([&] { recorded.tell<&Probe::add>(2); }));
  EXPECT_FALSE(finds_room([&] { recorded.checkpoint(); }));
  EXPECT_FALSE(finds_room([&] { recorded.move_to("cloud"); }));
  EXPECT_FALSE(finds_room([&] { unrecorded.move_to("cloud"); }));
  EXPECT_FALSE(finds_room([&] { home->spawn<Probe>("another"); }));
  EXPECT_FALSE(finds_room([&] { home->roster.invite(1min, unix_time()); }));
  EXPECT_FALSE(finds_room([&] { home->roster.forget("cloud"); }));
  EXPECT_EQ(recorded.where(), "home");
  EXPECT_EQ(unrecorded.call<&Probe::add>(1).get(), 1);

  store.make_room();
  recorded.move_to("cloud");
  EXPECT_EQ(recorded.call<&Probe::add>(3).get(), 2);
  home->spawn<Probe>("another");
  home.emplace(store);
  EXPECT_THAT(home->find<Probe>("recorded").call<&Probe::all>().get(), ElementsAre(1, 3));
}

TEST_F(FullStore, ATaskThatWasStoppedIsErasedOnceThereIsRoom) {
  const auto probe = home->spawn<Probe>("probe");
  store.fill();
  EXPECT_FALSE(finds_room([&] { probe.stop(); }));
  store.make_room();
  EXPECT_TRUE(eventually([&] { return store.keys("actor/")->empty(); }));
  EXPECT_THAT(*store.keys("journal/"), testing::IsEmpty());
}

TEST_F(FullStore, AMonitorStillHearsOfAnEnd) {
  const auto watcher = home->spawn<Worker>("watcher");
  const auto watched = home->spawn<Probe>("");
  watcher.call<&Worker::watch>(watched).get();
  store.fill();
  watched.stop();
  EXPECT_FALSE(finds_room([&] { watcher.call<&Worker::all>().get(); }));
  store.make_room();
  EXPECT_TRUE(eventually([&] { return watcher.call<&Worker::all>().get().size() == 1; }));
}

TEST_F(FullStore, ANodeStartsOnItAndRecoversItsTasks) {
  home->spawn<Probe>("probe").call<&Probe::add>(1).get();
  home.reset();
  store.fill();
  home.emplace(store, "127.0.0.1:0");
  const auto probe = home->find<Probe>("probe");
  EXPECT_FALSE(finds_room([&] { probe.call<&Probe::add>(2).get(); }));
  store.make_room();
  EXPECT_EQ(probe.call<&Probe::add>(3).get(), 2);
}

TEST_F(FullStore, AnInviterSaysSoAndItsTokenWorksLater) {
  home.emplace(store, "127.0.0.1:0");
  const auto token = make_invitation(home->roster, home->runtime->transport().address(), 1min);
  Node newcomer({.temporary = true});
  store.fill();
  EXPECT_FALSE(finds_room([&] { newcomer.join(token, "inviter"); }));
  store.make_room();
  newcomer.join(token, "inviter");
  EXPECT_TRUE(newcomer.peers().at(0).connected);
}

TEST_F(FullStore, AMessageBetweenTasksIsHandledAtMostOnceWhereverTheDiskFills) {
  home->spawn<Worker>("asker");
  home->spawn<Probe>("asked");
  for (int commits_left = 0; commits_left < 10; ++commits_left) {
    store.fill(commits_left);
    const bool was_answered = finds_room([&] {
      home->find<Worker>("asker")
          .call<&Worker::ask>(home->find<Probe>("asked"), commits_left)
          .get();
    });
    home.emplace(store);
    home->find<Worker>("asker").call<&Worker::all>().get();
    const auto numbers = home->find<Probe>("asked").call<&Probe::all>().get();
    EXPECT_LE(std::ranges::count(numbers, commits_left), 1);
    EXPECT_GE(std::ranges::count(numbers, commits_left), was_answered ? 1 : 0);
  }
}

TEST_F(FullStore, ExactlyTheCallsThatSucceededHaveHappenedAcrossMovesAndKills) {
  const auto cloud = serve_test_actors();
  join(home->roster, {cloud.invite(), "cloud"});
  for_each_seed(10, [&](Dice& dice) {
    auto probe = home->spawn<Probe>("probe");
    std::vector<int> expected;
    for (int round = 0; round < 20; ++round) {
      dice.percent(50) ? store.fill(static_cast<int>(dice.below(12))) : store.make_room();
      std::map<int, Future<int>> calls;
      for (auto left = 1 + dice.below(5); left > 0; --left) {
        const auto number = 10 * round + static_cast<int>(left);
        calls[-number] = probe.call<&Probe::add>(number);
      }
      if (dice.percent(20)) finds_room([&] { probe.move_to(dice.percent(70) ? "cloud" : "home"); });
      if (dice.percent(10)) finds_room([&] { probe.checkpoint(); });
      for (const auto& call : calls) {
        if (finds_room([&] { call.second.get(); })) expected.push_back(-call.first);
      }
      if (!dice.percent(15)) continue;
      home.emplace(store);
      probe = home->find<Probe>("probe");
    }
    store.make_room();
    EXPECT_EQ(probe.call<&Probe::all>().get(), expected);
    probe.stop();
  });
}

TEST(FullDisk, ARollbackThatHasNoRoomGoesOnLaterAndRefusedCallsNeverHappen) {
  const SmallDisk disk;
  const std::string contents(1U << 20U, 'x');
  write_file(disk / "file", contents);
  auto cloud = serve_test_actors();
  Node node({.temporary = true});
  node.join(cloud.invite(), "cloud");
  const auto clerk =
      node.spawn_with<Clerk>({.checkpoint_interval = 0s}, node.open(disk / "file", O_RDWR));
  clerk.move_to("cloud");
  clerk.call<&Clerk::truncate>(0).get();
  disk.fill();
  cloud.stop(SIGKILL);
  cloud.start();
  ASSERT_TRUE(eventually([&] {
    const auto place = as_result([&] { return clerk.within(100ms).where(); });
    return !place && place.error().os_error() == ENOSPC;
  }));
  for (int each = 0; each < 3; ++each)
    EXPECT_FALSE(finds_room([&] { clerk.call<&Clerk::append>("refused").get(); }));
  disk.empty();
  ASSERT_TRUE(
      eventually([&] { return finds_room([&] { clerk.call<&Clerk::append>("once").get(); }); }));
  EXPECT_EQ(read_file(disk / "file"), "once");
}

TEST(UnpluggedDisk, ATaskWhoseFileIsAwayAtTheStartGoesOnOnceItIsBack) {
  const SmallDisk disk;
  const Scratch data;
  std::optional<Node> node(NodeOptions{.data = data.path()});
  node->spawn_with<Scribe>({"scribe"}, node->open(disk / "lines", O_WRONLY | O_CREAT))
      .call<&Scribe::next>()
      .get();
  node.reset();
  disk.unplug();
  node.emplace(NodeOptions{.data = data.path()});
  const auto scribe = node->find<Scribe>("scribe");
  EXPECT_FAILS(scribe.call<&Scribe::next>().get(), io, "no disk is mounted");
  EXPECT_FAILS(node->open(disk / "other", O_WRONLY | O_CREAT), io, "no disk is mounted");
  disk.plug_in();
  EXPECT_TRUE(eventually([&] { return as_result([&] { return scribe.where(); }).has_value(); }));
  EXPECT_EQ(scribe.call<&Scribe::next>().get(), 2);
  EXPECT_EQ(read_file(disk / "lines"), "1\n2\n");
}

TEST(FullDisk, TasksAtHomeAndAwayGetErrorsAndLoseNothingAcrossARestart) {
  const SmallDisk disk;
  const auto cloud = serve_test_actors();
  std::optional<Node> node(NodeOptions{.data = disk / "data"});
  node->join(cloud.invite(), "cloud");
  std::map<std::string, std::vector<int>> expected{{"home", {}}, {"cloud", {}}};
  for (const auto& [place, numbers] : expected) node->spawn_with<Probe>({place}).move_to(place);
  int number = 0;
  const auto add_to_each = [&] {
    int added = 0;
    for (auto& [name, numbers] : expected) {
      const auto probe = node->find<Probe>(name);
      // Large messages use up the store's reserve soon.
      finds_room([&] { probe.tell<&Probe::echo>(std::string(4000, 'x')); });
      if (!finds_room([&] { probe.call<&Probe::add>(++number).get(); })) continue;
      numbers.push_back(number);
      ++added;
    }
    return added;
  };

  disk.fill();
  ASSERT_TRUE(eventually([&] { return add_to_each() == 0; }));
  EXPECT_EQ(node->spawn<Probe>().call<&Probe::add>(1).get(), 1);
  disk.empty();
  ASSERT_TRUE(eventually([&] { return add_to_each() == 2; }));

  disk.fill();
  ASSERT_TRUE(eventually([&] { return add_to_each() == 0; }));
  node.emplace(NodeOptions{.data = disk / "data"});
  add_to_each();
  disk.empty();
  ASSERT_TRUE(eventually([&] { return add_to_each() == 2; }));
  for (const auto& [name, numbers] : expected)
    EXPECT_EQ(node->find<Probe>(name).call<&Probe::all>().get(), numbers) << name;
}

}  // namespace
}  // namespace ferry::test
