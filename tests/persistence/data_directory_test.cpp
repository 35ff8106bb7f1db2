#include "persistence/state/data_directory.hpp"

#include <gmock/gmock.h>

#include "tests/support/scratch.hpp"

namespace ferry::detail {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::Pair;
namespace fs = std::filesystem;

class DataDirectoryTest : public testing::Test {
 protected:
  Result<DataDirectory> open() { return DataDirectory::open(scratch / "a" / "data", {}); }
  test::Scratch scratch;
};

TEST_F(DataDirectoryTest, KeepsCommittedChangesAcrossReopening) {
  ASSERT_TRUE(open()->store().commit({{"p/2", "two"}, {"p/1", "one"}, {"p/3", "x"}, {"q", "y"}}));
  ASSERT_TRUE(open()->store().commit({{"p/3", std::nullopt}}));

  const auto directory = open();
  EXPECT_THAT(*directory->store().scan("p/"), ElementsAre(Pair("p/1", "one"), Pair("p/2", "two")));
  EXPECT_EQ(*directory->store().get("q"), "y");
  EXPECT_EQ(*directory->store().get("p/3"), std::nullopt);
}

TEST_F(DataDirectoryTest, HasOneHolderAtATime) {
  {
    const auto first = open();
    const auto second = open();
    ASSERT_FALSE(second);
    EXPECT_EQ(second.error().code(), Errc::busy);
  }
  EXPECT_TRUE(open());
}

TEST_F(DataDirectoryTest, RefusesAFormatFromTheFutureEveryTime) {
  ASSERT_TRUE(open()->store().commit({{"format", "3"}}));
  for (int attempt = 0; attempt < 2; ++attempt) {
    const auto directory = open();
    ASSERT_FALSE(directory);
    EXPECT_EQ(directory.error().code(), Errc::version_mismatch);
    EXPECT_THAT(directory.error().what(), HasSubstr("format version 3"));
  }
}

TEST_F(DataDirectoryTest, KeepsTheStorePrivateInsideAnOpenDirectory) {
  fs::create_directories(scratch / "a" / "data" / "store");
  fs::permissions(scratch / "a" / "data" / "store", fs::perms::all);
  ASSERT_TRUE(open());
  EXPECT_EQ(fs::status(scratch / "a" / "data" / "store").permissions(), fs::perms::owner_all);
  for (const auto& file : fs::directory_iterator(scratch / "a" / "data" / "store")) {
    if (file.path().filename() == "LOCK") continue;  // It is empty.
    EXPECT_EQ(file.status().permissions() & ~fs::perms::owner_all, fs::perms::none) << file;
  }
}

TEST_F(DataDirectoryTest, NamesAPathThatIsAFile) {
  test::write_file(scratch / "a" / "data", "");
  const auto directory = open();
  ASSERT_FALSE(directory);
  EXPECT_THAT(directory.error().what(), HasSubstr((scratch / "a" / "data").string()));
}

}  // namespace
}  // namespace ferry::detail
