#include "tests/programs/device.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;

/// The mapped directory has a file of its own, which no program may ever see.
class FerryRun : public testing::Test {
 protected:
  FerryRun() {
    write_file(home / "file", "served\n");
    write_file(mapped / "file", "local\n");
  }

  [[nodiscard]] Words command() const {
    return device.ferry("run") + Words{"--map", mapped.string() + "=ferry://cloud/docs", "--"};
  }
  [[nodiscard]] Finished sh(const std::string& script) const {
    return run(command() + shell(here.path(), script));
  }

  void compile(const std::string& source, const Words& options) const {
    write_file(here / "source.c", source);
    ASSERT_TRUE(ends_with(run(Words{"cc", here / "source.c"} + options), 0));
  }

  Scratch home;
  Scratch here;
  fs::path mapped = here / "mapped";
  Served cloud{{"--share", "docs=" + home.path().string()}};
  Device device{cloud};
};

TEST_F(FerryRun, TheProcessesOfANodeShareAWalDatabase) {
  write_file(here / "insert", R"sh(for n in 1 2 3 4 5; do
    sqlite3 -cmd '.timeout 60000' mapped/db "insert into t values ($n)"; done)sh");
  ASSERT_TRUE(
      prints(sh("sqlite3 mapped/db 'pragma journal_mode = wal; create table t(n)'"), "wal\n"));
  Process reader(command() +
                 shell(here.path(), R"(sqlite3 mapped/db 'begin; select count(*) from t' \
    '.shell touch began; until [ -e written ]; do sleep 0.01; done' \
    'select count(*) from t; commit; select count(*) from t')"));
  ASSERT_TRUE(eventually([&] { return exists(here / "began") || !reader.running(); }));
  EXPECT_TRUE(prints(sh("sh -e insert & sh -e insert; wait $!"), ""));
  write_file(here / "written", "");
  EXPECT_TRUE(prints(reader.wait(), "0\n0\n10\n"));
  EXPECT_TRUE(prints(run({"sqlite3", home / "db", "pragma integrity_check; select sum(n) from t"}),
                     "ok\n30\n"));
}

TEST_F(FerryRun, EveryWayToAMappedPathFindsTheVolume) {
  fs::create_directory_symlink(mapped, here / "link");
  fs::create_symlink(mapped / "file", home / "absolute");
  fs::create_symlink("../outside", home / "out");
  write_file(here / "outside", "outside\n");
  EXPECT_TRUE(prints(sh(R"(
    cat mapped/file ./mapped//file link/file "$PWD/../${PWD##*/}/mapped/file" mapped/../mapped/file mapped/absolute | uniq -c
    cat mapped/out mapped/../outside; grep -rh 'served\|local' .; env -i cat mapped/file)"),
                     "      6 served\noutside\noutside\nserved\nserved\n"));
  EXPECT_TRUE(
      prints(run(Words{"env", "-C", mapped} + command() + Words{"cat", "file"}), "served\n"));
  EXPECT_TRUE(prints(sh("mv outside mapped/in; mv mapped/file out; cat mapped/in out"),
                     "outside\nserved\n"));
  EXPECT_THAT(names_in(mapped), testing::ElementsAre("file"));
}

TEST_F(FerryRun, RefusesWhatItCannotServe) {
  compile("#include <stdio.h>\nint main(int c, char** v) { putchar(getc(fopen(v[1], \"r\"))); }",
          {"-static", "-o", here / "static"});
  write_file(here / "script", "#!" + (here / "static").string() + "\n");
  fs::permissions(here / "script", fs::perms::owner_all);
  EXPECT_TRUE(ends_with(run(command() + Words{here / "static", mapped / "file"}), 126,
                        "statically linked"));
  EXPECT_TRUE(ends_with(sh("./static mapped/file"), 126, "statically linked"));
  EXPECT_TRUE(ends_with(sh("./script"), 126, "statically linked"));
  EXPECT_TRUE(ends_with(sh("cd mapped; " FERRY_TEST_CALLS " shared-mapping"), 1,
                        "cannot be mapped shared"));
  compile("#include <ftw.h>\nint f() { return 0; }\nint main() { return -ftw(\".\", f, 9); }",
          {"-o", here / "walk"});
  EXPECT_TRUE(ends_with(sh("./walk"), 1, "ftw: it does not work on mapped files"));
  EXPECT_TRUE(ends_with(run(Words{"env", "FERRY_RUN=outer"} + command() + Words{"true"}), 1,
                        "inside ferry run"));
}

TEST_F(FerryRun, LoadsProgramsAndLibrariesFromTheVolume) {
  compile("int answer() { return 42; }", {"-shared", "-o", home / "plug.so"});
  compile(
      "#include <dlfcn.h>\nint main() { return ((int (*)())dlsym(dlopen(\"./plug.so\", RTLD_NOW), "
      "\"answer\"))(); }",
      {"-o", home / "program"});
  EXPECT_TRUE(ends_with(sh("cd mapped; PATH=$PWD:$PATH env program"), 42));
}

