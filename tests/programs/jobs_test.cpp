// Jobs that go on while their device is away, and the commands that find them again.
#include "tests/programs/job_rig.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using testing::HasSubstr;

const Words on_cloud{"--on", "cloud"};

class Jobs : public testing::Test, public JobRig {
 protected:
  using JobRig::JobRig;
  [[nodiscard]] Finished at_home(const std::string& script) const {
    return run(shell(here, script));
  }
};

TEST_F(Jobs, GoOnWithoutTheirDeviceAndBringEverythingHome) {
  write_file(here / "input", "in\n");
  write_file(here / "gone", "");
  Process job(exec(on_cloud, R"(
    cat input; exec 3>log 4<>temporary; rm temporary; echo 1 >&3; echo kept >&4; flock 3; gate leave
    echo 2 >&3; mkdir -p out/deep; cp input out/deep/copy; ln -s deep/copy out/link; ln input out/hard
    echo 'echo ran' >out/run; chmod +x out/run; out/run; touch -d @1000 out/run; mkfifo out/pipe
    rm gone; sync log; cat out/link /dev/fd/4; gate return
    echo 3 >&3; cat /dev/fd/4 out/hard; exit 7)"));
  ASSERT_TRUE(reaches_gate("leave")) << job.err();
  device.link.set_silent(true);
  open_gate("leave");
  ASSERT_TRUE(reaches_gate("return"));
  EXPECT_FALSE(fs::exists(here / "out"));

  device.link.set_silent(false);
  EXPECT_TRUE(eventually([&] { return fs::exists(here / "out/run"); }));
  open_gate("return");
  const auto finished = job.wait();
  EXPECT_EQ(std::tie(finished.status, finished.out), std::tuple(7, "in\nran\nin\nkept\nkept\nin\n"))
      << finished.err;
  EXPECT_TRUE(prints(at_home("cat log out/link out/hard; out/run; stat -c '%Y %F' out/run; "
                             "stat -c %F out/pipe; ls -A"),
                     "1\n2\n3\nin\nin\nran\n1000 regular file\nfifo\ninput\nlog\nout\n"));
  EXPECT_THAT(ferry("jobs").err, HasSubstr("no jobs"));
}

TEST_F(Jobs, WaitForAFileThatTheirServerLacks) {
  write_file(here / "large", std::string(1 << 20, 'x'));
  Process job(exec(on_cloud, "gate leave; sync .; echo made >new; gate read; wc -c <large"));
  ASSERT_TRUE(reaches_gate("leave"));
  device.link.set_silent(true);
  open_gate("leave");
  ASSERT_TRUE(reaches_gate("read"));
  open_gate("read");
  ASSERT_TRUE(eventually([&] { return job.err().find("does not answer") != std::string::npos; }));
  device.link.set_silent(false);
  EXPECT_TRUE(prints(job.wait(), "1048576\n"));
  EXPECT_EQ(read_file(here / "new"), "made\n");
}

TEST_F(Jobs, LoseNoInputOrOutputInAnOutage) {
  Process job(Words{"bash", "-c", "seq 700000 | \"$@\" | cmp - <(seq 700000)", "bash"} +
              exec(on_cloud, "dd bs=1000 count=100 iflag=fullblock status=none; gate leave; cat"));
  ASSERT_TRUE(reaches_gate("leave"));
  device.link.set_silent(true);
  open_gate("leave");
  ASSERT_TRUE(eventually([&] { return job.err().find("does not answer") != std::string::npos; }));
  ASSERT_TRUE(eventually(
      [&] { return cloud.ferry({"peers"}).out.find("not connected") != std::string::npos; }));
  device.link.set_silent(false);
  EXPECT_TRUE(prints(job.wait(), ""));
}

TEST_F(Jobs, FinishWithPrefetchedFilesAfterTheDeviceIsKilled) {
  write_file(here / "deep/er/input", std::string(3 << 20, 'x'));
  const auto started =
      run(exec(on_cloud + Words{"--detach", "--prefetch"},
               "gate leave; wc -c deep/er/input | tee result; echo oh >&2; exit 3"));
  EXPECT_THAT(started.err, HasSubstr("this device may leave"));
  const auto id = started.out.substr(0, 8);
  ::kill(node_of(device), SIGKILL);
  open_gate("leave");
  ASSERT_TRUE(eventually([&] { return fs::exists(cloud.data() / "hosted" / id / "stderr"); }));
  EXPECT_FALSE(fs::exists(here / "result"));

  EXPECT_EQ(ferry("wait", {id}).status, 3);
  EXPECT_EQ(read_file(here / "result"), "3145728 deep/er/input\n");
  const auto logs = ferry("logs", {id.substr(0, 4)});
  EXPECT_EQ(std::tie(logs.status, logs.out, logs.err),
            std::tuple(0, "3145728 deep/er/input\n", "oh\n"));
  EXPECT_THAT(ferry("jobs").out, testing::ContainsRegex(id + " +cloud +done +3 "));
  cloud.stop();
  EXPECT_EQ(ferry("wait", {id}).status, 3);
}

TEST_F(Jobs, KeepTheirWritesThroughARestartOfTheServer) {
  const auto id = detach("gate leave; echo made >result; sync result; echo said; gate written");
  ASSERT_TRUE(reaches_gate("leave"));
  ::kill(node_of(device), SIGKILL);
  open_gate("leave");
  ASSERT_TRUE(reaches_gate("written"));
  ASSERT_TRUE(eventually([&] { return fs::exists(cloud.data() / "hosted" / id / "stdout"); }));
  cloud.stop(SIGKILL);
  cloud.start();
  EXPECT_TRUE(ends_with(ferry("wait", {id}), 137, "its node has died"));
  EXPECT_EQ(read_file(here / "result"), "made\n");
  EXPECT_TRUE(prints(ferry("logs", {id}), "said\n"));
}

TEST_F(Jobs, KeepBothVersionsOfAFileThatChangedAtHome) {
  write_file(here / "notes.txt", "old\n");
  const auto id =
      detach("gate leave; echo job >>notes.txt; sync notes.txt; gate written", {"--prefetch"});
  ::kill(node_of(device), SIGKILL);
  open_gate("leave");
  ASSERT_TRUE(reaches_gate("written"));
  write_file(here / "notes.txt", "old\nuser\n");
  open_gate("written");
  EXPECT_TRUE(ends_with(ferry("wait", {id}), 0, "notes_conflict_01.txt"));
  EXPECT_TRUE(prints(at_home("cat notes.txt notes_conflict_01.txt"), "old\nuser\nold\njob\n"));
}

TEST_F(Jobs, AreFollowedAndStoppedFromLaterCommands) {
  const auto id =
      detach("trap 'echo bye >last; exit 4' TERM; echo one; gate go; echo two; gate never");
  ASSERT_TRUE(reaches_gate("go"));
  EXPECT_THAT(ferry("jobs").out, testing::ContainsRegex(id + " +cloud +running"));
  EXPECT_TRUE(eventually([&] { return ferry("logs", {id}).out == "one\n"; }));
  {
    Process attached(device.ferry("attach") + Words{id});
    EXPECT_EQ(attached.first_line(), "one");
    attached.signal(SIGHUP);
    EXPECT_EQ(attached.wait().status, 128 + SIGHUP);
  }
  Process tail(device.ferry("logs") + Words{"--follow", id});
  open_gate("go");
  ASSERT_TRUE(reaches_gate("never"));
  EXPECT_EQ(ferry("stop", {id}).status, 0);
  EXPECT_EQ(read_file(here / "last"), "bye\n");
  EXPECT_TRUE(prints(tail.wait(), "one\ntwo\n"));
  EXPECT_EQ(ferry("wait", {id}).status, 4);
  EXPECT_TRUE(ends_with(ferry("wait", {"ffffffff"}), 1, "there is no job ffffffff"));
}

TEST_F(Jobs, OutlastTheNodeOfTheirCommand) {
  Process job(exec(on_cloud, "echo one; gate go; echo two | tee result"));
  job.first_line();
  ::kill(node_of(device), SIGKILL);
  open_gate("go");
  EXPECT_TRUE(prints(job.wait(), "one\ntwo\n"));
  EXPECT_EQ(read_file(here / "result"), "two\n");
}

TEST_F(Jobs, EndOnceReachableIfTheirCommandEndedInAnOutage) {
  Process job(exec(on_cloud, "echo $$; gate never"));
  const auto process = "/proc/" + job.first_line();
  device.link.set_silent(true);
  job.signal(SIGTERM);
  EXPECT_TRUE(ends_with(job.wait(), 128 + SIGTERM, "is ended as soon as \"cloud\" answers"));
  EXPECT_TRUE(fs::exists(process));
  device.link.set_silent(false);
  EXPECT_TRUE(eventually([&] { return !fs::exists(process); }));
  EXPECT_TRUE(eventually([&] { return ferry("jobs").out.find("done") != std::string::npos; }));
}

TEST_F(Jobs, AreHiddenFromOtherDevicesAndEndWithTheirRight) {
  const auto id = detach("gate never");
  const Device other(cloud);
  fs::copy(device.data() / "jobs", other.data() / "jobs", fs::copy_options::recursive);
  EXPECT_TRUE(ends_with(run(other.ferry("logs") + Words{id}), 1, "no longer has the job"));
  ASSERT_EQ(cloud.ferry({"deny", "phone", "exec"}).status, 0);
  EXPECT_TRUE(ends_with(ferry("wait", {id}), 137, "may no longer run programs"));
}

class LimitedJobs : public Jobs {
 protected:
  LimitedJobs() : Jobs("absence = 1\njob_space = '4MiB'") {}
};

TEST_F(LimitedJobs, EndAfterTheAbsenceAndKeepTheirWrites) {
  const auto id = detach("echo $$ >process; gate never");
  ASSERT_TRUE(eventually(
      [&] { return fs::exists(here / "process") && read_file(here / "process").ends_with('\n'); }));
  const auto process = "/proc/" + std::to_string(std::stoi(read_file(here / "process")));
  ::kill(node_of(device), SIGTERM);
  EXPECT_TRUE(eventually([&] { return !fs::exists(process); }));
  EXPECT_TRUE(ends_with(ferry("wait", {id}), 137, "away for too long"));
}

class SmallJobSpace : public Jobs {
 protected:
  SmallJobSpace() : Jobs("job_space = '4MiB'") {}
};

TEST_F(SmallJobSpace, MakesAJobWaitForItsDevice) {
  write_file(here / "out", "old");
  const auto id = detach("gate leave; sync .; gate write; seq 1500000 >out");
  ASSERT_TRUE(reaches_gate("leave"));
  ::kill(node_of(device), SIGTERM);
  open_gate("leave");
  ASSERT_TRUE(reaches_gate("write"));
  open_gate("write");
  const auto used = [&] {
    return std::stoi(run({"du", "-sk", cloud.data() / "hosted" / id / "0"}).out);
  };
  ASSERT_TRUE(eventually([&] { return used() > 3000; }));
  EXPECT_LT(used(), 4200);
  EXPECT_TRUE(prints(ferry("wait", {id}), ""));
  EXPECT_TRUE(prints(at_home("seq 1500000 | cmp - out; ls"), "out\n"));
}

}  // namespace
}  // namespace ferry::test
