#include "tests/programs/device.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;

bool is_alive(const std::string& process) { return fs::exists("/proc/" + process); }

class FerryExec : public testing::TestWithParam<bool> {
 protected:
  void SetUp() override {
    if (!GetParam()) need(Need::fuse_in_namespace);
  }

  [[nodiscard]] Words command(const Words& options = {}, const fs::path& directory = {}) const {
    return Words{"env", "-C", directory.empty() ? here.path() : directory} + device.ferry("exec") +
           options + (GetParam() ? Words{"--preload"} : Words{}) + Words{"--on", "cloud", "--"};
  }
  [[nodiscard]] Finished sh(const std::string& script, const Words& options = {}) const {
    return run(command(options) + Words{"sh", "-ec", script});
  }
  /// Runs `script` here, with the command in "$@".
  [[nodiscard]] Finished around(const std::string& script) const {
    return run(Words{"bash", "-c", script, "bash"} + command());
  }

  Scratch here;
  Served cloud{{"--allow-exec"}, "peer_timeout = 3"};
  Device device{cloud, {}, "peer_timeout = 3"};
};

TEST_P(FerryExec, UsesFuseUnlessToldNotTo) {
  EXPECT_TRUE(prints(sh("grep -c \" $PWD fuse.ferry \" /proc/self/mounts || true"),
                     GetParam() ? "0\n" : "1\n"));
}

TEST_P(FerryExec, PassesStreamsAndTheExitStatus) {
  const auto finished = sh("echo out; echo err >&2; exit 5");
  EXPECT_EQ(std::tie(finished.status, finished.out, finished.err), std::tuple(5, "out\n", "err\n"));
  EXPECT_TRUE(
      prints(around("seq 2000000 | \"$@\" cat | cmp - <(seq 2000000) && echo same"), "same\n"));
  EXPECT_TRUE(prints(around("\"$@\" sh -c 'for i in 1 2 3; do echo $i; echo $i >&2; done' 2>&1"),
                     "1\n1\n2\n2\n3\n3\n"));
  EXPECT_TRUE(prints(around("yes | \"$@\" yes | head -n1; echo ${PIPESTATUS[1]}"), "y\n141\n"));
  EXPECT_TRUE(ends_with(around("\"$@\" echo lost >/dev/full"), 1, "cannot write the output"));
  EXPECT_TRUE(
      ends_with(run(command() + Words{"no-such-program"}), 127, "cannot run no-such-program"));
  EXPECT_TRUE(ends_with(sh("kill -ABRT $$"), 128 + SIGABRT));
}

TEST_P(FerryExec, PassesTheUmaskAndOnlyTheEnvironmentThatIsAskedFor) {
  const auto options = Words{"--env", "ASKED", "--env", "SET=a=b"};
  EXPECT_TRUE(prints(run(Words{"sh", "-c", "umask 027; ASKED=1 SECRET=2 \"$@\"", "sh"} +
                         command(options) + Words{"sh", "-c", "echo $ASKED/$SECRET/$SET; umask"}),
                     "1//a=b\n0027\n"));
}

TEST_P(FerryExec, PassesSignals) {
  Process waiting(command() + Words{"sh", "-c",
                                    "trap 'echo usr1' USR1; trap 'echo bye >log; exit 9' TERM; "
                                    "echo up; while :; do sleep 0.05; done"});
  waiting.first_line();
  waiting.signal(SIGUSR1);
  EXPECT_TRUE(eventually([&] { return waiting.out() == "up\nusr1\n"; }));
  waiting.signal(SIGTERM);
  EXPECT_TRUE(ends_with(waiting.wait(), 9));
  EXPECT_EQ(read_file(here / "log"), "bye\n");
}

TEST_P(FerryExec, FindsItsSharesAtPathsThatTheServerLacks) {
  need(Need::user_namespace);
  // The caller has directories that the server does not see.
  const auto finished = run(Words{"unshare", "-Urm", "sh", "-ec", R"(
    mount -t tmpfs none "$0"; mkdir -p "$0/a/b/work" "$0/c/extra" "$0/unshared"
    cd "$0/a/b/work"; echo in >../../../c/extra/input; "$@"; cat made/output)",
                                  here.path()} +
                            command({"--share", "../../../c/extra", "--share", "."}, ".") +
                            Words{"sh", "-ec",
                                  "mkdir -p $PWD/made; cp ../../../c/extra/input made/output; pwd "
                                  "-P; test ! -e ../../../unshared"});
  EXPECT_TRUE(prints(finished, (here / "a/b/work").string() + "\nin\n"));
  EXPECT_TRUE(fs::is_empty(here.path()));
}

