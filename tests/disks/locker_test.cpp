// A locker whose nodes have disks that fill up or go away.
#include "tests/disks/disks.hpp"
#include "tests/locker/cloud.hpp"

namespace ferry::test {
namespace {

class LockerOnDisk : public testing::Test {
 protected:
  /// Puts `part` of a running box's data directory on the disk.
  void move_onto_disk(Box& box, const std::string& part = "") {
    box.stop();
    moved.emplace(disk, part.empty() ? box.data() : box.data() / part);
    box.start();
  }

  static bool is_safe(const Box& box, const std::string& path) {
    return box.file(path)["state"] == "safe";
  }

  SmallDisk disk{16 * mib};
  Cloud cloud{{"--survive", "0", "--k", "1"}};
  Box& nas = cloud.add("nas", "nas");
  Box& phone = cloud.add("phone", "phone");
  std::optional<MovedOnto> moved;
};

TEST_F(LockerOnDisk, OldVersionsGiveWayToTheDiskAndNotOnlyToTheCapacity) {
  move_onto_disk(nas, "chunks");
  for (std::uint64_t version = 1; version <= 7; ++version) {
    phone.write("film", noise(4 * mib, version));
    phone.sync();
  }
  EXPECT_TRUE(nas.read("film") == noise(4 * mib, 7));
}

TEST_F(LockerOnDisk, AFullDeviceSaysSoKeepsItsChunksAndCatchesUp) {
  move_onto_disk(nas);
  phone.write("old", noise(mib));
  phone.sync();
  disk.fill();
  phone.write("new", noise(2 * mib));
  EXPECT_TRUE(ends_with(phone.ferry({"sync", "locker://"}), 1, "No space left on device"));
  EXPECT_TRUE(prints(nas.ferry({"ls", "-1", "locker://"}), "new\nold\n"));
  EXPECT_TRUE(cloud.add("laptop", "phone").read("old") == noise(mib));
  disk.empty();
  EXPECT_TRUE(eventually([&] { return is_safe(phone, "new"); }));
}

/// The ledger itself outgrows the room that is left, and the store's reserve.
class FullLedger : public LockerOnDisk {
 protected:
  FullLedger() {
    phone.write("old", "old");
    phone.sync();
    // Long names that do not compress make a large ledger of few files.
    fs::path folder = tree.path();
    for (int level = 0; level < 12; ++level) {
      auto name = noise(250, level);
      for (auto& each : name) each = static_cast<char>('a' + (each & 15));
      folder /= name;
    }
    for (int each = 0; each < 400; ++each) write_file(folder / std::to_string(each), "");
  }

  Scratch tree;
};

TEST_F(FullLedger, OfTheOrchestratorRefusesChangesServesReadsAndRecovers) {
  move_onto_disk(cloud.hub);
  ASSERT_TRUE(eventually([&] { return phone.ferry({"sync", "locker://"}).status == 0; }));
  disk.fill();
  std::ignore = phone.ferry({"cp", "-r", tree.path(), "locker://tree"});
  EXPECT_TRUE(ends_with(phone.ferry({"sync", "locker://"}), 1, "No space left on device"));
  EXPECT_EQ(nas.read("old"), "old");
  disk.empty();
  phone.sync();
  EXPECT_TRUE(eventually([&] { return nas.status()["files"].size() == 401; }));
}

TEST_F(FullLedger, OfADeviceStillShowsNewFilesAndIsSavedLater) {
  move_onto_disk(nas);
  disk.fill();
  phone.must({"cp", "-r", tree.path(), "locker://tree"});
  EXPECT_TRUE(eventually([&] { return nas.status()["files"].size() == 401; }));
  phone.write("new", "new");
  EXPECT_FALSE(is_safe(phone, "new"));
  disk.empty();
  EXPECT_TRUE(eventually([&] { return phone.ferry({"sync", "locker://"}).status == 0; }));
  cloud.hub.stop();
  nas.kill();
  EXPECT_EQ(nas.status()["files"].size(), 402U);
}

TEST_F(LockerOnDisk, ADeviceWhoseDiskIsAwayLosesNothingAndGoesOn) {
  move_onto_disk(nas, "chunks");
  phone.write("old", noise(mib));
  phone.sync();
  nas.stop();
  moved->unplug();
  nas.start();
  phone.write("new", noise(mib, 2));
  EXPECT_TRUE(ends_with(phone.ferry({"sync", "locker://"}), 1, "no disk is mounted at"));
  EXPECT_THAT(names_in(nas.data() / "chunks"), IsEmpty());
  EXPECT_TRUE(is_safe(phone, "old"));
  disk.plug_in_at(nas.data() / "chunks");
  EXPECT_TRUE(eventually([&] { return is_safe(phone, "new"); }));
  EXPECT_EQ(nas.chunks().size(), 2U);
}

TEST_F(LockerOnDisk, ADeviceLeavesOtherProgramsFilesAmongItsChunks) {
  nas.stop();
  write_file(nas.data() / "chunks/letter.draft", "theirs");
  nas.start();
  EXPECT_EQ(read_file(nas.data() / "chunks/letter.draft"), "theirs");
}

}  // namespace
}  // namespace ferry::test
