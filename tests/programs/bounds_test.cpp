// The limits of a share's cache.
#include "tests/programs/cached_share.hpp"
#include "tests/support/needs.hpp"

namespace ferry::test {
namespace {

class ShareBounds : public testing::Test {
 protected:
  Scratch home;
  Served cloud{{"--share", "docs=" + home.path().string()}};
};

TEST_F(ShareBounds, InodesAreForgottenWhileChangesAreOnTheirWay) {
  const bench::Shaper link(cloud.address(), {std::chrono::milliseconds(200)});
  const CachedShare share(cloud.invite(), link.address(), 100);
  const auto make_and_remove = [&] {
    const auto ino = share.create("file")->ino();
    share.remove("file");
    return ino;
  };
  const auto first = make_and_remove();
  // There is never a pause as long as a round trip, so some call is always unanswered.
  EXPECT_TRUE(eventually(
      [&] {
        make_and_remove();
        return !detail::as_result([&] { share.tree->place_of(first); });
      },
      std::chrono::seconds(30)));
  EXPECT_EQ(share.sync(), "");
}

TEST_F(ShareBounds, TheChangesOfACacheThatIsNotClosedStillGoHome) {
  CachedShare share(cloud.invite());
  share.make_directory("made");
  share.write("made/file", "text");
  ASSERT_EQ(share.tree->list_with_status(share.find("made")).at(0).status.st_size, 4);
  share.write("made/last", "more");
  share.tree.reset();
  EXPECT_TRUE(eventually([&] {
    return std::filesystem::exists(home / "made/last") && read_file(home / "made/last") == "more";
  }));
  // Another cache would wait for delegations that had not come back.
  EXPECT_EQ(share.directory.stat("made/file").size, 4U);
}

TEST_F(ShareBounds, LsEndsInADirectoryPastTheListingLimit) {
  std::filesystem::create_directory(home / "large");
  const detail::Descriptor large(::open((home / "large").c_str(), O_PATH | O_CLOEXEC));
  if (large.get() < 0) FAIL() << "cannot open the directory";
  // Links are quicker to make than files, and any file system takes a thousand to one file.
  for (std::size_t each = 0; each <= detail::limits::directory_entries; ++each) {
    const auto name = std::to_string(each);
    const auto first = std::to_string(each / 1000 * 1000);
    ASSERT_EQ(name == first ? ::mknodat(large.get(), name.c_str(), S_IFREG | 0644, 0)
                            : ::linkat(large.get(), first.c_str(), large.get(), name.c_str(), 0),
              0);
  }
  const Device device(cloud);
  const std::string script = "stat -c %n large/7; timeout 60 ls large";
  const auto expect_an_end = [](const Finished& finished) {
    EXPECT_TRUE(ends_with(finished, 2, "Value too large"));
    EXPECT_EQ(finished.out, "large/7\n");
  };
  expect_an_end(run(device.ferry("run") + Words{"--map", "/mapped=ferry://cloud/docs", "--"} +
                    shell("/mapped", script)));
  if (can(Need::fuse, "through a mount")) expect_an_end(Mounted(device).sh(script));
}

}  // namespace
}  // namespace ferry::test
