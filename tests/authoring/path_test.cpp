// File::local_path() and Directory::local_path().
#include "bench/noise.hpp"
#include "tests/authoring/app_and_server.hpp"
#include "tests/authoring/path_actors.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;

class Paths : public EitherHosting {
 protected:
  Paths() {
    need(GetParam() == Hosting::loaded ? Need::fuse : Need::fuse_in_namespace);
    write_file(home / "file", "text\n");
    folder = node->open_directory(home.path());
  }

  std::string sh(const std::string& script) {
    return node->run<shell_in>("cloud", folder, script).get();
  }

  Scratch home;
  Directory folder;
};
TEST_WITH_EITHER_HOSTING(Paths);

TEST_P(Paths, LetAChildProcessWorkOnTheDevicesFolder) {
  EXPECT_EQ(sh("cat file; mkdir -p a/b; gzip <file >a/b/file.gz; mv a/b a/c; rm file; ls -R a"),
            "text\na:\nc\n\na/c:\nfile.gz\n");
  EXPECT_TRUE(prints(run({"zcat", home / "a/c/file.gz"}), "text\n"));
  EXPECT_FALSE(exists(home / "file"));
  write_file(home / "file", "again\n");
  EXPECT_EQ(sh("cat file"), "again\n");
  EXPECT_EQ(node->run<shell_in>("home", folder, "cat file").get(), "again\n");
}

TEST_P(Paths, BringOnlyTheBytesThatAreRead) {
  auto content = bench::Noise(1).take(20'000'000);
  write_file(home / "large.bin", content.replace(12'345'678, 6, "needle"));
  sh("true");
  const auto before = link.bytes();
  EXPECT_EQ(
      node->run<shell_on>("cloud", folder.open("large.bin"),
                          R"(basename "$0"; dd if="$0" bs=1 skip=12345678 count=6 status=none)")
          .get(),
      "large.bin\nneedle");
  EXPECT_LT(link.bytes() - before, 5'000'000U);
}

TEST_P(Paths, AgreeWithTheFile) {
  const auto user = on_cloud<PathUser>(folder, folder.open("file", O_RDWR));
  for (const auto* place : {"cloud", "home"}) {
    user.move_to(place);
    EXPECT_THAT(user.call<&PathUser::alternate>().get(),
                ElementsAre("one", "ono", "two", "twt", "one", "ono", "two", "twt"))
        << place;
  }
}

