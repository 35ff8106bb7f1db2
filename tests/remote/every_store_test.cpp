// One suite for every plug-in, each against its real server.
#include "persistence/base/parallel.hpp"
#include "persistence/filters/layers.hpp"
#include "tests/remote/matrix.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;

class EveryStore : public testing::TestWithParam<std::string> {
 protected:
  static StoreServer& server_for(const std::string& kind) {
    static std::optional<StoreServer> running;
    if (!running || running->kind != kind) running.emplace(kind);
    return *running;
  }

  static std::string name_of_test() {
    const std::string name = testing::UnitTest::GetInstance()->current_test_info()->name();
    return name.substr(0, name.find('/'));
  }

  StoreServer& server = server_for(GetParam());
  std::string top = name_of_test();
  std::string config = server.table("v", top);
  Bare store{config};
};

TEST_P(EveryStore, PutsGetsRangesListsRenamesAndRemoves) {
  const auto bytes = noise(300'001);
  const auto version = store.put("a/b/file", bytes, "");
  store.put("a/empty", "");
  store->put("a/dir/", {}, {});
  EXPECT_EQ(store->stat("a/b/file")->version, version);
  EXPECT_EQ(store->stat("a/b/file")->size, bytes.size());
  EXPECT_TRUE(store->stat("a/dir")->is_directory);
  EXPECT_FALSE(store->stat("a/b/fil"));
  EXPECT_FALSE(store->stat("a/b/file/below"));
  for (const auto& [offset, length] :
       {std::pair{0UL, 1UL}, {56, 59}, {299'990, 100}, {70'000, ObjectStore::to_end}}) {
    EXPECT_TRUE(store.get("a/b/file", offset, length) == bytes.substr(offset, length)) << offset;
  }
  EXPECT_EQ(errno_from([&] { store->remove("a/b/", {}); }), ENOTEMPTY);
  store->rename("a/b/file", "c/moved", version, "");
  store->remove("a/b/", {});
  EXPECT_TRUE(store.files() == (Files{{"a/dir/", ""}, {"a/empty", ""}, {"c/moved", bytes}}));
}

TEST_P(EveryStore, ChangesNothingButTheExpectedVersion) {
  const auto first = store.put("file", "one", "");
  const auto second = store.put("file", "second", first);
  store.put("other", "other");
  EXPECT_EQ(errno_from([&] { store.put("file", "x", ""); }), ESTALE);
  EXPECT_EQ(errno_from([&] { store.put("file", noise(200'000), first); }), ESTALE);
  EXPECT_EQ(errno_from([&] { store.put("missing", "x", first); }), ESTALE);
  EXPECT_EQ(errno_from([&] { store->remove("file", first); }), ESTALE);
  EXPECT_EQ(errno_from([&] { store->rename("file", "new", first, ""); }), ESTALE);
  EXPECT_EQ(errno_from([&] { store->rename("file", "other", second, ""); }), ESTALE);
  EXPECT_EQ(errno_from([&] { detail::get_bytes(*store.store, "file", first, 0, 3); }), ESTALE);
  EXPECT_EQ(store.files(), (Files{{"file", "second"}, {"other", "other"}}));
}

TEST_P(EveryStore, OfWritersWhoRaceExactlyOneWins) {
  const auto base = store.put("file", "0");
  std::atomic<int> winners = 0;
  std::string winner;
  detail::in_parallel(3, 3, [&](std::size_t each) {
    const Bare own(config, fmt::format("c{}", each));
    const auto bytes = noise(100'000 + each, each);
    int failure = EBUSY;
    while (failure == EBUSY) failure = errno_from([&] { own.put("file", bytes, base); });
    EXPECT_THAT(failure, testing::AnyOf(0, ESTALE));
    if (failure == 0 && ++winners == 1) winner = bytes;
  });
  EXPECT_EQ(winners, 1);
  EXPECT_TRUE(store.get("file") == winner);
}

TEST_P(EveryStore, KeepsAwkwardNamesDistinctAndUnchanged) {
  Files files;
  for (const auto* name :
       {"a;b", "a#b", "a+b", "a b", "a%25b", "a%b", "caf\xc3\xa9", "cafe\xcc\x81", "?&=(x)'\"<>",
        " lead", "-dash", ".hidden", "d+i r;/f;type=a"}) {
    files[name] = std::string("in ") + name;
  }
  Client client(config);
  for (const auto& [path, bytes] : files) write_file(client.here / "tree" / path, bytes);
  client.must({"cp", "-r", "tree/.", "v"});
  // nginx lists no name that starts with a dot, so another client has to ask for it by name.
  Client other(config);
  EXPECT_EQ(other.read(".hidden"), files.at(".hidden"));
  EXPECT_EQ(other.files(), files);
  if (!server.has_plain_files()) return;
  for (const auto& [path, bytes] : files) EXPECT_EQ(read_file(server.files() / top / path), bytes);
  EXPECT_THAT(names_in(server.files() / top),
              testing::Not(testing::Contains(testing::StartsWith(".ferry"))));
}

TEST_P(EveryStore, SavesWithinASecondAreNoConflict) {
  Client client(config);
  for (const auto* bytes : {"one", "two", "six"}) {
    client.write("note.txt", bytes);
    client.volume().sync_tree();
  }
  EXPECT_EQ(store.files(), (Files{{"note.txt", "six"}}));
  EXPECT_EQ(client.must({"conflicts", "v"}), "");
}

TEST_P(EveryStore, TwoClientsThatSaveOneFileKeepBothVersions) {
  store.put("note.txt", "base");
  Client first(config);
  Client second(config + always_asks);
  ASSERT_EQ(first.read("note.txt"), second.read("note.txt"));
  first.write("note.txt", "1111");
  first.volume().sync_tree();
  second.write("note.txt", "2222");
  second.volume().sync_tree();
  const Files both{{"note.txt", "1111"}, {"note_conflict_01.txt", "2222"}};
  EXPECT_EQ(store.files(), both);
  EXPECT_EQ(second.files(), both);
}

TEST_P(EveryStore, ASameSizeRewriteIsNoticed) {
  Client client(config + always_asks);
  for (const auto* bytes : {"aaaa", "bbbb", "cccc"}) {
    store.put("file", bytes);
    EXPECT_EQ(client.read("file"), bytes);
  }
}

TEST_P(EveryStore, SettlesTheWholeConflictMatrixAtOnce) {
  const auto cells = matrix();
  const auto for_each_cell = [&](const std::function<void(const Cell&)>& step) {
    detail::in_parallel(cells.size(), 3, [&](std::size_t each) { step(cells[each]); });
  };
  for_each_cell([&](const Cell& cell) { cell.prepare(store); });
  const bool client_wins = GetParam().size() % 2 == 0;
  Client client(config + (client_wins ? "conflict_policy = 'client'" : ""));
  client.volume();
  client.must({"pin", "v"});
  client.must({"mode", "v", "disconnected"});
  Files expected;
  for (const auto& cell : cells) {
    cell.act(client);
    expected.merge(cell.result(client_wins));
  }
  for_each_cell([&](const Cell& cell) { cell.act(store); });
  client.must({"mode", "v", "auto"});
  client.must({"sync", "v"});
  EXPECT_EQ(store.files(), expected);
  EXPECT_EQ(client.files(), expected);
}

INSTANTIATE_TEST_SUITE_P(, EveryStore,
                         testing::Values("disk", "plugin", "s3", "s3_heeds", "s3_ignores", "webdav",
                                         "davs", "ftp", "vsftpd", "ftps", "imap", "imaps", "rclone",
                                         "digest", "nginx", "nginx_locks", "pureftpd"),
                         [](const auto& info) { return info.param; });

}  // namespace
}  // namespace ferry::test