TEST_P(FerryExec, KeepsItsCacheForTheNextRunAndNeverAStaleByte) {
  ASSERT_TRUE(prints(
      run(shell(here.path(), "head -c 3000000 /dev/urandom >big; echo 1 >edited; sleep 0.05")),
      ""));
  ASSERT_TRUE(prints(sh("cp big copy; cat edited"), "1\n"));
  for (const std::string text : {"2\n", "3\n", "4\n"}) {
    const auto time = fs::last_write_time(here / "edited");
    write_file(here / "edited", text);
    fs::last_write_time(here / "edited", time);
    const auto before = device.link.bytes();
    EXPECT_TRUE(prints(sh("cmp big copy; cat edited"), text));
    EXPECT_LT(device.link.bytes() - before, 100'000U);
  }
}

TEST_P(FerryExec, EndsAllThatTheProgramStartedWhenItsCallerGoes) {
  const auto program =
      command() +
      Words{"sh", "-c",
            "echo written >log; setsid sleep 600 & echo $!; trap '' TERM HUP; sleep 600"};
  Process killed(program);
  const auto first = killed.first_line();
  killed.signal(SIGKILL);
  EXPECT_TRUE(eventually([&] {
    return !is_alive(first) && fs::exists(here / "log") && read_file(here / "log") == "written\n";
  }));
}

TEST_P(FerryExec, EndsWithItsNode) {
  for (const int signal : {SIGTERM, SIGKILL}) {
    Process caller(command() + Words{"sh", "-c", "echo $$; exec sleep 600"});
    const auto process = caller.first_line();
    cloud.stop(signal);
    EXPECT_TRUE(eventually([&] { return !is_alive(process); }));
    cloud.start();
    EXPECT_THAT(caller.wait().err, testing::HasSubstr(signal == SIGTERM ? "its node has stopped"
                                                                        : "its node has died"));
  }
}

TEST_P(FerryExec, HearsWhyItEndedThoughOutputWasStillOnItsWay) {
  const Device slow(cloud, {.bits_per_second = 8e6});
  Process caller(Words{"env", "-C", here.path()} + slow.ferry("exec") +
                 (GetParam() ? Words{"--preload"} : Words{}) +
                 Words{"--on", "cloud", "--", "sh", "-c", "yes | head -c 900000; touch full; yes"});
  ASSERT_TRUE(eventually([&] { return fs::exists(here / "full"); }));
  cloud.stop(SIGTERM);
  EXPECT_THAT(caller.wait().err, testing::HasSubstr("its node has stopped"));
}

TEST_P(FerryExec, OutlastsABrokenConnection) {
  Process caller(
      command() +
      Words{"sh", "-ec", "echo up; for i in $(seq 200); do echo $i >>log; sync log; done"});
  caller.first_line();
  device.link.cut();
  EXPECT_TRUE(ends_with(caller.wait(), 0));
  EXPECT_TRUE(prints(run(shell(here.path(), "seq 200 | cmp - log")), ""));
}

TEST_P(FerryExec, HidesTheCallersKeys) {
  const auto above = device.data().parent_path();
  EXPECT_TRUE(prints(run(command({}, above) +
                         Words{"sh", "-c", "ls -A; ls data/store; mv data x; rm -r data; true"}),
                     ""));
  EXPECT_TRUE(fs::exists(device.data() / "store"));
  EXPECT_TRUE(ends_with(run(command({}, device.data()) + Words{"true"}), 1, "secret key"));
}

INSTANTIATE_TEST_SUITE_P(By, FerryExec, testing::Bool(),
                         [](const auto& info) { return info.param ? "Preload" : "Fuse"; });

TEST(ExecRefusal, ANodeRunsNothingUnlessItAllowsIt) {
  const Scratch here;
  const Served cloud;
  const Device device(cloud);
  const auto on = [&](const std::string& node) {
    return run(Words{"env", "-C", here.path()} + device.ferry("exec") +
               Words{"--on", node, "--", "touch", "ran"});
  };
  EXPECT_TRUE(ends_with(on("cloud"), 1, "--allow-exec"));
  EXPECT_TRUE(ends_with(on("nobody"), 1, "nobody"));
  EXPECT_TRUE(fs::is_empty(here.path()));
}

}  // namespace
}  // namespace ferry::test