TEST_P(Paths, OpenNoMoreThanWasGranted) {
  write_file(home / "inner/own", "own\n");
  fs::create_symlink("own", home / "inner/near");
  fs::create_symlink("../file", home / "inner/up");
  fs::create_symlink("/etc/passwd", home / "inner/absolute");
  const auto printed =
      node->run<shell_in>("cloud", folder.subdirectory("inner", Access::read_only), R"(cat near
        for try in 'cat up' 'cat absolute' 'cat ../file' 'ls ..' 'touch new' 'rm own' 'tee own'
        do $try >/dev/null 2>&1 </dev/null && echo "$try worked"; done)");
  EXPECT_EQ(printed.get(), "own\n");
  EXPECT_EQ(node->run<shell_on>("cloud", folder.open("file"), R"(cd "${0%/*}"; ls
        for try in 'tee file' 'touch beside' 'rm file' 'mv file other'
        do $try >/dev/null 2>&1 </dev/null && echo "$try worked"; done)")
                .get(),
            "file\n");
  EXPECT_EQ(read_file(home / "file"), "text\n");
}

TEST_P(Paths, CarryLocksBetweenNodes) {
  const auto there = on_cloud<PathUser>(folder);
  const auto here = node->spawn<PathUser>(folder);
  ASSERT_TRUE(there.call<&PathUser::lock>("file").get());
  EXPECT_FALSE(here.call<&PathUser::lock>("file").get());
  there.call<&PathUser::release>().get();
  EXPECT_TRUE(eventually([&] { return here.call<&PathUser::lock>("file").get(); }));
  EXPECT_FALSE(there.call<&PathUser::lock>("file").get());
}

TEST_P(Paths, LetTheProcessesOfANodeShareAWalDatabase) {
  const auto user = on_cloud<PathUser>(folder);
  const auto sql = [&](const Ref<PathUser>& by, const std::string& statements) {
    return by.call<&PathUser::sql>("db", statements).get();
  };
  ASSERT_EQ(sql(user, "pragma journal_mode = wal; create table t(n); insert into t values (1)"),
            "wal\n");
  ASSERT_EQ(sql(user, "begin; select count(*) from t"), "1\n");
  const auto writers = user.call<&PathUser::shell>(R"sh(for writer in 1 2 3; do
      for n in 1 2 3 4 5; do sqlite3 -cmd '.timeout 60000' db "insert into t values ($n)"; done &
    done; wait)sh");
  EXPECT_EQ(writers.get(), "");
  EXPECT_EQ(sql(user, "select count(*) from t; commit; select count(*) from t"), "1\n16\n");

  // Another node's connection cannot share the memory, and must wait for this one to close.
  const auto elsewhere = node->spawn<PathUser>(folder);
  const auto counted = elsewhere.call<&PathUser::sql>("db", "select count(*) from t");
  EXPECT_FALSE(counted.wait_for(300ms)) << counted.get();
  user.stop();
  EXPECT_EQ(counted.get(), "16\n");
  elsewhere.stop();
  EXPECT_TRUE(prints(run({"sqlite3", home / "db", "pragma integrity_check; select sum(n) from t"}),
                     "ok\n46\n"));
}

TEST_P(Paths, KeepTheirWritesThroughARollback) {
  const auto user = node->spawn_with<PathUser>({.checkpoint_interval = 1h}, folder,
                                               folder.open("by-file", O_CREAT | O_WRONLY));
  user.move_to("cloud");
  user.call<&PathUser::append_three_ways>().get();
  ASSERT_TRUE(user.call<&PathUser::lock>("file").get());
  cloud.stop(SIGKILL);
  cloud.start();
  EXPECT_TRUE(eventually([&] { return user.call<&PathUser::lock>("file").get(); }));
  user.stop();
  EXPECT_EQ(read_file(home / "always"), "xx");
  EXPECT_EQ(read_file(home / "once"), "x");
  EXPECT_EQ(read_file(home / "by-file"), "x");
}

TEST_P(Paths, EndWithTheirActorAndLeaveNoMount) {
  const auto user = node->spawn<PathUser>(std::exchange(folder, {}));
  const auto path = user.call<&PathUser::path>().get();
  ASSERT_EQ(read_file(path / "file"), "text\n");
  user.move_to("cloud");
  EXPECT_TRUE(eventually([&] { return ::access((path / "file").c_str(), F_OK) != 0; }));
  ASSERT_TRUE(user.call<&PathUser::lock>("file").get());
  EXPECT_EQ(cloud.stop().status, 0);
  node.reset();
  EXPECT_TRUE(eventually([&] {
    const auto mounts = read_file("/proc/self/mounts");
    return mounts.find(path.parent_path()) == std::string::npos &&
           mounts.find(cloud.data()) == std::string::npos;
  }));
}

class PathInAWorker : public AppAndServer {
 protected:
  PathInAWorker() : AppAndServer(Hosting::worker) { need(Need::fuse_in_namespace); }
};

TEST_F(PathInAWorker, DoesNotHangACrash) {
  const Scratch home;
  const auto user = on_cloud<PathUser>(node->open_directory(home.path()));
  EXPECT_FAILS(user.call<&PathUser::crash_holding>("file").get(), crashed, "");
  EXPECT_EQ(user.call<&PathUser::shell>("echo new >file; cat file").get(), "new\n");
}

TEST(PathWithoutFuse, IsTheRealOneAtHomeAndAnErrorElsewhere) {
  need(Need::user_namespace);
  const Scratch scratch;
  write_file(scratch / "home/file", "text\n");
  const auto address = reserved_address();
  Process server({"unshare", "-Urm", "sh", "-c", R"(mount --bind /dev/null /dev/fuse; exec "$@")",
                  "sh", FERRY_PROGRAM, "serve", "--data", scratch / "data", "--listen", address,
                  "--load", FERRY_AUTHORING_ACTORS, "--share",
                  "docs=" + (scratch / "home").string()});
  server.first_line();
  Node node({.temporary = true});
  node.join(run({FERRY_PROGRAM, "invite", "--data", scratch / "data"}).out, "cloud");
  EXPECT_THAT(
      [&] { node.run<shell_in>("cloud", node.open_directory(scratch / "home"), "true").get(); },
      testing::ThrowsMessage<Error>(HasSubstr("cannot use FUSE")));
  EXPECT_EQ(node.run<shell_in>("cloud", node.open_volume("ferry://cloud/docs"), "pwd").get(),
            (scratch / "home").string() + '\n');
}

}  // namespace
}  // namespace ferry::test
