// Project files, and what ferry exec says of paths and programs that the server lacks.
#include "tests/programs/job_rig.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using testing::HasSubstr;

class ProjectFile : public testing::Test, public JobRig {
 protected:
  void configure(const std::string& text) const {
    write_file(here / ".ferry.toml", "on = 'cloud'\n" + text);
  }
};

TEST_F(ProjectFile, SharesItsRootFromASubdirectoryAndKeepsScratchOnTheServer) {
  configure("scratch = ['build']");
  write_file(here / "source", "text\n");
  write_file(here / "build/local", "");
  fs::create_directory(here / "docs");
  ASSERT_EQ(run(shell(here, "git init -q; git add source")).status, 0);
  EXPECT_TRUE(prints(run(exec({}, "git status --short --untracked-files=no", here / "docs")),
                     "A  ../source\n"));
  EXPECT_TRUE(prints(run(exec({}, "cp ../source object; ln object hard; ls", here / "build")),
                     "hard\nobject\n"));
  for (const auto& options : {Words{}, Words{"--confine"}}) {
    EXPECT_TRUE(prints(run(Words{"env", "-C", here} + device.ferry("exec") + options +
                           Words{"--", "sh", "-c", "cat build/object; cp build/object result"}),
                       "text\n"));
  }
  EXPECT_TRUE(prints(run(shell(here, "ls build; cat result")), "local\ntext\n"));
}

TEST_F(ProjectFile, KeepsExcludedNamesFromTheJob) {
  configure("exclude = ['*.key', '/private/notes']");
  for (const char* path : {"a.key", "sub/b.key", "private/notes", "private/open", "notes"})
    write_file(here / path, "x");
  for (const auto& options : {Words{}, Words{"--prefetch"}}) {
    EXPECT_TRUE(
        prints(run(exec(options, R"(find . -type f | sort; for step in 'cat a.key' 'touch a.key' \
      'mv notes sub/b.key' 'mv private public'; do ! $step 2>/dev/null || echo $step; done)")),
               "./.ferry.toml\n./notes\n./private/open\n"));
  }
  EXPECT_EQ(read_file(here / "a.key") + read_file(here / "sub/b.key"), "xx");
}

TEST_F(ProjectFile, NeedsApprovalToPassVariablesOrReachOutside) {
  write_file(top / "secret", "s\n");
  fs::create_directory_symlink(top.path(), here / "up");
  for (const char* setting :
       {"env = ['TOKEN']", "env = { A = '1' }", "root = '..'", "share = ['up']"}) {
    configure(setting);
    EXPECT_TRUE(ends_with(run(exec({}, "true")), 1, "run ferry approve")) << setting;
  }
  configure("root = '..'\nenv = ['TOKEN', 'MODE=fast']");
  EXPECT_THAT(ferry("approve", {here}).out, HasSubstr("passes on TOKEN"));
  const auto command = Words{"env", "TOKEN=t"} + exec({}, "echo $TOKEN $MODE; cat ../secret");
  EXPECT_TRUE(prints(run(command), "t fast\ns\n"));
  configure("root = '..'\nenv = ['TOKEN', 'MODE=fast', 'MORE']");
  EXPECT_TRUE(ends_with(run(command), 1, "is not approved"));
}

TEST_F(ProjectFile, ReportsItsMistakesByLine) {
  for (const char* setting :
       {"scratch = ['../out']", "scrach = []", "root = 'missing'", "exclude = [1]"}) {
    configure(setting);
    EXPECT_TRUE(ends_with(run(exec({}, "true")), 1, ".ferry.toml, line 2")) << setting;
  }
  fs::remove(here / ".ferry.toml");
  EXPECT_TRUE(ends_with(run(exec({}, "true")), 2, "--on is required"));
}

TEST_F(ProjectFile, OnAutoRunsHereIfNoServerAnswers) {
  const auto where =
      exec({"--on", "auto"}, "grep -c \" $PWD fuse.ferry \" /proc/self/mounts; exit 0");
  EXPECT_TRUE(prints(run(where), "1\n"));
  cloud.stop();
  const auto at_home = run(where);
  EXPECT_EQ(at_home.out, "0\n");
  EXPECT_THAT(at_home.err, HasSubstr("runs here"));
}

TEST_F(ProjectFile, ExecNamesAPathThatIsNotSharedAndTheMachineThatLacksAProgram) {
  const auto exec_on_cloud =
      Words{"env", "-C", here} + device.ferry("exec") + Words{"--on", "cloud", "--"};
  EXPECT_THAT(run(exec_on_cloud + Words{"true", "-B", "../build"}).err,
              HasSubstr((top / "build").string()));
  EXPECT_TRUE(ends_with(run(exec_on_cloud + Words{"only-on-the-phone"}), 127,
                        "\"cloud\" has no such program"));
}

TEST_F(ProjectFile, ExecNamesWhatItDiscardsBesideADirectoryThatTheServerLacks) {
  // In a mount namespace of its own, the device has a directory that the server does not see.
  const auto script = "mount -t tmpfs none $0; mkdir $0/only-here; cd $0/only-here; exec \"$@\"";
  const auto finished =
      run(Words{"unshare", "-Urm", "sh", "-ec", script, here} + device.ferry("exec") +
          Words{"--on", "cloud", "--", "sh", "-c", "cd ..; mkdir build"});
  EXPECT_TRUE(ends_with(finished, 0, (here / "build").string() + " is not shared"));
}

}  // namespace
}  // namespace ferry::test
