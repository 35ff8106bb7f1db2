// Remote volumes under mount, run, and tasks on other nodes.
#include "tests/remote/client.hpp"
#include "tests/support/actors.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;

constexpr std::size_t mib = 1U << 20U;

const std::string real_programs = R"(
  git init -q repo && cd repo && git config user.name t && git config user.email t@localhost
  seq 20000 > numbers && git add . && git commit -qm one && sed -i s/1/one/ numbers
  git commit -qam two && git fsck && cd .. && mv repo moved
  sqlite3 db 'create table t(x); insert into t values (1), (2); select sum(x) from t'
  echo 'echo ran' > script && chmod +x script && bash script && flock -n db true
  echo more >> old && cat old && rm gone && mkdir -p a/b && rmdir a/b)";

class FrontEnds : public testing::Test {
 protected:
  FrontEnds() {
    store.put("old", "old\n");
    store.put("gone", "");
  }

  void check_real_programs(const Finished& finished) const {
    EXPECT_TRUE(prints(finished, "3\nran\nold\nmore\n"));
    auto names = names_in(server.files());
    names.erase(".DAV");  // Apache's own.
    EXPECT_THAT(names, testing::ElementsAre("a", "db", "moved", "old", "script"));
    EXPECT_TRUE(prints(run(shell(server.files(), R"(
      git -c safe.directory="$PWD/moved" --git-dir moved/.git log --format=%s
      sqlite3 db 'pragma integrity_check')")),
                       "two\none\nok\n"));
    EXPECT_EQ(client.must({"conflicts", "v"}), "");
  }

  Process& mount() {
    need(Need::fuse);
    mounted.emplace(client.command({"mount", "v", point.path()})).first_line();
    return *mounted;
  }
  Finished unmount() {
    mounted->signal(SIGTERM);
    return mounted->wait();
  }
  void TearDown() override {
    // A mount that has died stays on its directory.
    if (mounted && unmount().status != 0) run({"fusermount3", "-uzq", point.path()});
  }

  StoreServer server{"webdav"};
  std::string config = server.table("v", "");
  Bare store{config};
  Client client{config};
  Scratch point;
  std::optional<Process> mounted;
};

TEST_F(FrontEnds, RealProgramsWorkOnAMount) {
  mount();
  const auto finished = run(shell(point.path(), real_programs));
  EXPECT_TRUE(ends_with(unmount(), 0));
  check_real_programs(finished);
}

TEST_F(FrontEnds, RealProgramsWorkUnderRun) {
  check_real_programs(run(client.command({"run", "--map", point.path().string() + "=v", "--"}) +
                          shell(point.path(), real_programs)));
}

TEST_F(FrontEnds, AMountSeesChangesFromTheStoreAndFromCommands) {
  client.configure(config + always_asks);
  mount();
  for (std::size_t round = 0; round < 12; ++round) {
    const auto bytes = noise(5000 * (1 + round / 2 % 3), round);
    write_file(client.here / "old", bytes);
    round % 3 == 0 ? void(client.must({"cp", "old", "v"})) : void(store.put("old", bytes));
    EXPECT_TRUE(read_file(point / "old") == bytes) << round;
  }
}

TEST_F(FrontEnds, ReadingExifThroughAMountLeavesThePhotoInTheStore) {
  const auto photo = read_file("/usr/share/backgrounds/mate/nature/Blinds.jpg");
  store.put("photo.jpg", photo);
  mount();
  EXPECT_TRUE(prints(run({"exiftool", "-s3", "-ImageSize", point / "photo.jpg"}), "1920x1200\n"));
  EXPECT_EQ(client.state("photo.jpg"), "partial");
}

TEST_F(FrontEnds, AKillLosesNoClosedFileAndAHalfRewrittenOneReplacesNothing) {
  client.must({"mode", "v", "weak"});
  Process node(client.command({"serve"}));
  node.first_line();
  mount();
  EXPECT_TRUE(prints(run(shell(point.path(), "mkdir d; echo new > d/new; rm gone")), ""));
  std::ofstream half(point / "old");
  half << "ha" << std::flush;
  node.signal(SIGKILL);
  node.wait();
  half.close();
  mounted->wait();
  EXPECT_TRUE(ends_with(client.ferry({"sync", "v"}), 0, "old_conflict_01"));
  EXPECT_EQ(store.files(),
            (Files{{"d/new", "new\n"}, {"old", "old\n"}, {"old_conflict_01", "ha"}}));
}

/// A phone with the volume, and a cloud node with `cloud_config`.
class Offloaded {
 public:
  Offloaded(const std::string& config, const std::string& cloud_config)
      : cloud({"--load", FERRY_TEST_ACTORS}, cloud_config), phone(config) {
    phone.node().join(cloud.invite(), "cloud", link.address());
  }