TEST_F(FerryRun, LoadsNothingButItsOwnSmallLibrary) {
  const auto libraries = [](const Words& before) {
    return run(before + Words{"sh", "-c", "grep -o 'lib[^/]*\\.so' /proc/$$/maps | sort -u"}).out;
  };
  EXPECT_EQ(libraries({}), "libc.so\n");
  EXPECT_EQ(libraries(command()), "libc.so\nlibferry_preload.so\n");
}

TEST_F(FerryRun, PassesOnArgumentsSignalsAndTheExitStatus) {
  EXPECT_TRUE(prints(run(command() + Words{"printf", "%s|", "[a,b]", "--data", "", "'q'", "--"}),
                     "[a,b]|--data||'q'|--|"));
  EXPECT_TRUE(ends_with(sh("exit 7"), 7));
  EXPECT_TRUE(ends_with(sh("kill -SEGV $$"), 128 + SIGSEGV));
  EXPECT_TRUE(
      ends_with(run(command() + Words{"no-such-program"}), 127, "cannot run no-such-program"));
  Process waiting(
      command() +
      shell(mapped, "trap 'echo caught >log; exit 9' TERM; echo up; while :; do sleep 0.05; done"));
  waiting.first_line();
  waiting.signal(SIGTERM);
  EXPECT_TRUE(ends_with(waiting.wait(), 9));
  EXPECT_EQ(read_file(home / "log"), "caught\n");
}

TEST_F(FerryRun, ExplainsMistakesInItsCommandLine) {
  const auto with = [&](const Words& words) { return run(device.ferry("run") + words); };
  EXPECT_TRUE(ends_with(with({"--", "true"}), 2, "--map"));
  EXPECT_TRUE(ends_with(with({"--map", "/a=file:///tmp"}), 2, "a program"));
  EXPECT_TRUE(ends_with(with({"--map", "ferry://cloud/docs", "true"}), 2, "DIR=VOLUME"));
  EXPECT_TRUE(ends_with(with({"--map", "/a=nowhere", "true"}), 1, "no volume is called"));
  EXPECT_TRUE(ends_with(with({"--map", "/=file:///tmp", "true"}), 1, "cannot map /"));
  EXPECT_TRUE(ends_with(with({"--map", "/a=file:///tmp", "--map", "/a/b=file:///tmp", "true"}), 1,
                        "inside the other"));
  write_file(device.data() / "ferry.toml", "\nallow_exec = 'yes'\n");
  EXPECT_TRUE(ends_with(sh("true"), 1, "line 2: allow_exec: it must be true or false"));
}

TEST_F(FerryRun, SeveralShareOneNodeThatEndsWithTheLast) {
  Process first(command() + shell(mapped, "echo up; until test -e second; do sleep 0.01; done"));
  first.first_line();
  Process second(
      command() +
      shell(mapped, "touch second; until test -e ../third; do sleep 0.01; done; cat file"));
  EXPECT_TRUE(ends_with(first.wait(), 0));
  write_file(here / "third", "");
  EXPECT_TRUE(prints(second.wait(), "served\n"));
  EXPECT_TRUE(eventually([&] { return ends_with(run(device.ferry("status")), 0, "not running"); }));
}

TEST(Unprivileged, AUserWithNoRootAndNoFuseCanServeJoinRunAndExec) {
  if (::geteuid() == 0) need(Need::root);
  // The build may be where that user cannot go.
  const Scratch place;
  const auto libraries = fs::path(FERRY_PROGRAM).parent_path() / "../lib";
  for (const auto& file : {fs::path(FERRY_PROGRAM), libraries / "libferry.so",
                           libraries / "libferry_preload.so", libraries / "ferry-launch"}) {
    fs::copy_file(file, place / file.filename());
  }
  fs::permissions(place.path(), fs::perms::all);
  const auto as_user = ::geteuid() == 0
                           ? Words{"setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"}
                           : Words{};
  const auto finished =
      run(as_user + Words{"env", "-u", "ASAN_OPTIONS", "LD_LIBRARY_PATH=" + place.path().string()} +
          shell(place.path(), R"sh(
    test "$(id -u)" != 0; PATH=$PWD:/usr/bin:/bin; mkdir share work; mkfifo ready
    ferry serve --data server --listen 127.0.0.1:0 --share docs=share --allow-exec >ready 2>log &
    trap "kill $!; wait" EXIT; read -r _ <ready
    export FERRY_DATA=$PWD/device; ferry join "$(ferry invite --data server)" --as cloud >/dev/null
    ferry run --map /docs=ferry://cloud/docs -- sh -ec 'cd /docs; echo run >f; chmod 0 f; ! cat f 2>&1; chmod 600 f'
    cat share/f
    cd work; ferry exec --on cloud -- sh -c 'echo exec >g'; cat g)sh"));
  EXPECT_TRUE(prints(finished, "cat: f: Permission denied\nrun\nexec\n"));
}

}  // namespace
}  // namespace ferry::test
