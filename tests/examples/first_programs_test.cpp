// examples/search.cpp and examples/sql.cpp, as programs, with a server that is sent their code.
#include "tests/programs/device.hpp"

namespace ferry::test {
namespace {

class FirstProgram : public testing::Test {
 protected:
  static Words options() {
    need(Need::sandbox);
    return {"--allow-code"};
  }
  [[nodiscard]] Words command(const Words& words) const {
    return Words{"env", "FERRY_DATA=" + device.data().string()} + words;
  }

  Scratch home;
  Served cloud{options()};
  Device device{cloud, {.bits_per_second = 50e6}};
};

TEST_F(FirstProgram, SearchFindsWhatGrepFinds) {
  for (int file = 0; file < 60; ++file) {
    write_file(
        home / fmt::format("{}/{}.txt", file % 7, file),
        fmt::format("hay\n{} {}\nhay needle{}", file % 3 == 0 ? "needle" : "hay", file, file));
  }
  const auto expected = run(shell(home.path(), "grep -rn needle * | LC_ALL=C sort -st: -k1,1")).out;
  for (const auto* node : {"cloud", "home", "auto"}) {
    const auto searched = run(command({FERRY_SEARCH, node, home.path(), "needle"}));
    EXPECT_TRUE(prints(searched, expected)) << node;
    EXPECT_THAT(searched.err, testing::EndsWith("searched 60 of 60 files\n"));
  }
  EXPECT_TRUE(ends_with(run(command({FERRY_SEARCH, "clod", home.path(), "x"})), 1, "clod"));
}

TEST_F(FirstProgram, SearchShowsProgressAndIsCancelled) {
  write_file(home / "a", "needle\n");
  write_file(home / "b", "");
  std::string lines;
  for (int line = 0; line < 1'000'000; ++line) lines += std::to_string(line * 7919L) + '\n';
  for (const auto* name : {"c", "d", "e", "f", "g", "h"}) write_file(home / name, lines);
  Process search(command({FERRY_SEARCH, "cloud", home.path(), "needle"}));
  ASSERT_TRUE(eventually([&] { return search.err().find("2 of 8") != std::string::npos; }));
  search.signal(SIGINT);
  EXPECT_TRUE(ends_with(search.wait(), 130, "cancelled after"));
  EXPECT_EQ(search.out(), "a:1:needle\n");
  EXPECT_TRUE(
      eventually([&] { return cloud.ferry({"ps"}).out.find("search_file") == std::string::npos; }));
}

TEST_F(FirstProgram, SqlReadsAndChangesTheDevicesDatabase) {
  need(Need::fuse_in_namespace);
  const auto sql = [&](const std::string& text) {
    return run(command({FERRY_SQL, "cloud", home / "notes.db", text}));
  };
  EXPECT_TRUE(ends_with(sql("create table t(n, s); insert into t values (1, 'a'), (2, null)"), 0,
                        "rows changed: 2"));
  EXPECT_TRUE(prints(sql("pragma journal_mode = wal; update t set n = n * 10; select * from t"),
                     "wal\n10|a\n20|\n"));
  EXPECT_TRUE(prints(run({"sqlite3", home / "notes.db", "select sum(n) from t"}), "30\n"));
  EXPECT_TRUE(ends_with(sql("select * from missing"), 1, "no such table: missing"));
  EXPECT_THAT(names_in(home.path()), testing::ElementsAre("notes.db"));
}

TEST(FirstPrograms, AreShort) {
  for (const std::string name : {"search.cpp", "sql.cpp"})
    EXPECT_LT(std::ranges::count(read_file(FERRY_SOURCE_DIR "/examples/" + name), '\n'), 150);
}

}  // namespace
}  // namespace ferry::test
