#include <sys/resource.h>

#include "bench/shaper.hpp"
#include "ferry/node.hpp"
#include "tests/offload/shared_folder.hpp"
#include "tests/support/failure.hpp"

namespace ferry::test {
namespace {

/// Two devices that use the files of a `ferry serve`, which shares one folder in several ways.
class Configured : public testing::Test {
 protected:
  Configured() {
    reader.join(cloud.invite(), "cloud");
    writer.join(cloud.invite(), "cloud");
  }

  [[nodiscard]] std::string cloud_config() const {
    const auto path = "{ path = '" + shared.path().string() + "'";
    return "policy = 'write-update'\nmirrors = ['" + mirror.path().string() + "']\n[shares]\n" +
           "plain = " + path + " }\n" + "lazy = " + path + ", policy = 'write-invalidate' }\n" +
           "relaxed = " + path + ", policy = 'write-invalidate', relaxation = '1h' }\n" +
           "fonts = '" + mirror.path().string() + "'";
  }

  struct Seen {
    bool pushed;  ///< The new bytes came before they were read.
    std::string content;
  };

  /// What the reader of a new file in `volume` sees when the other device changes it.
  Seen after_a_write(const std::string& volume) {
    const auto name = std::to_string(++files);
    write_file(shared / name, "old");
    const auto read = reader.open_volume(volume).open(name);
    auto written = writer.open_volume(volume).open(name, O_RDWR);
    EXPECT_EQ(written.read_at(0, 3), "old");
    EXPECT_EQ(read.read_at(0, 3), "old");
    const auto before = written.traffic().from_home;
    written.write_at(0, "new");
    written.sync();
    return {written.traffic().from_home > before, read.read_at(0, 3)};
  }

  void name_volume(const std::string& entry) const {
    for (const auto* node : {&reader, &writer}) {
      write_file(node->data_directory() / "ferry.toml", "[volumes]\n" + entry);
    }
  }

  Scratch shared;
  Scratch mirror;
  Served cloud{{}, cloud_config()};
  Node reader{{.temporary = true, .mirrors = {mirror.path()}}};
  Node writer{{.temporary = true}};
  int files = 0;
};

TEST_F(Configured, ThePolicyComesFromTheVolumeThenTheShareThenTheNode) {
  name_volume("eager = { url = 'ferry://cloud/lazy', policy = 'write-update' }");
  EXPECT_TRUE(after_a_write("ferry://cloud/plain").pushed);
  EXPECT_FALSE(after_a_write("ferry://cloud/lazy").pushed);
  EXPECT_TRUE(after_a_write("eager").pushed);
}

TEST_F(Configured, OnlyARelaxedShareOrVolumeReadsOldData) {
  name_volume(
      "easy = { url = 'ferry://cloud/lazy', relaxation = '1h' }\n"
      "strict = { url = 'ferry://cloud/relaxed', relaxation = 0 }");
  EXPECT_EQ(after_a_write("strict").content, "new");
  EXPECT_EQ(after_a_write("ferry://cloud/lazy").content, "new");
  EXPECT_EQ(after_a_write("ferry://cloud/relaxed").content, "old");
  EXPECT_EQ(after_a_write("easy").content, "old");
}

TEST_F(Configured, AMirrorIsReadLocallyByThoseWhoDeclareIt) {
  write_file(mirror / "serif", "glyphs");
  for (auto* node : {&reader, &writer}) {
    const auto file = node->open_volume("ferry://cloud/fonts").open("serif");
    EXPECT_EQ(file.read_at(0, 100), "glyphs");
    EXPECT_EQ(file.traffic().from_home > 0, node == &writer);
  }
}

TEST_F(Configured, SyncBringsHomeWhatAnotherNodeStillHolds) {
  std::filesystem::create_directory(shared / "deep");
  auto file = writer.open_volume("ferry://cloud/lazy/deep").open("log", O_WRONLY | O_CREAT);
  file.write("unsent");
  EXPECT_TRUE(ends_with(
      run({FERRY_PROGRAM, "sync", "ferry://cloud/plain", "--data", reader.data_directory()}), 0));
  EXPECT_EQ(read_file(shared / "deep/log"), "unsent");
}

TEST_F(Configured, SyncFailsIfAWriteCouldNotBeStored) {
  const rlimit one_mib{1U << 20U, 1U << 20U};
  ASSERT_EQ(::prlimit(cloud.process().id(), RLIMIT_FSIZE, &one_mib, nullptr), 0);
  auto file = writer.open_volume("ferry://cloud/lazy").open("log", O_WRONLY | O_CREAT);
  file.write_at(2U << 20U, "too far");
  EXPECT_TRUE(ends_with(cloud.ferry({"sync", "ferry://local/plain"}), 1, "File too large"));
}

TEST(SharedFile, AnOpenSessionHearsOnceThatALaterWritersNodeWasLost) {
  const Scratch shared;
  write_file(shared / "log", "old");
  Served cloud({}, "peer_timeout = 2\n[shares]\ndocs = '" + shared.path().string() + "'");
  bench::Shaper link(cloud.address());
  Node first({.temporary = true});
  Node later({.temporary = true, .peer_timeout = std::chrono::seconds(2)});
  first.join(cloud.invite(), "cloud");
  later.join(cloud.invite(), "cloud", link.address());
  auto file = first.open_volume("ferry://cloud/docs").open("log", O_RDWR);
  auto lost = later.open_volume("ferry://cloud/docs").open("log", O_RDWR);
  lost.write_at(0, "new");

  link.set_silent(true);
  EXPECT_FAILS(file.sync(), unreachable, "perhaps with its last writes");
  file.sync();
}

}  // namespace
}  // namespace ferry::test
