// The directory below a mount or a map must never take writes that were meant for the volume.
#include "tests/programs/device.hpp"

namespace ferry::test {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;

class MountPoint : public testing::Test {
 protected:
  [[nodiscard]] pid_t node() const { return node_of(device); }

  Scratch home;
  Served cloud{{"--share", "docs=" + home.path().string()}};
  Device device{cloud};
};

struct Death {
  const char* name;
  int node_signal;
  int command_signal;
  friend std::ostream& operator<<(std::ostream& out, const Death& way) { return out << way.name; }
};

class DeadMount : public MountPoint, public testing::WithParamInterface<Death> {};

TEST_P(DeadMount, RefusesWritesUntilTheNextMountTakesItsPlace) {
  Mounted first(device);
  ASSERT_TRUE(prints(first.sh("echo one >before; sync before"), ""));
  const auto [name, node_signal, command_signal] = GetParam();
  if (node_signal != 0) ::kill(node(), node_signal);
  if (command_signal != 0) first.process.signal(command_signal);
  const auto ended = first.process.wait();
  if (command_signal == 0) {
    EXPECT_TRUE(ends_with(ended, 1, "run ferry mount again"));
  }
  ASSERT_TRUE(eventually([&] { return !ends_with(run({"stat", "-f", first.path()}), 0); }));
  EXPECT_TRUE(ends_with(run({"touch", first / "astray"}), 1, "not connected"));

  const Scratch links;
  std::filesystem::create_symlink(first.path(), links / "point");
  Process second(device.ferry("mount") + Words{"ferry://cloud/docs", links / "point"});
  second.first_line();
  EXPECT_TRUE(prints(first.sh("echo two >after; cat before"), "one\n"));
  second.signal(SIGTERM);
  EXPECT_TRUE(ends_with(second.wait(), 0));
  EXPECT_THAT(names_in(home.path()), ElementsAre("after", "before"));
  EXPECT_THAT(names_in(first.path()), ElementsAre());
}

INSTANTIATE_TEST_SUITE_P(Ways, DeadMount,
                         testing::Values(Death{"NodeKilled", SIGKILL, 0},
                                         Death{"NodeStopped", SIGTERM, 0},
                                         Death{"CommandKilled", 0, SIGKILL},
                                         Death{"BothKilled", SIGKILL, SIGKILL}),
                         [](const auto& info) { return info.param.name; });

TEST_F(MountPoint, ThatHasFilesIsMountedWithAWarning) {
  const Mounted quiet(device);
  EXPECT_EQ(quiet.process.err(), "");
  const Scratch point;
  write_file(point / "hidden", "");
  Process mount(device.ferry("mount") + Words{"ferry://cloud/docs", point.path()});
  mount.first_line();
  EXPECT_THAT(mount.err(), HasSubstr(point.path().string() + " is not empty"));
  mount.signal(SIGTERM);
  EXPECT_TRUE(ends_with(mount.wait(), 0));
  EXPECT_THAT(names_in(point.path()), ElementsAre("hidden"));
}

TEST_F(MountPoint, OfARunTakesNoWritesOnceItsNodeIsDead) {
  const Scratch point;
  const Scratch signals;
  Process program(device.ferry("run") +
                  Words{"--map", point.path().string() + "=ferry://cloud/docs", "--"} +
                  shell(point.path(), "echo started; until test -e " + (signals / "go").string() +
                                          R"(; do sleep 0.01; done
                    for way in 'echo >relative' 'echo >"$0/absolute"' 'mkdir "$0/directory"'; do
                      sh -c "$way" "$0" || echo refused; done)"));
  program.first_line();
  const pid_t dying = node();
  ::kill(dying, SIGKILL);
  ASSERT_TRUE(eventually([&] {
    std::error_code gone;
    return std::filesystem::is_empty("/proc/" + std::to_string(dying) + "/fd", gone) || gone;
  }));
  write_file(signals / "go", "");
  const auto finished = program.wait();
  EXPECT_EQ(finished.out, "started\nrefused\nrefused\nrefused\n");
  EXPECT_TRUE(ends_with(finished, 1, "its node has ended"));
  EXPECT_THAT(names_in(point.path()), ElementsAre());
}

}  // namespace
}  // namespace ferry::test
