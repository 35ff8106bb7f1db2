// This build opens the pairings, tasks, memory volumes, lockers and pools that each release has
// stored. record.py made them.
#include "tests/released/stored.hpp"
#include "tests/support/servers/etcd_server.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using Json = nlohmann::json;
using testing::HasSubstr;

class Nodes : public testing::TestWithParam<std::string> {
 protected:
  static void expect_ledgers_to_resume(const std::string& fixture, bool is_beside_server = false) {
    Stored stored(GetParam(), fixture);
    stored.start(stored.app("serve", "cloud"));
    for (const std::string name : {"local", "away", "remote", "memory"}) {
      // A server has the device's store, so files in its remote and memory volumes wait for its
      // end.
      std::optional<Process> server;
      if (is_beside_server && (name == "local" || name == "away")) {
        server.emplace(stored.ferry("phone", "serve"));
        server->first_line();
      }
      EXPECT_TRUE(prints(run(stored.app("resume", "phone", {name})),
                         "log one=aa two=bb three=cc four=dd \n"
                         "table 4-table-__\n"
                         "input ee\n"
                         "bulk 19366+one+two+three+four\n"
                         "diary one two three four\n"
                         "rings 1\n"
                         "distant timer set\n"
                         "folder made\n"))
          << name;
    }
    stored.must("phone", "sync", {"v"});
    Tree files{{"log", "one=aa two=bb three=cc four=dd "},
               {"made/", ""},
               {"table", "4-table-" + std::string(2, '\0')}};
    for (const auto* name : {"local", "away"}) EXPECT_EQ(tree_at(stored / name), files) << name;
    files["input"] = "aabbccddee";
    for (const auto* name : {"remote", "memory"}) EXPECT_EQ(tree_at(stored / name), files) << name;
  }
};

TEST_P(Nodes, KeepTheirIdentitiesPairingsAndInvites) {
  Stored stored(GetParam(), "pairings");
  for (const auto* node : {"cloud", "phone"})
    EXPECT_EQ(Json::parse(stored.must(node, "status", {"--json"}))["id"], stored.note(node));
  stored.start(stored.ferry("cloud", "serve"));
  stored.must("phone", "cp", {"ferry://cloud/docs/file", stored / "copy"});
  EXPECT_EQ(read_file(stored / "copy"), "shared");
  EXPECT_THAT(stored.must("cloud", "peers"), HasSubstr("phone"));

  const auto join = [&](const std::string& token) {
    return run(stored.ferry(
        "new", "join", {stored.note(token), "--as", "c", "--address", stored.address("cloud")}));
  };
  EXPECT_EQ(join("used token").status, 1);
  const auto joined = join("open token");
  EXPECT_EQ(joined.status, 0) << joined.err;
}

TEST_P(Nodes, KeepWhatPlacementHasLearnt) {
  const Stored stored(GetParam(), "pairings");
  EXPECT_TRUE(prints(run(stored.app("place", "phone")), "measured\n"));
  EXPECT_TRUE(prints(run(stored.app("place", "new")), "guessed\n"));
}

TEST_P(Nodes, ResumeTasksThatWereSavedAtACleanStop) { expect_ledgers_to_resume("tasks-stopped"); }

TEST_P(Nodes, UndoAndReplayTasksThatWereKilled) { expect_ledgers_to_resume("tasks-killed"); }

TEST_P(Nodes, GiveTasksToTheirAppWhileAServerHoldsTheStore) {
  expect_ledgers_to_resume("tasks-killed", true);
}

TEST_P(Nodes, FinishTheCheckpointsOfMemoryVolumes) {
  const Stored stored(GetParam(), "memory");
  const Tree expected{{"edit", "edited"},           {"left", "first right"},
                      {"link", "-> edit"},          {"new/file", "created"},
                      {"renamed/a", "first dir/a"}, {"right", "first left"}};
  for (const auto* half : {"first", "second"}) ASSERT_NE(tree_at(stored / half), expected);
  for (const auto* half : {"first", "second"}) {
    stored.must("node", "sync", {"memory://" + (stored / half).string()});
    EXPECT_EQ(tree_at(stored / half), expected) << half;
    EXPECT_EQ(fs::status(stored / half / "new/file").permissions(), fs::perms(0600));
  }
}

