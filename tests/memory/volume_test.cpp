// Memory volumes through the API and the real programs.
#include "actors/recovery/archive.hpp"
#include "tests/remote/client.hpp"
#include "tests/simulation/seeds.hpp"
#include "tests/support/actors.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;
using testing::HasSubstr;

constexpr std::size_t mib = 1U << 20U;

class MemoryVolume : public testing::Test {
 protected:
  void configure(const std::string& limits) const {
    client.configure("volumes.v = '" + url + "'\n[memory]\n" + limits);
  }
  [[nodiscard]] Words under_run(const Words& program) const {
    return client.command({"run", "--map", top + "=v", "--"}) + program;
  }
  [[nodiscard]] std::string sql(const std::string& text) const {
    return run({"sqlite3", disk / "db", text}).out;
  }
  /// Two runs and a mount each add 1 to a number `times`. Returns the number on the disk.
  [[nodiscard]] std::string count_in_three_programs(int times) const {
    need(Need::fuse);
    std::ignore = sql("CREATE TABLE t(n); INSERT INTO t VALUES (0)");
    std::string script = ".timeout 60000\n";
    for (int each = 0; each < times; ++each) script += "UPDATE t SET n = n + 1;\n";
    write_file(client.here / "script", script);
    const Scratch point;
    Process mount(client.command({"mount", "v", point.path()}));
    mount.first_line();
    const auto writer = [&](const fs::path& at) {
      return Words{"sqlite3", "-bail", at / "db", ".read " + (client.here / "script").string()};
    };
    std::array writers{Process(under_run(writer(top))), Process(under_run(writer(top))),
                       Process(writer(point.path()))};
    for (auto& each : writers) EXPECT_TRUE(prints(each.wait(), ""));
    mount.signal(SIGTERM);
    mount.wait();
    return sql("SELECT n FROM t");
  }

  Scratch disk;
  std::string top = disk.path();
  std::string url = "memory://" + top;
  Client client{"volumes.v = '" + url + "'\nmemory.stale_time = '1h'"};
};

TEST_F(MemoryVolume, FsyncWritesNothingAndSyncAndACleanExitWriteAll) {
  write_file(disk / "old", "old");
  auto file = client.volume().open("new", O_WRONLY | O_CREAT);
  file.write("one");
  file.sync();
  client.volume().rename("old", "renamed");
  EXPECT_EQ(client.files(), (Files{{"new", "one"}, {"renamed", "old"}}));
  EXPECT_THAT(names_in(top), testing::ElementsAre("old"));
  EXPECT_THAT(client.must({"status"}), HasSubstr("not yet durable"));

  client.must({"sync", url});
  EXPECT_THAT(names_in(top), testing::ElementsAre("new", "renamed"));
  EXPECT_THAT(client.must({"status"}), HasSubstr("all is durable"));
  file.write("two");
  client.node().release_memory();
  EXPECT_EQ(read_file(disk / "new"), "onetwo");
  file.write("six");
  file.close();
  client.stop();
  EXPECT_EQ(read_file(disk / "new"), "onetwosix");
}

TEST_F(MemoryVolume, EachLimitBringsACheckpointThoughTheUserIsBusy) {
  struct Busy final : IdlePredictor {
    void user_acted(Time /*now*/) override { ++acts; }
    Forecast forecast(Time /*now*/) override { return {0ms, 1h}; }
    int acts = 0;
  };
  const auto predictor = std::make_shared<Busy>();
  for (const auto& limits : {MemoryOptions{2 * mib, 1h}, {0, 1h, 2 * mib}, {0, 50ms}}) {
    const Scratch own;
    auto options = limits;
    options.predictor = predictor;
    Node node({.temporary = true, .memory = options});
    node.user_acted();
    const auto volume = node.open_volume("memory://" + own.path().string());
    auto file = volume.open("file", O_WRONLY | O_CREAT);
    for (int piece = 1; piece <= 40; ++piece) {
      file.write(noise(mib / 4));
      if (limits.stale_bytes == 0 || piece <= 8) continue;
      ASSERT_GE(file_size(own / "file"), (piece - 8) * mib / 4);
    }
    EXPECT_TRUE(
        eventually([&] { return exists(own / "file") && file_size(own / "file") >= 8 * mib; }));
  }
  EXPECT_EQ(predictor->acts, 3);
}

TEST_F(MemoryVolume, AnAppsOwnPoliciesSayWhatIsSavedWhen) {
  struct EachWrite final : ClosingPolicy {
    bool should_close(std::uint64_t /*written*/, std::uint64_t /*overwritten*/) override {
      return true;
    }
  };
  /// It is idle for one checkpoint after each operation.
  struct Once final : IdlePredictor {
    void user_acted(Time /*now*/) override { is_idle = true; }
    Forecast forecast(Time /*now*/) override { return {std::exchange(is_idle, false) ? 1s : 0s}; }
    bool is_idle = false;
  };
  struct TwoAtATime final : CheckpointScheduler {
    Choice choose(std::span<const App> /*apps*/, std::uint64_t /*room*/) override { return {0, 2}; }
  };
  Node node({.temporary = true,
             .memory = {0, 1h, 0, [] { return std::make_unique<EachWrite>(); },
                        std::make_shared<Once>(), std::make_shared<TwoAtATime>()}});
  auto file = node.open_volume(url).open("file", O_WRONLY | O_CREAT);
  for (const auto* message : {"a", "b", "c", "d", "e"}) file.write(message);
  for (const auto* saved : {"ab", "abcd"}) {
    node.user_acted();
    EXPECT_TRUE(
        eventually([&] { return exists(disk / "file") && read_file(disk / "file") == saved; }));
  }
}

