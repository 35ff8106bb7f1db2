// A memory volume's checkpoints, on a full disk and beside other programs.
#include <sys/ioctl.h>

#include <random>

#include "fsapi/backends/memory/memory_fs.hpp"
#include "persistence/write_log/policies.hpp"
#include "tests/disks/disks.hpp"
#include "tests/support/disks/simulated_store.hpp"

namespace ferry::test {
namespace {

std::string volume_at(const fs::path& top) {
  fs::create_directories(top);
  return "volumes.v = 'memory://" + top.string() + "'\nmemory.stale_time = '1h'";
}

class MemoryOnDisk : public testing::Test {
 protected:
  int sync() {
    return errno_from([&] { client.volume().sync_tree(); });
  }

  SmallDisk disk{4 * mib, 60};
  fs::path top = disk / "v";
  Client client{volume_at(top)};
};

TEST_F(MemoryOnDisk, ACheckpointThatDoesNotFitLeavesTheOldVersionAndGoesOnByItself) {
  const Files old{{"moved", "moved"}, {"rewritten", noise(100 * kib)}, {"saved", noise(kib)}};
  for (const auto& [name, bytes] : old) write_file(top / name, bytes);
  disk.fill();
  client.write("rewritten", noise(mib, 2));
  client.write("saved.tmp", noise(mib, 3));
  client.volume().rename("saved.tmp", "saved");
  client.volume().rename("moved", "elsewhere");
  EXPECT_EQ(sync(), ENOSPC);
  EXPECT_TRUE(files_below(top) == old);
  const auto expected = client.files();
  EXPECT_EQ(expected.at("elsewhere"), "moved");

  client.stop();
  Process node(client.command({"serve"}));
  node.first_line();
  EXPECT_TRUE(files_below(top) == old);
  disk.empty();
  EXPECT_TRUE(eventually([&] { return exists(top / "elsewhere"); }));
  client.must({"sync", "v"});
  EXPECT_TRUE(files_below(top) == expected);
}

TEST_F(MemoryOnDisk, RemovingAFileThroughTheVolumeMakesRoomForTheCheckpoint) {
  write_file(top / "large", noise(2 * mib));
  disk.fill();
  client.write("new", noise(mib));
  EXPECT_EQ(sync(), ENOSPC);
  client.volume().remove("large");
  EXPECT_EQ(sync(), 0);
  EXPECT_TRUE(files_below(top) == (Files{{"new", noise(mib)}}));
}

/// A volume that takes checkpoints only when it is told to, beside what it should hold.
class RandomWork {
 public:
  explicit RandomWork(const fs::path& top)
      : volume_(std::make_shared<detail::MemoryFs>(
            store_, detail::MemoryFs::Setup{top,
                                            {1U << 30U,
                                             {},
                                             1U << 30U,
                                             [] {
                                               return std::make_unique<detail::PeakOfOverwrites>(
                                                   detail::PeakOfOverwrites::most_step_bytes);
                                             }},
                                            [](const auto&) {}})) {}

  void change() {
    using detail::root_ino;
    constexpr auto by = detail::MemoryFs::By::anyone;
    const auto name = std::to_string(random() % 5);
    const auto other = std::to_string(random() % 5);
    if (files.try_emplace(name).second) volume_->make(root_ino, name, S_IFREG | 0600, {});
    const auto file = volume_->open(volume_->find(root_ino, name), by);
    const auto offset = random() % (100 * kib);
    if (const auto choice = random() % 5; choice == 0) {
      volume_->remove(root_ino, name, false);
      files.erase(name);
    } else if (choice == 1) {
      volume_->rename(root_ino, name, root_ino, other, 0);
      files[other] = files.extract(name).mapped();
    } else if (choice == 2) {
      volume_->resize(file, offset, by);
      files[name].resize(offset);
    } else {
      const auto bytes = noise(1 + random() % (90 * kib), offset);
      volume_->write(file, offset, bytes, by);
      files[name].resize(std::max(files[name].size(), offset));
      files[name].replace(offset, bytes.size(), bytes);
    }
    volume_->close(*file, by);
  }

  int checkpoint() {
    return errno_from([&] { volume_->checkpoint(); });
  }

  std::mt19937 random{14};  // NOLINT(*-random-generator-seed): each run does the same
  Files files;

