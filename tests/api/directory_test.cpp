#include <sys/stat.h>

#include "tests/support/two_nodes.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using testing::ElementsAre;

class Directories : public TwoNodes {
 protected:
  Directories() {
    write_file(root / "inside.txt", "inside");
    write_file(scratch / "private" / "secret.txt", "secret");
  }
  Ref<Clerk> granted(Access access = Access::read_write) {
    return on_cloud<Clerk>(File(), node.open_directory(root, access));
  }
  fs::path root = scratch / "granted";
};

TEST_F(Directories, AFileCreatedElsewhereIsAnOrdinaryFileAtHome) {
  const auto clerk = granted();
  clerk.tell<&Clerk::make_directory>("new");
  clerk.tell<&Clerk::open>("new/x.part", O_WRONLY | O_CREAT | O_EXCL);
  clerk.tell<&Clerk::write>("made in the cloud");
  clerk.tell<&Clerk::rename>("new/x.part", "new/x", false);
  clerk.call<&Clerk::write>(",").get();
  clerk.move_to("home");
  clerk.tell<&Clerk::write>(" finished at home");
  clerk.call<&Clerk::close>().get();
  EXPECT_EQ(read_file(root / "new" / "x"), "made in the cloud, finished at home");
}

TEST_F(Directories, ListingsShowWritesThatAreStillOnAnotherNode) {
  const auto clerk = granted();
  fs::create_directory(root / "folder");
  fs::create_symlink("inside.txt", root / "link");
  clerk.tell<&Clerk::open>("inside.txt", O_WRONLY | O_APPEND);
  clerk.call<&Clerk::write>("++").get();
  EXPECT_EQ(node.open_directory(root).stat("link").size, 8U);
  clerk.tell<&Clerk::write>("++");
  EXPECT_THAT(clerk.call<&Clerk::list>(".").get(),
              ElementsAre("folder/", "inside.txt:10", "link@"));
}

TEST_F(Directories, OpeningWithTruncationReachesOtherNodesCaches) {
  const auto clerk = granted();
  clerk.tell<&Clerk::open>("inside.txt", O_RDONLY);
  EXPECT_EQ(clerk.call<&Clerk::read_at>(0, 100).get(), "inside");
  node.open(root / "inside.txt", O_WRONLY | O_TRUNC).write_at(2, "x");
  EXPECT_EQ(clerk.call<&Clerk::read_at>(0, 100).get(), std::string("\0\0x", 3));
}

TEST_F(Directories, NoPathLeadsOutOfTheGrant) {
  fs::create_directory_symlink("../private", root / "relative");
  fs::create_directory_symlink(scratch / "private", root / "absolute");
  fs::create_directory(root / "sub");
  const auto clerk = granted();
  for (const std::string& outside :
       {std::string("../private"), std::string("sub/../../private"), std::string("relative"),
        std::string("absolute"), (scratch / "private").string()}) {
    SCOPED_TRACE(outside);
    const auto secret = outside + "/secret.txt";
    EXPECT_FAILS(clerk.call<&Clerk::open>(secret, O_RDONLY).get(), denied, "outside");
    EXPECT_FAILS(clerk.call<&Clerk::open>(outside + "/new", O_RDWR | O_CREAT).get(), denied,
                 "outside");
    EXPECT_FAILS(clerk.call<&Clerk::exists>(secret).get(), denied, "outside");
    EXPECT_FAILS(clerk.call<&Clerk::list>(outside).get(), denied, "outside");
    EXPECT_FAILS(clerk.call<&Clerk::enter>(outside).get(), denied, "outside");
    EXPECT_FAILS(clerk.call<&Clerk::make_directory>(outside + "/new").get(), denied, "outside");
    EXPECT_FAILS(clerk.call<&Clerk::remove>(secret).get(), denied, "outside");
    EXPECT_FAILS(clerk.call<&Clerk::rename>(secret, "loot", true).get(), denied, "outside");
    EXPECT_FAILS(clerk.call<&Clerk::rename>("inside.txt", secret, true).get(), denied, "outside");
  }
  EXPECT_FAILS(clerk.call<&Clerk::remove>("..").get(), denied, "outside");
  EXPECT_EQ(read_file(scratch / "private" / "secret.txt"), "secret");
  EXPECT_EQ(std::distance(fs::directory_iterator(scratch / "private"), {}), 1);

  EXPECT_TRUE(clerk.call<&Clerk::exists>("sub/../inside.txt").get());
  clerk.tell<&Clerk::enter>("sub");
  EXPECT_FAILS(clerk.call<&Clerk::exists>("../inside.txt").get(), denied, "outside");
}

TEST_F(Directories, AReadOnlyGrantChangesNothingAndCannotBeWidened) {
  const auto clerk = granted(Access::read_only);
  clerk.tell<&Clerk::enter>(".");
  EXPECT_FAILS(clerk.call<&Clerk::open>("inside.txt", O_RDWR).get(), denied, "read-only");
  EXPECT_FAILS(clerk.call<&Clerk::open>("new", O_RDONLY | O_CREAT).get(), denied, "read-only");
  EXPECT_FAILS(clerk.call<&Clerk::remove>("inside.txt").get(), denied, "read-only");
  EXPECT_FAILS(clerk.call<&Clerk::rename>("inside.txt", "x", true).get(), denied, "read-only");
  EXPECT_FAILS(clerk.call<&Clerk::make_directory>("new").get(), denied, "read-only");
  EXPECT_THAT(clerk.call<&Clerk::list>(".").get(), ElementsAre("inside.txt:6"));
}

TEST_F(Directories, FailuresNameThePathAndTheCause) {
  ASSERT_EQ(::mkfifo((root / "pipe").c_str(), 0600), 0);
  write_file(root / "full" / "file", "");
  const auto clerk = granted();
  EXPECT_FAILS(clerk.call<&Clerk::open>("missing", O_RDONLY).get(), not_found,
               "cannot open missing: No such file");
  EXPECT_FAILS(clerk.call<&Clerk::open>("pipe", O_RDONLY).get(), invalid_argument, "not a regular");
  EXPECT_FAILS(clerk.call<&Clerk::open>("full", O_RDONLY).get(), io, "Is a directory");
  EXPECT_FAILS(clerk.call<&Clerk::open>("pipe", O_PATH).get(), invalid_argument, "the flags are");
  EXPECT_FAILS(clerk.call<&Clerk::open>(std::string("inside.txt\0x", 12), O_RDONLY).get(),
               invalid_argument, "cannot open");
  EXPECT_FAILS(clerk.call<&Clerk::remove>("full").get(), io, "not empty");
  EXPECT_FAILS(clerk.call<&Clerk::rename>("full/file", "inside.txt", false).get(), already_exists,
               "cannot rename full/file to inside.txt");
  EXPECT_FALSE(clerk.call<&Clerk::exists>("inside.txt/below").get());

  clerk.tell<&Clerk::remove>("full/file");
  clerk.call<&Clerk::remove>("full/").get();
  EXPECT_FALSE(fs::exists(root / "full"));
}

}  // namespace
}  // namespace ferry::test
