// How a directory is known again.
#include "persistence/state/known_directories.hpp"

#include <gmock/gmock.h>

#include "tests/support/disks/simulated_store.hpp"
#include "tests/support/disks/small_disk.hpp"
#include "tests/support/failure.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;
using test::Need;
using Use = KnownDirectories::Use;

class KnownDirectory : public testing::Test {
 protected:
  /// As a node does after a restart.
  void open(const fs::path& path, Use use = Use::read) {
    KnownDirectories(&store, KnownMounts(data.path())).open(path, use);
  }

  void sh(const std::string& script) const {
    const auto finished =
        test::run({"sh", "-ec", "cd \"$0\"; PATH=$PATH:/usr/sbin\n" + script, scratch.path()});
    ASSERT_EQ(finished.status, 0) << finished.err;
  }

  test::SmallDisk disk;
  test::SimulatedStore store;
  test::Scratch data;
  test::Scratch scratch;
};

TEST_F(KnownDirectory, IsKnownUnderAnotherDeviceNumberAndNotTakenForItsTwin) {
  test::need(Need::loop_device);
  ::setenv("E2FSPROGS_FAKE_TIME", "1700000000", 1);  // Their roots are alike but for the UUID.
  sh("mkdir usb other; for disk in ours twin; do truncate -s 4M $disk; mke2fs -qt ext2 $disk; "
     "done");
  const auto device = [&] {
    struct stat status{};
    ::stat((scratch / "usb").c_str(), &status);
    return status.st_dev;
  };
  sh("mount -o loop ours usb");
  const auto first = device();
  open(scratch / "usb");
  sh("sync -f usb; cp ours replugged; mount --move usb other; mount -o loop twin usb");
  EXPECT_FAILS(open(scratch / "usb"), io, "is not the directory that was there before");
  sh("umount usb; mount -o loop,ro replugged usb");
  EXPECT_NE(device(), first);
  EXPECT_NO_THROW(open(scratch / "usb"));
  sh("umount usb other");
}

TEST_F(KnownDirectory, IsKnownOnAFileSystemWithNoLastingInodes) {
  test::need(Need::mounts);
  const test::SmallDisk layers;
  const auto mount = [&] {
    sh(
        fmt::format("mkdir -p usb {0}/low {0}/up {0}/work; touch {0}/low/file\n"
                    "mount -t overlay -o lowerdir={0}/low,upperdir={0}/up,workdir={0}/work one usb",
                    layers.path().string()));
  };
  mount();
  open(scratch / "usb");
  sh("umount usb");
  EXPECT_FAILS(open(scratch / "usb"), io, "no disk is mounted at");
  mount();
  EXPECT_NO_THROW(open(scratch / "usb"));
  sh("umount usb");
}

TEST_F(KnownDirectory, MayBeEmptiedButNotReplaced) {
  test::write_file(scratch / "store/file", "");
  open(scratch / "store");
  fs::remove(scratch / "store/file");
  EXPECT_NO_THROW(open(scratch / "store"));
  fs::rename(scratch / "store", scratch / "old");
  fs::create_directory(scratch / "store");
  EXPECT_FAILS(open(scratch / "store"), io, "ferry accept");
  EXPECT_THAT(KnownDirectories(&store, KnownMounts(data.path())).accept(scratch.path()),
              testing::ElementsAre(scratch / "store"));
  EXPECT_NO_THROW(open(scratch / "store"));
}

TEST_F(KnownDirectory, IsNotTheMountPointThatWasOnlyReadBeforeItsDiskCame) {
  disk.unplug();
  open(disk.path());
  disk.plug_in();
  EXPECT_NO_THROW(open(disk.path(), Use::write));
  EXPECT_TRUE(fs::is_empty(disk.path()));
}

TEST_F(KnownDirectory, IsRememberedThoughTheNodesStoreIsFull) {
  KnownDirectories directories(&store, KnownMounts(data.path()));
  const test::SmallDisk other;
  store.is_full = true;
  directories.open(disk.path(), Use::read);
  other.plug_in_at(disk.path());
  EXPECT_FAILS(directories.open(disk.path(), Use::read), io, "is not the directory");
  disk.unplug();
  store.is_full = false;
  directories.open(disk.path(), Use::read);
  other.plug_in_at(disk.path());
  EXPECT_FAILS(open(disk.path()), io, "is not the directory");
}

TEST_F(KnownDirectory, AMountPointInFstabIsRefusedAtItsFirstUseIfItIsEmpty) {
  disk.unplug();
  test::write_file(scratch / "etc/fstab",
                   "LABEL=usb " + disk.path().string() + " auto noauto 0 0\n");
  ASSERT_EQ(::mount((scratch / "etc").c_str(), "/etc", nullptr, MS_BIND, nullptr), 0);
  EXPECT_FAILS(KnownMounts().check(disk / "a/b"), io, "/etc/fstab");
  test::write_file(disk / "in use", "");
  EXPECT_NO_THROW(KnownMounts().check(disk / "a/b"));
  ::umount2("/etc", MNT_DETACH);
}

}  // namespace
}  // namespace ferry::detail
