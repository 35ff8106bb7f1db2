// Moving and removing must never destroy what a listing has not shown.
#include "tests/stores/plugin.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;

class DirectoryMove : public testing::TestWithParam<std::string> {};

TEST_P(DirectoryMove, TakesHiddenFilesAlongAndReplacesNothing) {
  const StoreServer server(GetParam());
  const Plugin store(server);
  ASSERT_TRUE(store->features.moves_directories);
  plant(server,
        {{"a b/.git/HEAD", "history"}, {"a b/main.c", "code"}, {"full/x", "x"}, {"f", "f"}});
  store->put("empty/", {}, {});
  for (const auto* taken : {"full/", "empty/", "f/"}) {
    EXPECT_EQ(errno_from([&] { store->rename("a b/", taken, {}, {}); }), ESTALE) << taken;
  }
  EXPECT_EQ(errno_from([&] { store->rename("missing/", "new/", {}, {}); }), ENOENT);
  EXPECT_EQ(errno_from([&] { store->rename("f/", "new/", {}, {}); }), ENOENT);
  EXPECT_EQ(errno_from([&] { store->rename("a b/", "missing/new/", {}, {}); }), ENOENT);
  store->rename("a b/", "empty/c d/", {}, {});
  EXPECT_EQ(files_below(server.files()), (Files{{"empty/c d/.git/HEAD", "history"},
                                                {"empty/c d/main.c", "code"},
                                                {"full/x", "x"},
                                                {"f", "f"}}));
  EXPECT_FALSE(fs::exists(server.files() / "a b"));
}

INSTANTIATE_TEST_SUITE_P(, DirectoryMove,
                         testing::Values("webdav", "nginx", "nginx_locks", "ftp", "vsftpd",
                                         "pureftpd"),
                         [](const auto& info) { return info.param; });

}  // namespace
}  // namespace ferry::test
