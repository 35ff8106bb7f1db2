// ferry cp as a backup tool, and mv, rm, mkdir and cat.
#include <sys/stat.h>

#include "bench/noise.hpp"
#include "tests/offload/shared_folder.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;

constexpr const char* docs = "ferry://cloud/docs";
constexpr std::size_t size = std::size_t{6} << 20U;

struct stat status_of(const fs::path& path) {
  struct stat status{};
  EXPECT_EQ(::lstat(path.c_str(), &status), 0) << path;
  return status;
}

class Backups : public SharedFolder {
 protected:
  Backups() : SharedFolder({.round_trip = 2ms, .bits_per_second = 100e6}) {}

  std::uint64_t bytes_for(const std::vector<std::string>& words) {
    const auto before = link.bytes();
    EXPECT_TRUE(ends_with(ferry(words), 0));
    return link.bytes() - before;
  }

  /// As a user whom permissions bind, even if the tests run as root.
  [[nodiscard]] Finished ferry_without_privileges(const std::vector<std::string>& words) const {
    auto all = command(words);
    if (::geteuid() == 0)
      all.insert(all.begin(), {"setpriv", "--bounding-set=-dac_override,-dac_read_search"});
    return run(all);
  }

  /// Returns once two thirds of the file have crossed the link.
  Process& begin_copy(const std::string& from, const std::string& to) {
    const auto before = link.bytes();
    copying.emplace(command({"cp", from, to}));
    EXPECT_TRUE(eventually([&] { return link.bytes() > before + size * 2 / 3; }));
    return *copying;
  }

  std::string noise = bench::Noise(1).take(size);
  std::optional<Process> copying;
};

TEST_F(Backups, ManySourcesGoIntoADirectoryPastThoseThatFail) {
  for (const auto* name : {"a.jpg", "b.jpg", "other/a.jpg", "tree/c", "tree/secret", "tree/z"})
    write_file(here / name, name);
  fs::create_directory(here / "tree/closed");
  for (const auto* name : {"tree/secret", "tree/closed"})
    fs::permissions(here / name, fs::perms::none);
  const auto copied = ferry_without_privileges(
      {"cp", "-r", "a.jpg", "missing", "b.jpg", "other/a.jpg", "tree", docs});
  for (const auto* cause :
       {"cannot read missing: No such file", "cannot read tree/secret: Permission denied",
        "cannot list tree/closed", "another source goes to"}) {
    EXPECT_TRUE(ends_with(copied, 1, cause));
  }
  EXPECT_THAT(names_in(shared.path()), ElementsAre("a.jpg", "b.jpg", "tree"));
  EXPECT_THAT(names_in(shared / "tree"), ElementsAre("c", "closed", "z"));
  EXPECT_EQ(read_file(shared / "a.jpg"), "a.jpg");
  for (const auto& top : {here.path(), shared.path()})
    fs::permissions(top / "tree/closed", fs::perms::owner_all);

  EXPECT_TRUE(
      ends_with(ferry({"cp", "a.jpg", "b.jpg", "ferry://cloud/docs/a.jpg"}), 1, "not a directory"));
  EXPECT_TRUE(ends_with(ferry({"cp", "a.jpg"}), 2, "a target"));
}

