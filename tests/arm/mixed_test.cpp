// Nodes of this machine's build together with those of a cross-build, which run under qemu.
// FERRY_ARM_BUILD names the directory of that build.
#include "tests/examples/studio.hpp"
#include "tests/programs/device.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;

struct Build {
  fs::path directory;
  std::string architecture;
  Words runner;

  [[nodiscard]] Words ferry(const Words& words) const {
    return runner + Words{directory / "bin/ferry"} + words;
  }
  [[nodiscard]] fs::path traveller() const { return directory / "tests/bin/ferry-test-traveller"; }
};

const Build x86{FERRY_BUILD, "x86_64", {}};

Build arm_build(const Words& environment = {}) {
  const char* given = std::getenv("FERRY_ARM_BUILD");
  if (given == nullptr) throw std::runtime_error("run this through ./dev test --arm64");
  const fs::path directory = given;
  return {directory, directory.filename() == "arm64" ? "aarch64" : "armv7l",
          Words{"env"} + environment + Words{directory / "run"}};
}

class Mixed : public Studio {
 protected:
  Mixed() { write("folder/input", "onetwosixtenoak"); }

  static std::string must(const Words& command) {
    const auto finished = run(command);
    EXPECT_EQ(finished.status, 0) << finished.err;
    return finished.out;
  }

  void pair(const Build& device, const Build& server, const Words& options) {
    cloud.emplace(server.ferry(
        Words{"serve", "--data", scratch / "cloud", "--listen", "127.0.0.1:0"} + options));
    cloud->first_line();
    const auto token = Process(server.ferry({"invite", "--data", scratch / "cloud"})).first_line();
    must(device.ferry({"join", token, "--as", "cloud", "--data", data}));
  }

  /// Runs the app from a folder that also has the builds `beside`.
  Finished travel(const Build& device, const std::vector<Build>& beside, const Words& places) {
    const auto app = scratch / device.architecture / "app";
    fs::create_directories(app.parent_path());
    fs::copy(device.traveller(), app, fs::copy_options::skip_existing);
    for (const auto& other : beside)
      fs::copy(other.traveller(), app.string() + "." + other.architecture);
    return run(device.runner + Words{app, data, scratch / "folder"} + places);
  }

  void expect_travels_from(const Build& device) {
    pair(device, x86, {"--allow-code", "--allow-unconfined"});
    EXPECT_TRUE(prints(travel(device, {x86}, {"home", "cloud", "home", "cloud", "home"}),
                       "ARM one 233 4 1\nx86 two 234 5 12\nARM six 235 6 123\nx86 ten 236 7 "
                       "1234\nARM oak 237 8 12345\n"));
    EXPECT_EQ(read("folder/log"), "onetwosixtenoak");
  }

  const Build arm = arm_build();
  const fs::path data = scratch / "data";
  std::optional<Process> cloud;
};

TEST_F(Mixed, AnArmAppSendsItsX86BuildAndItsTaskMovesBothWaysWithOpenFiles) {
  expect_travels_from(arm);
}

// qemu-user only imitates larger pages, and leaves the end of a mapping's last page unmapped. From
// 16 KiB on, that crashes the dynamic loader or RocksDB's start-up.
TEST_F(Mixed, TheSameWorksWithPagesOf8KiB) {
  expect_travels_from(arm_build({"QEMU_PAGESIZE=8192"}));
}

// qemu-user cannot make the namespaces that confine a worker.
TEST_F(Mixed, AnX86AppSendsItsArmBuildToAnArmServer) {
  pair(x86, arm, {"--allow-code", "--allow-unconfined"});
  EXPECT_TRUE(prints(travel(x86, {arm}, {"home", "cloud", "home"}),
                     "x86 one 233 4 1\nARM two 234 5 12\nx86 six 235 6 123\n"));
}

TEST_F(Mixed, AnAppWithNoBuildForTheServerIsToldWhichToAdd) {
  pair(arm, x86, {"--allow-code", "--allow-unconfined"});
  EXPECT_TRUE(ends_with(travel(arm, {}, {"cloud"}), 1, "put a build beside it as app.x86_64"));
}