TEST_P(Nodes, KeepALockersFilesVersionsAndBackups) {
  Stored stored(GetParam(), "locker");
  // nas1 wrote the files. Without it, they must be decoded from the others' chunks.
  for (const auto* node : {"hub", "nas2", "nas3", "phone"})
    stored.start(stored.ferry(node, "serve"));
  stored.must("phone", "mode", {"locker://", "auto"});
  ASSERT_TRUE(eventually([&] {
    const auto devices = Json::parse(stored.must("phone", "locker status", {"--json"}))["devices"];
    return std::ranges::count_if(devices, [](const Json& each) {
             return each["state"] == "online" && each["name"] != "nas1";
           }) == 3;
  }));
  stored.must("phone", "cp", {"-r", "locker://", stored / "first"});
  Tree expected{{"photos/long", long_text(5000)}, {"replaced", "second"}, {"unsent", "unsent"}};
  EXPECT_EQ(tree_at(stored / "first"), expected);

  stored.start(stored.ferry("nas1", "serve"));
  for (const auto* path : {"replaced", "removed"}) stored.must("phone", "locker restore", {path});
  stored.must("phone", "sync", {"locker://"});
  expected["replaced"] = "first";
  expected["removed"] = "removed";
  EXPECT_TRUE(eventually([&] {
    fs::remove_all(stored / "second");
    stored.must("nas2", "cp", {"-r", "locker://", stored / "second"});
    return tree_at(stored / "second") == expected;
  }));
  for (const auto* node : {"nas1", "nas2", "nas3"})
    EXPECT_EQ(Json::parse(stored.must(node, "locker check", {"--json"}))["damaged"], 0);
}

/// Puts the keys back at their old revisions, which are the terms of titles. Those under a lease
/// ended with their members.
void restore(const Stored& stored, const EtcdServer& etcd) {
  std::map<int, Json> by_revision;
  for (const auto& each : stored.note("etcd")) {
    if (!each.contains("lease")) by_revision[each["mod_revision"]] = each;
  }
  const auto decoded = [](const std::string& base64) {
    return run({"sh", "-c", R"(printf %s "$0" | base64 -d)", base64}).out;
  };
  for (int revision = 2; revision <= by_revision.rbegin()->first; ++revision) {
    const auto found = by_revision.find(revision);
    const bool is_key = found != by_revision.end();
    write_file(stored / "value", is_key ? stored.relocated(decoded(found->second["value"])) : "-");
    ASSERT_TRUE(prints(run({"sh", "-c", R"(etcdctl --endpoints "$0" put "$1" <"$2")", etcd.url(),
                            is_key ? decoded(found->second["key"]) : "filler", stored / "value"}),
                       "OK\n"));
  }
}

/// A pool drops a checkpoint that is older than its `absence`. The time is the second field.
void make_checkpoints_recent(const Stored& stored) {
  for (const auto& [path, bytes] : tree_at(stored / "vault")) {
    const auto object = msgpack::unpack(bytes.data(), bytes.size());
    object->via.array.ptr[1].via.u64 = static_cast<std::uint64_t>(std::time(nullptr));
    std::ofstream file(stored / "vault" / path, std::ios::binary);
    msgpack::pack(file, *object);
  }
}

TEST_P(Nodes, TakeOverAPoolsTaskAndKnowItsDevices) {
  const EtcdServer etcd;
  Stored stored(GetParam(), "pool", {{"etcd", etcd.address()}});
  restore(stored, etcd);
  make_checkpoints_recent(stored);
  // Its owner stays dead. A member with a new data directory has only etcd and the store to go by.
  fs::remove_all(stored / "m0");
  auto settings = read_file(stored / "m1/ferry.toml");
  const auto& taken = stored.address("m1");
  write_file(stored / "new/ferry.toml",
             settings.replace(settings.find(taken), taken.size(), reserved_address())
                 .replace(settings.find("m1"), 2, "m2"));
  stored.start(stored.app("serve", "new"));
  EXPECT_TRUE(eventually(
      [&] { return stored.must("new", "ps").find("released.diary") != std::string::npos; }));
  EXPECT_THAT(stored.must("new", "peers"), HasSubstr("phone"));
  EXPECT_THAT(stored.must("new", "peers"), testing::Not(HasSubstr("revoked")));

  // The stamp was made while the device was offline, so only the pool's checkpoint has it.
  stored.start(stored.app("serve", "m1"));
  EXPECT_TRUE(prints(run(stored.app("read", "phone")), " left stamped-then\n"));
}

INSTANTIATE_TEST_SUITE_P(Released, Nodes, testing::ValuesIn(releases()),
                         [](const auto& each) { return as_name(each.param); });

}  // namespace
}  // namespace ferry::test