TEST_F(Backups, AnArchiveKeepsTimesSymlinksAndHolesAndIsNotSentAgain) {
  write_file(here / "tree/old/photo", noise);
  write_file(here / "tree/sparse", "start");
  fs::resize_file(here / "tree/sparse", std::uint64_t{1} << 32U);
  std::ofstream(here / "tree/sparse", std::ios::app) << "middle";
  fs::resize_file(here / "tree/sparse", std::uint64_t{1} << 33U);
  fs::create_symlink("../nowhere", here / "tree/link");
  for (const auto* name : {"tree/old/photo", "tree/old"})
    fs::last_write_time(here / name, fs::last_write_time(here / name) - 1000h);
  fs::permissions(here / "tree/old", fs::perms(0550));

  bytes_for({"cp", "--archive", "tree", docs});
  bytes_for({"cp", "--archive", "ferry://cloud/docs/tree", "back"});
  for (const auto& copy : {shared / "tree", here / "back"}) {
    for (const auto* name : {"old", "old/photo", "sparse", ""}) {
      EXPECT_EQ(fs::last_write_time(copy / name), fs::last_write_time(here / "tree" / name))
          << copy << name;
      EXPECT_EQ(status_of(copy / name).st_mode, status_of(here / "tree" / name).st_mode);
    }
    EXPECT_EQ(fs::read_symlink(copy / "link"), "../nowhere");
    EXPECT_EQ(fs::file_size(copy / "sparse"), std::uint64_t{1} << 33U);
    EXPECT_LT(status_of(copy / "sparse").st_blocks, 1000);
    EXPECT_EQ(run({"dd", "if=" + (copy / "sparse").string(), "bs=1", "skip=4G", "count=6"}).out,
              "middle");
  }

  const auto inode = status_of(shared / "tree/old/photo").st_ino;
  fs::permissions(here / "tree/old/photo", fs::perms(0400));
  EXPECT_TRUE(ends_with(ferry({"cp", "-a", "--json", "tree", docs}), 0, "\"files\": 0"));
  EXPECT_EQ(status_of(shared / "tree/old/photo").st_ino, inode);
  EXPECT_EQ(fs::status(shared / "tree/old/photo").permissions(), fs::perms(0400));
  for (const auto& top : {here / "tree", shared / "tree", here / "back"})
    fs::permissions(top / "old", fs::perms::owner_all);
}

TEST_F(Backups, OnlyDifferencesCrossEitherWayEvenWithNoCache) {
  for (const auto& data : {device.path(), cloud.data()})
    write_file(data / "ferry.toml", "content_cache_size = 0");
  cloud.stop();
  cloud.start();
  write_file(shared / "photo", noise);
  write_file(here / "photo", noise.insert(size / 3, "an edit here"));
  EXPECT_LT(bytes_for({"cp", "photo", docs}), size / 20);
  EXPECT_TRUE(read_file(shared / "photo") == noise);
  write_file(shared / "photo", noise.erase(size / 2, 1000));
  EXPECT_LT(bytes_for({"cp", "ferry://cloud/docs/photo", "."}), size / 20);
  EXPECT_TRUE(read_file(here / "photo") == noise);
}

TEST_F(Backups, DeleteSparesWhatIsExcludedOrUnreadableAndADryRunChangesNothing) {
  for (const auto* name : {"tree/new", "tree/skipped.tmp", "tree/was-a-directory", "tree/closed/a"})
    write_file(here / name, "new");
  for (const auto* name : {"tree/gone/a", "tree/gone/kept.tmp", "tree/extra",
                           "tree/was-a-directory/a", "tree/closed/a"})
    write_file(shared / name, "old");
  std::vector<std::string> words{"cp",    "-r",   "--delete", "--exclude",
                                 "*.tmp", "tree", docs,       "--dry-run"};
  const auto planned = ferry(words);
  EXPECT_TRUE(ends_with(planned, 0, "copy ferry://cloud/docs/tree/new\n"));
  EXPECT_THAT(planned.out, HasSubstr("delete ferry://cloud/docs/tree/extra\n"));
  EXPECT_THAT(names_in(shared / "tree"), ElementsAre("closed", "extra", "gone", "was-a-directory"));

  words.pop_back();
  fs::permissions(here / "tree/closed", fs::perms::none);
  EXPECT_TRUE(ends_with(ferry_without_privileges(words), 1, "cannot list tree/closed"));
  fs::permissions(here / "tree/closed", fs::perms::owner_all);
  EXPECT_THAT(names_in(shared / "tree"), ElementsAre("closed", "gone", "new", "was-a-directory"));
  EXPECT_THAT(names_in(shared / "tree/gone"), ElementsAre("kept.tmp"));
  EXPECT_EQ(read_file(shared / "tree/closed/a"), "old");
  EXPECT_EQ(read_file(shared / "tree/was-a-directory"), "new");
}

