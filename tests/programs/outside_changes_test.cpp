// Changes on a share's disk that inotify does not report.
#include "tests/programs/cached_share.hpp"
#include "tests/support/needs.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;

/// `behind` is another way to the files of the share, which are as fill() has left them.
void expect_changes_to_be_seen(const CachedShare& share, const fs::path& behind, bool has_names) {
  const auto reads = [&](const fs::path& path, const std::string& text) {
    return eventually([&] { return detail::as_result([&] { return share.read(path); }) == text; });
  };
  auto file = share.directory.open("open");
  ASSERT_EQ(file.read_at(0, 9), "old");
  ASSERT_EQ(share.read("below/file"), "old");
  ASSERT_EQ(share.find("below/added"), 0);

  write_file(behind / "below/file", "new");
  write_file(behind / "open", "longer");
  EXPECT_TRUE(reads("below/file", "new"));
  EXPECT_TRUE(eventually([&] { return file.read_at(0, 9) == "longer"; }));
  if (!has_names) return;
  write_file(behind / "below/added", "added");
  EXPECT_TRUE(reads("below/added", "added"));
  fs::rename(behind / "below/added", behind / "below/file");
  EXPECT_TRUE(reads("below/file", "added"));
  EXPECT_TRUE(eventually([&] { return share.find("below/added") == 0; }));
}

void fill(const fs::path& directory) {
  write_file(directory / "below/file", "old");
  write_file(directory / "open", "old");
}

TEST(OutsideChanges, AreSeenBehindAFuseServer) {
  need(Need::fuse);
  const Scratch real;
  fill(real.path());
  const Served third;
  const Device device(third);
  const Mounted network(device, "file://" + real.path().string());
  const Served cloud({"--share", "docs=" + network.path().string()});
  expect_changes_to_be_seen(CachedShare(cloud.invite()), real.path(), true);
}

TEST(OutsideChanges, AreSeenWhenTheKernelHasNoWatchToGive) {
  need(Need::user_namespace);
  const ConfinedHome home("echo 0 >/proc/sys/user/max_inotify_watches");
  fill(home.top.path());
  expect_changes_to_be_seen(CachedShare(home.invite()), home.top.path(), true);
}

TEST(OutsideChanges, ToTheFilesOfAnOverlaysLowerLayerAreSeen) {
  need(Need::overlay);
  const Scratch lower;
  const Scratch empty;
  fill(lower.path());
  const ConfinedHome home("mount -t overlay -o lowerdir=" + lower.path().string() + ":" +
                          empty.path().string() + " none \"$0\"");
  // The kernel itself goes on showing an overlay's old names.
  expect_changes_to_be_seen(CachedShare(home.invite()), lower.path(), false);
}

TEST(OutsideChanges, DoNotCostAFileThatHasNotChangedItsCache) {
  need(Need::user_namespace);
  const ConfinedHome home("echo 0 >/proc/sys/user/max_inotify_watches");
  write_file(home.top / "kept", std::string(500'000, 'x'));
  const CachedShare share(home.invite());
  const auto wait_for_poll = [&](const std::string& text) {
    write_file(home.top / "beside", text);
    return eventually([&] { return share.find("beside") != 0 && share.read("beside") == text; });
  };
  ASSERT_TRUE(wait_for_poll("first"));
  ASSERT_TRUE(wait_for_poll("second"));
  ASSERT_EQ(share.read("kept").size(), 500'000);
  ASSERT_TRUE(wait_for_poll("third"));
  EXPECT_EQ(share.tree->cached_in("")["kept"], 500'000);
}

}  // namespace
}  // namespace ferry::test