 private:
  SimulatedStore store_;
  std::shared_ptr<detail::MemoryFs> volume_;
};

TEST_F(MemoryOnDisk, TheDirectoryIsAlwaysAtOneMomentHoweverLittleRoomThereIs) {
  RandomWork work(top);
  std::vector<Files> moments{{}};
  std::map<int, int> outcomes;
  for (int round = 0; round < 400; ++round) {
    disk.empty();
    disk.fill(work.random() % (120 * kib));
    if (work.random() % 5 == 0) disk.use_up_inodes();
    for (auto count = 1 + work.random() % 3; count > 0; --count) work.change();
    const int outcome = work.checkpoint();
    ++outcomes[outcome];
    // After a failure, a checkpoint that had been waiting may have gone through.
    if (outcome == 0) moments = {work.files};
    ASSERT_TRUE(std::ranges::count(moments, files_below(top)) > 0) << "in round " << round;
    moments.push_back(work.files);
  }
  EXPECT_THAT(outcomes, ElementsAre(testing::Pair(0, testing::Gt(50)),
                                    testing::Pair(ENOSPC, testing::Gt(50))));
}

TEST_F(MemoryOnDisk, KeepsWhatAnotherProgramHasPutUnderTheSameNames) {
  for (const auto* name : {"edited", "removed", "source", "folder/ours", "vanished"}) {
    write_file(top / name, "old");
  }
  std::ignore = client.files();
  client.write("created", "ours");
  client.write("edited", "ours");
  client.write("vanished", "ours");
  client.volume().rename("source", "target");
  for (const auto* name : {"removed", "folder/ours", "folder"}) client.volume().remove(name);
  client.write("folder", "ours");
  for (const auto* name : {"created", "edited", "removed", "target", "folder/theirs"}) {
    write_file(top / name, "theirs");
  }
  fs::remove(top / "vanished");

  ASSERT_EQ(sync(), 0);
  Files expected{{"created", "ours"},  {"created_conflict_01", "theirs"},
                 {"edited", "ours"},   {"edited_conflict_01", "theirs"},
                 {"folder", "ours"},   {"folder_conflict_01/theirs", "theirs"},
                 {"target", "old"},    {"target_conflict_01", "theirs"},
                 {"vanished", "ours"}, {"removed_conflict_01", "theirs"}};
  EXPECT_EQ(files_below(top), expected);
  client.write("edited", expected["edited"] = "again");
  ASSERT_EQ(sync(), 0);
  EXPECT_EQ(files_below(top), expected);
}

class WaitingCheckpoint : public MemoryOnDisk {
 protected:
  WaitingCheckpoint() {
    disk.fill();
    client.write("file", noise(100 * kib));
    client.stop();
    disk.empty();
  }
};

TEST_F(WaitingCheckpoint, KeepsWhatWasWrittenToTheDirectoryMeanwhile) {
  write_file(top / "file", "theirs");
  client.must({"sync", "v"});
  EXPECT_TRUE(files_below(top) ==
              (Files{{"file", noise(100 * kib)}, {"file_conflict_01", "theirs"}}));
}

TEST_F(WaitingCheckpoint, IsNeitherDroppedNorAppliedOnAnotherDisk) {
  const SmallDisk other(4 * mib, 60);
  fs::create_directory(other / "v");  // It gets the same inode number.
  disk.unplug();
  EXPECT_TRUE(ends_with(client.ferry({"ls", "v"}), 1, "no disk is mounted at"));
  other.plug_in_at(disk.path());
  EXPECT_TRUE(ends_with(client.ferry({"ls", "v"}), 1, "is not the directory that was there"));
  EXPECT_THAT(names_in(top), IsEmpty());
  disk.unplug();
  disk.plug_in();
  EXPECT_TRUE(prints(client.ferry({"ls", "v"}), "file\n"));
}

TEST_F(WaitingCheckpoint, IsGivenUpWhenANewDirectoryIsAccepted) {
  fs::remove_all(top);
  fs::create_directory(top);
  EXPECT_TRUE(ends_with(client.ferry({"ls", "v"}), 1, "ferry accept"));
  client.must({"accept", top});
  EXPECT_TRUE(prints(client.ferry({"ls", "v"}), ""));
}

TEST(MemoryOnAFailedDisk, SavesItsChangesOnceTheDiskIsMountedAgain) {
  need(Need::loop_device);
  enter_mount_namespace();
  const Scratch scratch;
  const auto sh = [&](const std::string& script) {
    return prints(run(shell(scratch.path(), "PATH=$PATH:/usr/sbin\n" + script)), "");
  };
  ASSERT_TRUE(
      sh("mkdir disk; truncate -s 8M image; mke2fs -qt ext4 image >&2; mount -o loop image disk"));
  Client client(volume_at(scratch / "disk/v"));
  client.write("saved", "first");
  client.volume().sync_tree();
  client.write("unsaved", "second");
  // EXT4_IOC_SHUTDOWN makes the file system fail as it does when its device has gone.
  std::uint32_t flushes_first = 0;
  ASSERT_EQ(::ioctl(detail::Descriptor(::open((scratch / "disk").c_str(), O_RDONLY)).get(),
                    _IOR('X', 125, std::uint32_t), &flushes_first),
            0);
  ASSERT_TRUE(sh("umount -l disk"));
  EXPECT_NE(errno_from([&] { client.volume().sync_tree(); }), 0);
  EXPECT_THAT(names_in(scratch / "disk"), IsEmpty());

  ASSERT_TRUE(sh("cp image replugged; mount -o loop replugged disk"));
  client.volume().sync_tree();
  EXPECT_EQ(files_below(scratch / "disk/v"), (Files{{"saved", "first"}, {"unsaved", "second"}}));
  client.stop();
  EXPECT_TRUE(sh("umount -l disk"));
}

}  // namespace
}  // namespace ferry::test