TEST_F(Backups, DeleteNeverRemovesItsOwnSource) {
  write_file(shared / "inner/photo", "precious");
  EXPECT_TRUE(ends_with(ferry({"cp", "--delete", "a", "b"}), 2, "-r or --archive"));
  EXPECT_TRUE(ends_with(ferry({"cp", "-r", "--delete", "ferry://cloud/docs/inner/.", docs}), 1,
                        "is in it"));
  EXPECT_TRUE(ends_with(ferry({"cp", "-r", "--delete", shared / "inner/.", docs}), 0));
  EXPECT_EQ(read_file(shared / "inner/photo"), "precious");
}

TEST_F(Backups, VerifyFindsAndMendsATargetThatHasRotted) {
  write_file(here / "photo", noise);
  bytes_for({"cp", "-a", "--verify", "photo", docs});
  auto rotten = noise;
  rotten[size / 2] ^= 1;
  write_file(shared / "photo", rotten);
  fs::last_write_time(shared / "photo", fs::last_write_time(here / "photo"));
  bytes_for({"cp", "-a", "photo", docs});
  EXPECT_TRUE(read_file(shared / "photo") == rotten);
  EXPECT_TRUE(ends_with(ferry({"cp", "-a", "--verify", "photo", docs}), 0, "but other bytes"));
  EXPECT_TRUE(read_file(shared / "photo") == noise);
  EXPECT_LT(bytes_for({"cp", "-a", "--verify", "photo", docs}), size / 100);
}

TEST_F(Backups, ARateLimitHoldsACopyBackAndProgressShowsHowFarItIs) {
  write_file(here / "photo", noise.substr(0, 1'000'000));
  const auto start = std::chrono::steady_clock::now();
  EXPECT_TRUE(ends_with(ferry({"cp", "--limit-rate", "1MB", "--progress", "photo", docs}), 0,
                        "0 of 1 files, "));
  EXPECT_GT(std::chrono::steady_clock::now() - start, 700ms);
  EXPECT_TRUE(ends_with(ferry({"cp", "--limit-rate", "fast", "photo", docs}), 2, "is not a size"));
}

TEST_F(Backups, ACopyWaitsOutAnOutageResumesAndLeavesNoPartFile) {
  for (const bool goes_up : {true, false}) {
    noise = bench::Noise(goes_up ? 2 : 3).take(size);
    const auto [from, to] =
        goes_up ? std::pair(here / "up", shared / "up") : std::pair(shared / "down", here / "down");
    write_file(from, noise);
    const auto before = link.bytes();
    goes_up ? begin_copy("up", docs) : begin_copy("ferry://cloud/docs/down", ".");
    cloud.stop(SIGKILL);
    cloud.start();
    EXPECT_TRUE(ends_with(copying->wait(), 0));
    EXPECT_TRUE(read_file(to) == noise);
    EXPECT_LT(link.bytes() - before, size * 3 / 2) << to;
  }
  EXPECT_THAT(names_in(shared.path()), ElementsAre("down", "up"));
  EXPECT_THAT(names_in(here.path()), ElementsAre("down", "up"));
  EXPECT_FALSE(fs::exists(device / "rescued"));
}

TEST_F(Backups, AKilledCopyIsResumedByTheNext) {
  write_file(here / "photo", noise);
  begin_copy("photo", docs).signal(SIGKILL);
  copying->wait();
  EXPECT_LT(bytes_for({"cp", "photo", docs}), size * 2 / 3);
  EXPECT_TRUE(read_file(shared / "photo") == noise);
  EXPECT_THAT(names_in(shared.path()), ElementsAre("photo"));
}

using FileCommands = Backups;