  Ref<Clerk> clerk_in_cloud() {
    auto clerk = phone.node().spawn<Clerk>(File(), phone.volume());
    clerk.move_to("cloud");
    return clerk;
  }

  /// Whether the file stayed off the phone's link.
  bool reads_directly(const std::string& path, const std::string& bytes) {
    const auto before = link.bytes();
    const auto clerk = clerk_in_cloud();
    clerk.call<&Clerk::open>(path, O_RDONLY).get();
    EXPECT_EQ(clerk.call<&Clerk::hash_rest>().get(), std::hash<std::string>()(bytes));
    return link.bytes() - before < bytes.size() / 10;
  }

  Served cloud;
  bench::Shaper link{cloud.address()};
  Client phone;
};

TEST_F(FrontEnds, AnOffloadedTaskReadsFromTheStoreIfItsNodeMay) {
  const auto bytes = noise(2 * mib);
  store.put("d/photo", bytes);
  EXPECT_FALSE(Offloaded(config, "").reads_directly("d/photo", bytes));
  EXPECT_FALSE(Offloaded(config, config).reads_directly("d/photo", bytes));
  EXPECT_FALSE(Offloaded(config, server.table("w", "other") + "for_peers = true")
                   .reads_directly("d/photo", bytes));
  Offloaded allowed(config, server.table("w", "d") + "for_peers = true");
  EXPECT_TRUE(allowed.reads_directly("d/photo", bytes));
  EXPECT_EQ(allowed.phone.state("d/photo"), "remote");
  allowed.phone.must({"mode", "v", "weak"});
  allowed.phone.write("d/photo", noise(2 * mib, 2));
  EXPECT_FALSE(allowed.reads_directly("d/photo", noise(2 * mib, 2)));
}

TEST(DirectReads, TheSameS3SecretIsLeaveEnough) {
  const StoreServer server("s3_heeds");
  const auto config = server.table("v", "");
  const auto bytes = noise(2 * mib);
  Bare(config).put("photo", bytes);
  EXPECT_TRUE(Offloaded(config, config).reads_directly("photo", bytes));
  auto other = config;
  other.replace(other.find("secret-pw"), 6, "second");
  EXPECT_FALSE(Offloaded(other, config).reads_directly("photo", bytes));
}

TEST_F(FrontEnds, AnOffloadedTasksWritesReachTheStore) {
  Offloaded nodes(config, "");
  const auto clerk = nodes.clerk_in_cloud();
  clerk.call<&Clerk::open>("old", O_RDWR | O_APPEND).get();
  clerk.call<&Clerk::write>("from afar\n").get();
  clerk.call<&Clerk::rename>("gone", "renamed", false).get();
  EXPECT_EQ(nodes.phone.volume().stat("old").size, 14);
  clerk.call<&Clerk::write>("again\n").get();
  nodes.phone.volume().sync_tree();
  EXPECT_EQ(store.files(), (Files{{"old", "old\nfrom afar\nagain\n"}, {"renamed", ""}}));
}

TEST_F(FrontEnds, ATaskFindsItsRemoteFileAndDirectoryAfterARestart) {
  const auto bytes = noise(4 * mib);
  store.put("file", bytes);
  {
    const auto clerk = client.node().spawn_with<Clerk>(
        SpawnOptions{.name = "clerk"}, client.volume().open("file", O_RDWR), client.volume());
    clerk.call<&Clerk::read>(100).get();
  }
  client.stop();
  const auto clerk = client.node().find<Clerk>("clerk");
  EXPECT_EQ(clerk.call<&Clerk::read_at>(3 * mib, 50).get(), bytes.substr(3 * mib, 50));
  clerk.call<&Clerk::write>("mark").get();
  EXPECT_TRUE(clerk.call<&Clerk::exists>("old").get());
  client.volume().sync_tree();
  EXPECT_TRUE(store.get("file") == bytes.substr(0, 100) + "mark" + bytes.substr(104));
}

}  // namespace
}  // namespace ferry::test