TEST_F(MemoryVolume, WhatCannotBeOneIsRefusedWithTheCause) {
  fs::create_directories(disk / "inner");
  fs::create_symlink("/etc", disk / "out");
  const auto& volume = client.volume();
  EXPECT_FAILS(volume.open("out/passwd"), denied, "outside the directory");
  EXPECT_FAILS(volume.subdirectory("inner").list(".."), denied, "outside the directory");
  EXPECT_TRUE(ends_with(Client("").ferry({"ls", url}), 1, "another node has it"));
  EXPECT_TRUE(ends_with(client.ferry({"ls", "memory://" + disk.path().parent_path().string()}), 1,
                        "inside it is in use"));
  EXPECT_TRUE(ends_with(client.ferry({"ls", "memory:///no/such/directory"}), 1, "No such file"));
  EXPECT_TRUE(ends_with(client.ferry({"ls", "memory://relative"}), 1, "no absolute path"));
  EXPECT_TRUE(
      ends_with(Client("memory.stale_size = 5").ferry({"ls", url}), 1, "from 2MiB to 1GiB"));
}

TEST_F(MemoryVolume, AFullDiskIsReportedAndTheCheckpointIsFinishedLater) {
  need(Need::user_namespace);
  const auto script = fmt::format(R"(
    mount -t tmpfs -o size=2m none {0} && mkdir {0}/v && head -c 1500000 /dev/zero > {0}/ballast
    head -c 1000000 /dev/urandom > photo
    ferry() {{ {1} "$1" --data {2} "${{@:2}}"; }}
    ferry cp photo memory://{0}/v 2>&1 | grep -c '^ferry: cannot write.*No space left' || true
    rm {0}/ballast && ferry sync memory://{0}/v && cmp photo {0}/v/photo)",
                                  top, FERRY_PROGRAM, client.data.path().string());
  EXPECT_TRUE(prints(run(Words{"unshare", "-rm"} + shell(client.here.path(), script)), "1\n"));
}

