// This build opens the remote volumes that each release has stored. record.py made them.
#include "tests/released/stored.hpp"
#include "tests/support/servers/store_server.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using testing::HasSubstr;

/// Copies a tree with a node that has the fixture's settings, but no cache.
void copy_afresh(const Stored& stored, const std::string& from, const std::string& to) {
  fs::remove_all(stored / "fresh");
  write_file(stored / "fresh/ferry.toml", read_file(stored / "node/ferry.toml"));
  stored.must("fresh", "cp", {"-r", from + "/.", to});
}

/// Gives `server` the files that its kind had when the fixture was recorded.
void restore(const Stored& stored, const StoreServer& server) {
  // An object's version is the hash of its contents, so putting it again gives the same.
  if (server.is_s3()) return copy_afresh(stored, stored / "server/v", "v/");
  const auto* script = R"sh(owner=$(stat -c %u:%g "$1"); cp -a . "$1"; chown -R "$owner" "$1")sh";
  ASSERT_TRUE(prints(run(shell(stored / "server", script) + Words{server.files()}), ""));
}

Tree in_store(const Stored& stored, const std::string& volume) {
  const Scratch copy;
  copy_afresh(stored, volume, copy.path());
  return tree_at(copy.path());
}

class Unsent : public testing::TestWithParam<std::tuple<std::string, std::string>> {
 protected:
  void SetUp() override {
    const auto& [release, kind] = GetParam();
    const bool is_on_disk =
        kind == "mash-up" || kind == "compressed" || kind == "encrypted" || kind == "both";
    server.emplace(is_on_disk ? "disk" : kind);
    stored.emplace(release, "unsent-" + kind, Addresses{{"store", server->address()}});
    fs::create_directories(*stored / "scratch/server");
    fs::create_directory_symlink(server->files(), *stored / "scratch/server/data");
    restore(*stored, *server);
    long_size = kind == "compressed" || kind == "both" ? 300'000 : 66'000;
  }

  [[nodiscard]] std::string ferry(const std::string& command, const Words& rest) const {
    return stored->must("node", command, rest);
  }
  [[nodiscard]] std::string read(const std::string& path) const {
    std::ignore = ferry("cp", {"v/" + path, *stored / "read"});
    return read_file(*stored / "read");
  }

  std::optional<StoreServer> server;
  std::optional<Stored> stored;
  std::size_t long_size = 0;
};

TEST_P(Unsent, ChangesReachTheStoreAndTheCacheIsKept) {
  EXPECT_THAT(ferry("mode", {"v"}), HasSubstr("disconnected (set by hand)"));
  EXPECT_EQ(ferry("ls", {"v/pinned/p"}), "pinned   p\n");
  EXPECT_EQ(ferry("ls", {"v/keep"}), "cached   keep\n");
  EXPECT_EQ(ferry("ls", {"v/edit"}), "unsent   edit\n");
  EXPECT_EQ(ferry("ls", {"v/long"}), "remote   long\n");
  EXPECT_EQ(ferry("ls", {"-1", "v/renamed"}), ".hidden\na\nc\nsub\n");
  EXPECT_EQ(read("pinned/p"), "first pinned/p");
  EXPECT_EQ(read("keep"), "first keep");
  EXPECT_EQ(read("edit"), "edited");
  EXPECT_THAT(ferry("conflicts", {"v"}), HasSubstr("clash_conflict_01"));

  std::ignore = ferry("mode", {"v", "auto"});
  std::ignore = ferry("sync", {"v"});
  const Tree expected{{"append", "first append and more"},
                      {"clash", "theirs"},
                      {"clash_conflict_01", "ours"},
                      {"edit", "edited"},
                      {"edited-and-moved", "edited and moved"},
                      {"keep", "first keep"},
                      {"left", "first right"},
                      {"long", long_text(long_size)},
                      {"moved", "first move"},
                      {"new/blank", ""},
                      {"new/empty/", ""},
                      {"new/file", "created"},
                      {"odd é%41 #", "first odd é%41 #"},
                      {"pinned/p", "first pinned/p"},
                      {"renamed/.hidden", "first dir/.hidden"},
                      {"renamed/a", "first dir/a"},
                      {"renamed/c", "created in renamed"},
                      {"renamed/sub/b", "first dir/sub/b"},
                      {"right", "first left"},
                      {"rival", "theirs"},
                      {"rival_conflict_01", "ours"},
                      {"torn", "first torn"},
                      {"torn_conflict_01", "half"}};
  EXPECT_EQ(in_store(*stored, "v"), expected);
  EXPECT_EQ(nlohmann::json::parse(ferry("mode", {"v", "--json"}))["unsent_changes"], 0);
}

INSTANTIATE_TEST_SUITE_P(Released, Unsent,
                         testing::Combine(testing::ValuesIn(releases()),
                                          testing::Values("disk", "webdav", "ftp", "vsftpd", "imap",
                                                          "s3", "rclone", "mash-up", "compressed",
                                                          "encrypted", "both")),
                         [](const auto& each) {
                           return as_name(std::get<0>(each.param) + "_" + std::get<1>(each.param));
                         });

class OnApache : public testing::TestWithParam<std::string> {
 protected:
  StoreServer server{"webdav"};
};

TEST_P(OnApache, InterruptedRequestsTakeEffectOnce) {
  const Stored stored(GetParam(), "interrupted", {{"store", server.address()}});
  restore(stored, server);
  const std::map<std::string, Tree> outcomes{{"put", {{"file", "edited"}}},
                                             {"move", {{"moved", "first file"}}},
                                             {"delete", {}},
                                             {"mkcol", {{"file", "first file"}, {"made/", ""}}}};
  for (const auto& [method, expected] : outcomes) {
    for (const auto& volume : {method + "-done", method + "-lost"}) {
      stored.must("node", "sync", {volume});
      EXPECT_EQ(in_store(stored, volume), expected) << volume;
      EXPECT_EQ(stored.must("node", "conflicts", {volume}), "") << volume;
    }
  }
}

TEST_P(OnApache, ANodeSendsWhatWaitsForAVolumeThatHasOnlyAUrl) {
  Stored stored(GetParam(), "unnamed", {{"store", server.address()}});
  restore(stored, server);
  stored.start(Words{"env", "FERRY_USER=tester", "FERRY_PASSWORD=secret-pw"} +
               stored.ferry("node", "serve"));
  const auto sent = server.files() / "v/new";
  EXPECT_TRUE(eventually([&] { return exists(sent) && read_file(sent) == "created"; }));
  EXPECT_EQ(read_file(server.files() / "v/file"), "first file");
}

INSTANTIATE_TEST_SUITE_P(Released, OnApache, testing::ValuesIn(releases()),
                         [](const auto& each) { return as_name(each.param); });

}  // namespace
}  // namespace ferry::test