TEST_F(Mixed, ADataDirectoryGoesFromEachToTheOtherWithItsTaskAndItsUnsentChanges) {
  EXPECT_TRUE(prints(travel(arm, {}, {"home"}), "ARM one 233 4 1\n"));
  EXPECT_TRUE(prints(travel(x86, {}, {"home"}), "x86 two 234 5 12\n"));
  EXPECT_TRUE(prints(travel(arm, {}, {"home"}), "ARM six 235 6 123\n"));

  fs::create_directory(scratch / "store");
  write("data/ferry.toml", "[volumes.v]\nurl = 'file://" + (scratch / "store").string() +
                               "'\ncompress = true\nencryption_key = 'a long enough phrase'\n");
  const auto on = [&](const Build& build, const Words& words) {
    return must(build.ferry(words + Words{"--data", data}));
  };
  on(x86, {"mode", "v", "weak"});
  for (const auto& [writer, sender] : {std::pair(arm, x86), std::pair(x86, arm)}) {
    const auto name = "v/\xc3\xa9 from " + writer.architecture;
    on(writer, {"cp", scratch / "folder/input", name});
    EXPECT_THAT(on(sender, {"mode", "v"}), testing::HasSubstr("1 unsent"));
    on(sender, {"sync", "v"});
    // A device that has only the store reads what the other processor has sealed.
    const Scratch other;
    fs::copy(data / "ferry.toml", other / "ferry.toml");
    EXPECT_EQ(must(writer.ferry({"cat", name, "--data", other.path()})), "onetwosixtenoak");
  }
}

TEST_F(Mixed, AnArmDeviceCopiesToAndRunsAProgramOnAnX86Server) {
  fs::create_directory(scratch / "share");
  pair(arm, x86, {"--allow-exec", "--share", "docs=" + (scratch / "share").string()});
  shell("head -c 3000000 /dev/urandom >folder/large; ln -s large folder/link");
  must(arm.ferry(
      {"cp", "--archive", "--verify", scratch / "folder", "ferry://cloud/docs/", "--data", data}));
  EXPECT_EQ(shell("diff -r --no-dereference folder share/folder"), "");
  EXPECT_EQ(must(Words{"env", "-C", scratch / "folder"} +
                 arm.ferry({"exec", "--on", "cloud", "--data", data, "--", "sh", "-c",
                            "uname -m; cp link copy"})),
            "x86_64\n");
  EXPECT_EQ(shell("cmp folder/large folder/copy"), "");
}

// The 32-bit build has neither `ferry run` nor ferry-photo.
using Mixed64 = Mixed;

TEST_F(Mixed64, AnUnmodifiedArmProgramWorksOnAnX86ServersShare) {
  pair(arm, x86, {"--share", "docs=" + (scratch / "folder").string()});
  EXPECT_EQ(must(arm.ferry({"run", "--data", data, "--map", "/far=ferry://cloud/docs", "--",
                            arm.directory / "tests/bin/ferry-test-plain", "/far"})),
            "input 15\ncopy 15\n");
  EXPECT_EQ(read("folder/made/copy"), "onetwosixtenoak");
}

TEST_F(Mixed64, PhotosComeOutByteIdenticalOnEitherProcessorAndHoppingBetweenThem) {
  pair(arm, x86, {"--load", x86.directory / "lib/libferry_photo.so"});
  shell("mkdir in; cp $(dirname $REAL)/Storm.jpg in");
  shoot("base.png", "640x400");
  shoot_raw("in/raw.dng", "shot.ppm", 640, 400);
  shell(
      "cd in; convert ../base.png -depth 16 -alpha set -channel A -evaluate set 70% "
      "png64:deep.png; "
      "convert ../base.png -colorspace Gray -orient RightTop turned.tif; convert ../base.png "
      "lossy.webp; "
      "convert ../base.png -define webp:lossless=true exact.webp; convert ../base.png plain.bmp; "
      "convert ../base.png -interlace JPEG steps.jpg; heif-enc -o phone.heic ../base.png; heif-enc "
      "--avif -o web.avif ../base.png");
  const auto enhance = [&](const Build& build, const std::string& out, const Words& options) {
    must(build.runner +
         Words{build.directory / "bin/ferry-photo", "--data", data, "--out", scratch / out, "--ops",
               "denoise,contrast,brighten,vibrance,sharpen,colour,noise,watermark",
               scratch / "in"} +
         options);
  };
  enhance(x86, "x86", {"--on", "local"});
  enhance(arm, "arm", {"--on", "local"});
  enhance(arm, "both", {"--on", "cloud", "--hop"});
  EXPECT_EQ(shell("ls x86 | wc -l"), "10\n");
  EXPECT_EQ(shell("diff -rq -x '.*' x86 arm; diff -rq -x '.*' x86 both"), "");
}

}  // namespace
}  // namespace ferry::test