TEST_F(MemoryVolume, AFastPathAnswersAsADiskDoes) {
  for_each_seed(4, [&](Dice& dice) {
    const Scratch plain;
    const auto seed = std::to_string(dice.any());
    for (const auto& each : {plain.path(), disk / seed}) write_file(each / "d/a", noise(20'000));
    const auto expected = run({FERRY_TEST_FAST_PATH_OPERATIONS, seed, "12000", plain.path()});
    const auto got = run(under_run({FERRY_TEST_FAST_PATH_OPERATIONS, seed, "12000", disk / seed}));
    ASSERT_EQ(got.status, 0) << got.err;
    const auto same = std::ranges::mismatch(got.out, expected.out).in1;
    EXPECT_TRUE(got.out == expected.out)
        << "at call " << std::count(got.out.begin(), same, '\n') << " of " << seed;
    EXPECT_GT(std::stoi(got.err), 10);
    EXPECT_TRUE(prints(run({"diff", "-r", plain.path(), disk / seed}), ""));
  });
}

TEST_F(MemoryVolume, RealProgramsWorkUnderRunAndOnAMount) {
  const std::string script = R"(
    git init -q repo && cd repo && git config user.name t && git config user.email t@localhost
    seq 20000 > numbers && ln -s numbers link && git add . && git commit -qm one && sed -i s/1/one/ numbers
    git commit -qam two && git gc -q && cd .. && mv repo moved && tar cf - moved | gzip > all.tgz
    python3 -c 'for i in range(300): open(f"f{i % 7}", "a").write("x")' && cat f? | wc -c)";
  const std::string check =
      "gzip -t all.tgz; cd moved; git fsck; git status -s; git log --format=%s";
  for (const auto* name : {"run", "mount"}) fs::create_directory(disk / name);
  EXPECT_TRUE(prints(run(under_run(shell(disk / "run", script))), "300\n"));
  EXPECT_TRUE(prints(run(shell(disk / "run", check)), "two\none\n"));
  if (!can(Need::fuse, "on a mount")) return;
  const Scratch point;
  Process mount(client.command({"mount", "v/mount", point.path()}));
  mount.first_line();
  EXPECT_TRUE(prints(run(shell(point.path(), script)), "300\n"));
  mount.signal(SIGTERM);
  EXPECT_TRUE(ends_with(mount.wait(), 0));
  EXPECT_TRUE(prints(run(shell(disk / "mount", check)), "two\none\n"));
}

TEST_F(MemoryVolume, ProgramsThatShareItSeeEachOthersWritesAndLocks) {
  EXPECT_EQ(count_in_three_programs(300), "900\n");
}

TEST_F(MemoryVolume, ProgramsThatBorrowItFromAnAppDoSoTooAndLeaveItDurable) {
  client.volume();
  EXPECT_EQ(count_in_three_programs(20), "60\n");
}

TEST_F(MemoryVolume, ATaskOnAnotherNodeSharesAFileWithAProgramAndResumesWithIt) {
  const Served cloud({"--load", FERRY_TEST_ACTORS});
  client.node().join(cloud.invite(), "cloud");
  {
    const auto clerk = client.node().spawn_with<Clerk>(
        {.name = "clerk", .has_relaxed_durability = true},
        client.volume().open("log", O_RDWR | O_CREAT | O_APPEND), client.volume());
    clerk.move_to("cloud");
    clerk.call<&Clerk::write>("task\n").get();
    EXPECT_TRUE(prints(run(under_run(shell(top, "cat log; echo program >> log"))), "task\n"));
    EXPECT_EQ(clerk.call<&Clerk::read_at>(5, 99).get(), "program\n");
  }
  client.stop();
  const auto clerk = client.node().find<Clerk>("clerk");
  clerk.call<&Clerk::write>("again\n").get();
  EXPECT_TRUE(clerk.call<&Clerk::exists>("log").get());
  EXPECT_EQ(client.read("log"), "task\nprogram\nagain\n");
}

TEST_F(MemoryVolume, SqliteSurvivesKillsWithAPrefixOfItsRowsWithinTheLimit) {
  configure("stale_size = '2MiB'");
  std::ignore = sql("CREATE TABLE t(id INTEGER PRIMARY KEY, note)");
  std::string script;
  for (int each = 0; each < 50'000; ++each)
    script += "INSERT INTO t(note) VALUES (randomblob(300)); SELECT max(id) FROM t;\n";
  write_file(client.here / "script", script);
  for_each_seed(6, [&](Dice& dice) {
    Process node(client.command({"serve"}));
    node.first_line();
    Process program(under_run({"stdbuf", "-oL", "sqlite3", "-bail", disk / "db", ".read script"}));
    ASSERT_TRUE(eventually([&, enough = 3000 + dice.below(9000)] {
      return program.out().size() > enough;
    })) << program.err();
    const bool kills_node = dice.percent(75);
    (kills_node ? node : program).signal(SIGKILL);
    const auto out = program.wait().out;
    const auto committed = std::stol(out.substr(out.rfind('\n', out.size() - 2) + 1));
    if (kills_node) node.wait();
    client.must({"sync", "v"});
    EXPECT_EQ(sql("PRAGMA integrity_check; SELECT count(*) = max(id) FROM t"), "ok\n1\n");
    // Each transaction writes at least four pages, and the fast path holds half a MiB.
    EXPECT_GE(std::stol(sql("SELECT count(*) FROM t")), committed - (kills_node ? 160 : 0));
  });
}

TEST(RelaxedDurability, SparesTheSyncOfACheckpointButNeverOfOwnership) {
  using namespace detail;
  struct Recorder final : Store, TaskFiles {
    std::map<std::string, std::string> entries;
    std::vector<Survives> commits;

    [[nodiscard]] Result<std::optional<std::string>> get(const std::string& key) const override {
      return entries.contains(key) ? std::optional(entries.at(key)) : std::nullopt;
    }
    [[nodiscard]] Result<std::vector<Entry>> scan(const std::string&) const override { return {}; }
    [[nodiscard]] Result<std::vector<std::string>> keys(const std::string&) const override {
      return {};
    }
    Result<> write(const std::vector<Store::Change>& changes, Survives survives) override {
      for (const auto& change : changes) entries[change.key] = change.value.value_or("");
      return commits.push_back(survives), Result<>();
    }
    std::string describe(const RemoteRef&) override { return {}; }
    Result<RemoteRef> revive(const Address&, const std::string&) override { return {}; }
    Result<> recall_writes(const Address&) override { return {}; }
    Result<Store::Change> prepare(const Address&, const std::vector<RemoteRef>&) override {
      return {};
    }
    void committed(const Address&, bool) override {}
    Result<> roll_back(const Address&, Epoch) override { return {}; }
  } recorder;
  Archive archive(recorder, recorder);
  TaskHeader head{.settings = {.is_relaxed = {true}}};
  const auto save = [&] {
    value_or_throw(archive.save(head, Checkpoint{std::make_shared<Image>()}));
  };
  save(), save();
  head.epoch = static_cast<Epoch>(5);
  save(), save();
  head.settings.is_relaxed = {};
  save();
  using enum Store::Survives;
  EXPECT_THAT(recorder.commits, testing::ElementsAre(power_cut, kill, power_cut, kill, power_cut));
}

}  // namespace
}  // namespace ferry::test