TEST_F(FileCommands, MkdirCatAndRmWorkOnAShareAndGoOnPastAFailure) {
  const auto in = [](const std::string& path) { return "ferry://cloud/docs/" + path; };
  EXPECT_TRUE(ends_with(ferry({"mkdir", in("a/b"), in("c")}), 1, "a/b: No such file"));
  EXPECT_TRUE(ends_with(ferry({"mkdir", "-p", in("a/b"), in("c")}), 0));
  write_file(shared / "a/b/photo", noise);
  write_file(shared / "text", "text");
  const auto printed = ferry({"cat", in("text"), in("c"), in("a/b/photo")});
  EXPECT_TRUE(printed.status == 1 && printed.out == "text" + noise);
  EXPECT_THAT(printed.err, HasSubstr("Is a directory"));

  EXPECT_TRUE(ends_with(ferry({"rm", in("a"), in("missing"), in("text")}), 1, "add -r"));
  EXPECT_TRUE(ends_with(ferry({"rm", "-r", docs}), 1, "top of a volume"));
  EXPECT_TRUE(
      ends_with(ferry({"rm", "-r", "ferry://cloud/archive/a"}), 1, "must share it for writing"));
  EXPECT_THAT(names_in(shared.path()), ElementsAre("a", "c"));
  EXPECT_TRUE(ends_with(ferry({"rm", "-rf", in("a"), in("missing"), in("c/")}), 0));
  EXPECT_THAT(names_in(shared.path()), IsEmpty());
}

TEST_F(FileCommands, RmAndMvTakeASymlinkAndNotWhatItPointsTo) {
  write_file(here / "photos/a", "precious");
  for (const auto* name : {"one", "two", "tree/three"}) {
    fs::create_directories((here / name).parent_path());
    fs::create_directory_symlink(here / "photos", here / name);
  }
  EXPECT_TRUE(ends_with(ferry({"rm", "-r", "one/", "tree"}), 0));
  EXPECT_TRUE(ends_with(ferry({"mv", "two", docs}), 0));
  EXPECT_THAT(names_in(here.path()), ElementsAre("photos"));
  EXPECT_EQ(read_file(here / "photos/a"), "precious");
  EXPECT_TRUE(fs::is_symlink(shared / "two"));
}

TEST_F(FileCommands, MvRenamesInsideAVolumeAndRemovesOnlyWhatHasArrived) {
  write_file(here / "tree/deep/photo", noise);
  ::mkfifo((here / "tree/pipe").c_str(), 0600);
  EXPECT_TRUE(ends_with(ferry({"mv", "tree", docs}), 1, "tree/pipe stays"));
  EXPECT_THAT(names_in(here / "tree"), ElementsAre("pipe"));
  EXPECT_LT(bytes_for({"mv", "ferry://cloud/docs/tree/deep", "ferry://cloud/docs/moved"}),
            size / 100);
  EXPECT_TRUE(read_file(shared / "moved/photo") == noise);
  EXPECT_TRUE(ends_with(ferry({"mv", "ferry://cloud/docs/moved", "ferry://cloud/docs/moved/in"}), 1,
                        "is inside it"));
  EXPECT_TRUE(ends_with(ferry({"mv", "ferry://cloud/docs/moved/photo", "."}), 0));
  EXPECT_TRUE(read_file(here / "photo") == noise);
  EXPECT_THAT(names_in(shared / "moved"), IsEmpty());
}

TEST_F(FileCommands, MvOntoItselfUnderAnotherNameLosesNothing) {
  write_file(shared / "tree/photo", "precious");
  EXPECT_EQ(ferry({"mv", shared / "tree/photo", "ferry://cloud/docs/tree"}).status, 1);
  EXPECT_EQ(ferry({"mv", "ferry://cloud/docs/tree/photo", shared / "tree"}).status, 1);
  EXPECT_EQ(ferry({"mv", shared / "tree", docs}).status, 1);
  EXPECT_EQ(read_file(shared / "tree/photo"), "precious");
}

}  // namespace
}  // namespace ferry::test
