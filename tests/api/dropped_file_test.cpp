// An offloaded handler drops a File, and its home then turns out to be unable to store the file.
#include <sys/resource.h>

#include <csignal>

#include "tests/api/visited.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;
using testing::HasSubstr;

/// This process can store no file past a size, which like a quota no cache can foresee.
class DroppedFile : public Visited {
 protected:
  DroppedFile() {
    ::getrlimit(RLIMIT_FSIZE, &usual);
    const rlimit quota{too_far, usual.rlim_max};
    ::setrlimit(RLIMIT_FSIZE, &quota);
  }
  ~DroppedFile() override {
    ::setrlimit(RLIMIT_FSIZE, &usual);
    std::ignore = std::signal(SIGXFSZ, usual_handler);
  }

  static constexpr std::uint64_t too_far = 1'000'000'000;
  rlimit usual{};
  sighandler_t usual_handler = std::signal(SIGXFSZ, SIG_IGN);
  Ref<Visitor> visitor = visitor_on_cloud(node.open_directory(root));
};

TEST_F(DroppedFile, ALostWriteFailsTheCallAsItWouldAtHome) {
  for (const std::string place : {"cloud", "home"}) {
    visitor.move_to(place);
    EXPECT_FAILS(visitor.call<&Visitor::write_and_drop>(place, too_far).get(), io,
                 "File too large");
    visitor.call<&Visitor::write_and_drop>("small at " + place, 0).get();
    EXPECT_EQ(read_file(root / ("small at " + place)), "x");
  }
}

TEST_F(DroppedFile, ALostWriteUnderRangeLeasesFailsTheCall) {
  visitor.move_to("home");
  visitor.call<&Visitor::open>("file", O_RDWR | O_CREAT).get();
  visitor.move_to("cloud");
  EXPECT_FAILS(visitor.call<&Visitor::write_and_drop_held>(too_far).get(), io, "File too large");
}

TEST_F(DroppedFile, AFailureThatTheHandlerHasCaughtLeavesItsAnswerAlone) {
  EXPECT_THAT(visitor.call<&Visitor::write_and_sync>("file", too_far).get(),
              HasSubstr("File too large"));
}

TEST_F(DroppedFile, AFileThatCannotBeMadeFailsTheCall) {
  const Scratch markers;
  const auto answer = visitor.call<&Visitor::make_on_signal>("taken", markers.path().string());
  ASSERT_TRUE(eventually([&] { return fs::exists(markers / "begun"); }));
  link.set_silent(true);
  fs::create_directory(root / "taken");
  write_file(markers / "go", "");
  // On a slow machine the delegation may have lapsed, and the handler then waits for the link.
  std::ignore = eventually([&] { return fs::exists(markers / "dropped"); }, 2s);
  link.set_silent(false);
  EXPECT_THAT([&] { answer.get(); }, testing::ThrowsMessage<Error>(testing::ContainsRegex(
                                         "cannot open taken: .*(File exists|Is a directory)")));
}

}  // namespace
}  // namespace ferry::test
