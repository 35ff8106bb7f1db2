#include "fsapi/backends/store/reintegration.hpp"
#include "tests/remote/matrix.hpp"

namespace ferry::test {
namespace {

using testing::HasSubstr;

/// A client that has read all of a store, and is disconnected from it.
class Apart {
 public:
  explicit Apart(const std::string& policy = "server")
      : client(config + "conflict_policy = '" + policy + "'\n") {}

  void part() {
    client.files();
    client.must({"mode", "v", "disconnected"});
  }

  /// Returns what both then have.
  Files meet() {
    client.must({"mode", "v", "weak"});
    client.must({"sync", "v"});
    auto files = store.files();
    EXPECT_EQ(client.files(), files);
    return files;
  }

  StoreServer server{"disk"};
  std::string config = server.table("v", "");
  Bare store{config};
  Client client;
};

class Matrix : public testing::TestWithParam<Cell> {};

TEST_P(Matrix, EndsAsEachPolicySays) {
  const auto& cell = GetParam();
  for (const auto& [policy, client_is_last] : {std::pair<std::string, bool>{"server", true},
                                               {"client", false},
                                               {"last-writer", true},
                                               {"last-writer", false}}) {
    SCOPED_TRACE(policy + (client_is_last ? ", client last" : ", server last"));
    Apart apart(policy);
    cell.prepare(apart.store);
    apart.part();
    client_is_last ? cell.act(apart.store) : cell.act(apart.client);
    std::this_thread::sleep_for(std::chrono::milliseconds(15));  // Past a tick of the disk's clock.
    client_is_last ? cell.act(apart.client) : cell.act(apart.store);
    // Neither a removal nor a rename is a write, so what was written keeps its name.
    const bool has_written = cell.client != "remove" && cell.client != "rename";
    const bool is_last_writer = has_written && (client_is_last || cell.server == "remove");
    EXPECT_EQ(apart.meet(),
              cell.result(policy == "client" || (policy != "server" && is_last_writer)));
    const auto listed = apart.client.must({"conflicts", "v"});
    EXPECT_EQ(std::ranges::count(listed, '\n'), cell.is_conflict ? 2 : 0) << listed;
  }
}

INSTANTIATE_TEST_SUITE_P(, Matrix, testing::ValuesIn(matrix()));

TEST(Conflicts, AreListedWithTheirCopiesUntilCleared) {
  Apart apart;
  apart.store.put("d/a.tar.gz", "base");
  apart.store.put("d/a.tar_conflict_01.gz", "old");
  apart.part();
  apart.client.write("d/a.tar.gz", "mine");
  apart.store.put("d/a.tar.gz", "theirs");
  EXPECT_EQ(apart.meet().at("d/a.tar_conflict_02.gz"), "mine");
  apart.client.stop();
  EXPECT_THAT(apart.client.must({"conflicts", "v"}),
              testing::ContainsRegex("d/a.tar.gz +update +update +server +d/a.tar_conflict_02.gz"));
  EXPECT_THAT(apart.client.must({"conflicts", "--json", "--clear", "v/d"}),
              HasSubstr(R"("copy": "a.tar_conflict_02.gz")"));
  EXPECT_EQ(apart.client.must({"conflicts", "v"}), "");
}

TEST(Conflicts, DirectoriesLoseNothingThatIsInThem) {
  Apart apart;
  for (const auto* path : {"removed/old", "renamed/old", "lost/old"}) apart.store.put(path, "base");
  apart.part();
  auto& volume = apart.client.volume();
  volume.remove("removed/old");
  volume.remove("removed");
  volume.rename("renamed", "moved");
  for (const auto* path : {"both", "file_there"}) volume.make_directory(path);
  for (const auto* path : {"both/mine", "file_there/mine", "lost/mine", "directory_there"}) {
    apart.client.write(path, "mine");
  }
  for (const auto* path :
       {"removed/new", "renamed/new", "both/new", "file_there", "directory_there/new"}) {
    apart.store.put(path, "theirs");
  }
  std::filesystem::remove_all(apart.server.files() / "lost");
  EXPECT_EQ(apart.meet(), (Files{{"both/mine", "mine"},
                                 {"both/new", "theirs"},
                                 {"directory_there/new", "theirs"},
                                 {"directory_there_conflict_01", "mine"},
                                 {"file_there", "theirs"},
                                 {"file_there_conflict_01/mine", "mine"},
                                 {"lost/mine", "mine"},
                                 {"moved/new", "theirs"},
                                 {"moved/old", "base"},
                                 {"removed/new", "theirs"}}));
}

TEST(Conflicts, AnEditorsSaveByRenameIsAnUpdate) {
  Apart apart;
  for (const auto* path : {"quiet", "contested", "touched"}) apart.store.put(path, "base");
  apart.part();
  for (const auto* path : {"quiet", "contested", "touched"}) {
    apart.client.write("swap", "mine");
    apart.client.volume().rename("swap", path);
  }
  apart.store.put("contested", "theirs");
  apart.store.put("touched", "base");
  EXPECT_EQ(apart.meet(), (Files{{"contested", "theirs"},
                                 {"contested_conflict_01", "mine"},
                                 {"quiet", "mine"},
                                 {"touched", "mine"}}));
}

TEST(Conflicts, ACopysNameKeepsItsExtensionAndFits) {
  EXPECT_EQ(detail::conflict_path("a.b/xyzy.txt", 1), "a.b/xyzy_conflict_01.txt");
  EXPECT_EQ(detail::conflict_path(".profile", 12), ".profile_conflict_12");
  EXPECT_EQ(detail::conflict_path("v1.2", 100, true), "v1.2_conflict_100");
  std::string accents = "x";
  while (accents.size() < 250) accents += "\xc3\xa9";
  EXPECT_EQ(detail::conflict_path(accents + ".jpg", 1),
            accents.substr(0, 119) + "_conflict_01.jpg");
}

}  // namespace
}  // namespace ferry::test
