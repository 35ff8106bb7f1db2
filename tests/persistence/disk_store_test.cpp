// The file:// store, with no layer above it.
#include <gmock/gmock.h>

#include "persistence/base/result.hpp"
#include "persistence/objects/registry.hpp"
#include "tests/support/scratch.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

class DiskStoreTest : public testing::Test {
 protected:
  test::Scratch root;
  StorePtr store = open_plugin({.scheme = "file", .host = root.path(), .writer = "0a"});
};

TEST_F(DiskStoreTest, ReturnsTheVersionThatItWrote) {
  const auto version = store->put("a", upload_of("one"), {});
  EXPECT_EQ(version, store->stat("a")->version);
  EXPECT_EQ(store->rename("a", "b", {}, {}), version);
  EXPECT_EQ(store->stat("b")->version, version);
}

TEST_F(DiskStoreTest, MovesADirectoryWithWhatNoListingShows) {
  ASSERT_TRUE(store->features.moves_directories);
  test::write_file(root / "old/deep/file", "kept");
  fs::create_symlink("deep/file", root / "old/link");
  store->rename("old/", "new/", {}, {});
  EXPECT_EQ(test::read_file(root / "new/link"), "kept");
  EXPECT_FALSE(fs::exists(root / "old"));
}

TEST_F(DiskStoreTest, MovesADirectoryOverNothing) {
  test::write_file(root / "old/file", "kept");
  test::write_file(root / "file", "other");
  fs::create_directory(root / "empty");
  for (const auto* taken : {"file/", "empty/"}) {
    EXPECT_EQ(as_result([&] { store->rename("old/", taken, {}, {}); }).error().os_error(), ESTALE);
  }
  EXPECT_EQ(test::read_file(root / "old/file"), "kept");
}

TEST_F(DiskStoreTest, NeitherReplacesNorRemovesWhatItDoesNotShow) {
  fs::create_symlink("elsewhere", root / "link");
  store->put("file", upload_of("ours"), {});
  EXPECT_FALSE(as_result([&] { store->put("link", upload_of("ours"), {}); }));
  EXPECT_FALSE(as_result([&] { store->rename("file", "link", {}, {}); }));
  EXPECT_FALSE(as_result([&] { store->remove("link", {}); }));
  EXPECT_EQ(fs::read_symlink(root / "link"), "elsewhere");
}

}  // namespace
}  // namespace ferry::detail
