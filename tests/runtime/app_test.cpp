// What an app's handlers may take and do, at home and on a server.
#include <sys/resource.h>

#include "tests/runtime/subjects.hpp"
#include "tests/support/two_nodes.hpp"

namespace ferry::test {
namespace {

using namespace std::literals;
using testing::ElementsAre;

class App : public testing::TestWithParam<std::string> {
 protected:
  App() { node.join(cloud.invite(), "cloud"); }

  template <class Actor, class... Arguments>
  Ref<Actor> spawn(Arguments&&... arguments) {
    auto actor = node.spawn<Actor>(std::forward<Arguments>(arguments)...);
    actor.move_to(GetParam());
    return actor;
  }

  Scratch scratch;
  Served cloud{{"--load", FERRY_TEST_SUBJECTS}};
  Node node{{.data = scratch / "data"}};
};

TEST_P(App, AHandlerThatTakesViewsGetsTheRightBytes) {
  const auto viewer = spawn<Viewer>();
  for (const std::size_t size : {0, 3, 300, 100'000}) {
    const std::string text(size, 't');
    const std::vector<char> bytes(size, 'b');
    EXPECT_EQ(viewer.call<&Viewer::join>(text, bytes, "end").get(),
              text + std::string(size, 'b') + "end");
  }
  EXPECT_EQ(viewer.call<&Viewer::join>("", std::span<const char>(), nullptr).get(), "(null)");
  const std::vector<std::string_view> words{"one ", "two "};
  const std::map<std::string_view, Caption> captions{{"three ", {"four"}}};
  EXPECT_EQ(viewer.call<&Viewer::join_all>(words, captions).get(), "one two three four");
  EXPECT_EQ(viewer.call<&Viewer::sum>(std::array{1, 20, 300}).get(), 321);

  viewer.tell<&Viewer::note_later>("from a timer");
  EXPECT_TRUE(eventually([&] { return viewer.call<&Viewer::get_note>().get() == "from a timer"; }));
}

TEST_P(App, AViewInAResultArrivesAsAContainerThatOwnsItsBytes) {
  const auto viewer = spawn<Viewer>("a motto");
  const std::vector<char> tail = viewer.call<&Viewer::tail>(std::string_view("abc")).get();
  EXPECT_THAT(tail, ElementsAre('b', 'c'));
  const std::vector<std::string> halves = viewer.call<&Viewer::halves>("leftright").get();
  EXPECT_THAT(halves, ElementsAre("left", "right"));
  EXPECT_FAILS(viewer.call<&Viewer::get_caption>().get(), invalid_argument, "a view in it");
}

TEST_P(App, AViewInTheStateKeepsItsBytesAcrossMoves) {
  const auto viewer = spawn<Viewer>("a motto that is long enough for the heap");
  for (const auto* place : {"cloud", "home", "cloud"}) {
    viewer.move_to(place);
    viewer.call<&Viewer::join>("", std::span<const char>(), "").get();
    EXPECT_EQ(viewer.call<&Viewer::get_motto>().get(), "a motto that is long enough for the heap");
  }
}

TEST_P(App, WhereIsAnsweredWhileAHandlerRunsAndWhileAMoveWaitsForIt) {
  const auto probe = spawn<Probe>();
  const auto gate = scratch / "gate";
  const auto running = probe.call<&Probe::wait_for_file>(gate);
  probe.tell<&Probe::add>(1);
  ASSERT_TRUE(eventually([&] { return exists(scratch / "gate.waiting"); }));
  EXPECT_EQ(probe.within(30s).where(), GetParam());

  const std::string other = GetParam() == "home" ? "cloud" : "home";
  const auto moved = probe.untyped().call("#move", {other, {}});
  EXPECT_EQ(probe.within(30s).where(), GetParam());
  EXPECT_FALSE(running.wait_for(0s));
  write_file(gate, "");
  std::ignore = moved.get();
  EXPECT_EQ(probe.where(), other);
  EXPECT_EQ(probe.call<&Probe::add>(2).get(), 2);
}

INSTANTIATE_TEST_SUITE_P(, App, testing::Values("home", "cloud"),
                         [](const auto& each) { return each.param; });

TEST_F(TwoNodes, AMessageThatWasSentBehindAWhereIsReplayed) {
  const auto probe = node.spawn_with<Probe>({.checkpoint_interval = 0s});
  probe.move_to("cloud");
  const auto place = probe.untyped().call("#where", {});
  probe.call<&Probe::add>(1).get();
  cloud.stop(SIGKILL);
  cloud.start();
  EXPECT_EQ(probe.within(30s).call<&Probe::add>(2).get(), 2);
}

/// This process as a home that may have fewer descriptors than its task goes through files.
class FewDescriptors : public testing::Test {
 protected:
  FewDescriptors() { ::getrlimit(RLIMIT_NOFILE, &usual); }
  ~FewDescriptors() override { ::setrlimit(RLIMIT_NOFILE, &usual); }

  /// The limit holds for the processes that the test starts from now on too.
  void prepare(int files, rlim_t descriptors) const {
    for (int number = 0; number < files; ++number) write_file(file(number), "old;");
    const rlimit few{descriptors, usual.rlim_max};
    ::setrlimit(RLIMIT_NOFILE, &few);
  }

  Ref<Walker> offload_walker(File held = {}) {
    node.join(cloud.invite(), "cloud");
    auto walker = node.spawn_with<Walker>({.checkpoint_interval = 0s},
                                          node.open_directory(scratch / "files"), std::move(held));
    walker.move_to("cloud");
    return walker;
  }

  [[nodiscard]] std::filesystem::path file(int number) const {
    return scratch / "files" / std::to_string(number);
  }

  /// More than 256 descriptors can hold, and too few to bring on a checkpoint.
  static constexpr int some_files = 300;
  rlimit usual{};
  Scratch scratch;
  Served cloud{{"--load", FERRY_TEST_SUBJECTS}};
  Node node{{.data = scratch / "data"}};
};

TEST_F(FewDescriptors, AnOffloadedHandlerReads2000FilesAndOneThatItHoldsOpenOutlastsItsName) {
  prepare(2000, 1024);
  write_file(scratch / "held", "still here");
  const auto walker = offload_walker(node.open(scratch / "held"));
  EXPECT_EQ(walker.call<&Walker::read_each>(2000).get(), 8000U);
  std::filesystem::remove(scratch / "held");
  EXPECT_EQ(walker.call<&Walker::read_held>().get(), "still here");
}

TEST_F(FewDescriptors, AnOffloadedHandlerMakesFilesFasterThanItsHomeCanStoreThem) {
  std::filesystem::create_directory(scratch / "files");
  prepare(0, 256);
  offload_walker().call<&Walker::append_to_each>(2 * some_files, "new;").get();
  for (int number = 0; number < 2 * some_files; ++number)
    ASSERT_EQ(read_file(file(number)), "new;") << number;
}

TEST_F(FewDescriptors, ARecordedTaskAtHomeReadsAnotherNodesShareAndAStore) {
  prepare(some_files, 256);
  const Served library({"--share", "books=" + (scratch / "files").string()});
  node.join(library.invite(), "library");
  for (const auto& volume : {"ferry://library/books"s, "file://" + (scratch / "files").string()}) {
    const auto reader = node.spawn<Walker>(node.open_volume(volume));
    reader.checkpoint();
    EXPECT_EQ(reader.call<&Walker::read_each>(some_files).get(), 4U * some_files) << volume;
    reader.stop();
  }
}

TEST_F(FewDescriptors, WritesToFilesWhoseDescriptorsWereClosedAreRolledBackAndReplayedOnce) {
  prepare(some_files, 256);
  const auto walker = offload_walker();
  walker.call<&Walker::append_to_each>(some_files, "new;").get();
  std::filesystem::remove(file(0));
  write_file(file(0), "another file");
  EXPECT_EQ(node.open(file(0)).read(100), "another file");

  cloud.stop(SIGKILL);
  cloud.start();
  ASSERT_EQ(walker.where(), "home");
  walker.stop();
  EXPECT_EQ(read_file(file(0)), "another file");
  for (int number = 1; number < some_files; ++number)
    ASSERT_EQ(read_file(file(number)), "old;new;") << number;
}

TEST_F(FewDescriptors, AJournalWithMoreFilesThanDescriptorsIsReplayedAfterAKill) {
  prepare(some_files, 256);
  const auto killed =
      run({FERRY_TEST_LAUNCH, scratch / "other", scratch / "files", "home", "walk"});
  ASSERT_EQ(killed.status, 128 + SIGKILL) << killed.err;
  Node again({.data = scratch / "other"});
  EXPECT_EQ(again.find<Walker>("walker").call<&Walker::total>().get(), 4U * some_files);
}

}  // namespace
}  // namespace ferry::test
