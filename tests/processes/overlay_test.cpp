// The file layer's own actors on the move, leases, and what happens outside Ferry.
#include <future>
#include <nlohmann/json.hpp>

#include "tests/support/two_nodes.hpp"

namespace ferry::test {
namespace {

using nlohmann::json;
using testing::HasSubstr;

/// The first actor of `type` in the output of `ferry ps --json`, or null.
json listed(const Finished& ps, const std::string& type) {
  const auto listing = json::parse(ps.out);
  for (const auto& actor : listing["actors"]) {
    if (actor["type"] == type) return actor;
  }
  return nullptr;
}

class Overlay : public ImpatientNodes {
 protected:
  Overlay() { write_file(path, std::string(1 << 20, '.')); }

  json here(const std::string& type) { return listed(ferry({"ps", "--json"}), type); }
  static json on(const Served& server, const std::string& type) {
    return listed(server.ferry({"ps", "--json"}), type);
  }
  static std::string read(const Ref<Clerk>& clerk, std::size_t size = 5) {
    return clerk.call<&Clerk::read_at>(0, size).get();
  }

  std::filesystem::path path = scratch / "file";
};

TEST_F(Overlay, MovingASessionMovesItsTaskAndKeepsItsId) {
  const auto clerk = node.spawn<Clerk>(node.open(path));
  const std::string session = here("ferry.session")["id"];
  ASSERT_EQ(ferry({"move", session, "cloud"}).status, 0);
  EXPECT_EQ(clerk.where(), "cloud");
  EXPECT_EQ(on(cloud, "ferry.session")["id"], session);
  ASSERT_EQ(cloud.ferry({"move", session, "device"}).status, 0);
  EXPECT_EQ(clerk.where(), "home");

  clerk.stop();
  const auto held_by_the_app = node.open(path);
  EXPECT_THAT(ferry({"move", "ferry.session", "cloud"}).err, HasSubstr("moves with its task"));
}

TEST_F(Overlay, AFileMovesOnCommandAndServesAllNodesFromThere) {
  add_server("other");
  auto file = node.open(path, O_RDWR);
  const auto clerk = on_cloud<Clerk>(file.duplicate());
  clerk.call<&Clerk::write_at>(0, "cloud").get();
  EXPECT_THAT(ferry({"move", "ferry.disk", "cloud"}).err, HasSubstr("stay on its home's disk"));
  ASSERT_EQ(ferry({"move", "ferry.file", "cloud"}).status, 0);
  EXPECT_EQ(on(cloud, "ferry.file")["node"], "local");

  EXPECT_EQ(file.read_at(0, 5), "cloud");
  file.write_at(0, "phone");
  EXPECT_EQ(read(clerk), "phone");
  clerk.move_to("other");
  EXPECT_EQ(read(clerk), "phone");
  // A grant that is new to it makes it come home to check.
  EXPECT_EQ(read(on_cloud<Clerk>(node.open(path))), "phone");
  EXPECT_EQ(here("ferry.file")["node"], "local");
}

TEST_F(Overlay, AFileGoesByItselfToItsOnlyUserAndReturnsWhenOthersUseIt) {
  auto file = node.open(path, O_RDWR);
  const auto clerk = on_cloud<Clerk>(file.duplicate());
  for (int i = 0; i < 300; ++i) clerk.call<&Clerk::stat_size>().get();
  EXPECT_EQ(here("ferry.file")["node"], "cloud");
  for (int i = 0; i < 20; ++i) EXPECT_EQ(file.stat().size, 1U << 20U);
  EXPECT_EQ(here("ferry.file")["node"], "local");
}

TEST_F(Overlay, AFileNeverGoesByItselfToANodeThatMayOnlyRead) {
  const auto clerk = on_cloud<Clerk>(node.open(path));
  for (int i = 0; i < 300; ++i) clerk.call<&Clerk::stat_size>().get();
  EXPECT_EQ(here("ferry.file")["node"], "local");
}

TEST_F(Overlay, TheHomeGoesOnWhenAFileIsLostWithItsHost) {
  auto file = node.open(path, O_RDWR);
  const auto clerk = on_cloud<Clerk>(file.duplicate()).call<&Clerk::hire>().get();
  clerk.tell<&Clerk::write_at>(0, "saved");
  clerk.call<&Clerk::sync>().get();
  ASSERT_EQ(ferry({"move", "ferry.file", "cloud"}).status, 0);
  cloud.stop(SIGKILL);
  cloud.start();

  EXPECT_FAILS(file.sync(), unreachable, "perhaps with its last writes");
  file.write_at(5, "!");
  EXPECT_EQ(read(on_cloud<Clerk>(file.duplicate()), 6), "saved!");
}

TEST_F(Overlay, SessionsOnOtherNodesGoOnWhenAFileIsLostWithItsHost) {
  add_server("other");
  add_server("third");
  auto file = node.open(path, O_RDWR);
  // Its home is "other", so no replay would make its writes again.
  auto employer = node.spawn<Clerk>(file.duplicate());
  employer.move_to("other");
  const auto writer = employer.call<&Clerk::hire>().get();
  // This one first uses its session after the loss, with the address of the lost File.
  auto latecomer = node.spawn<Clerk>(file.duplicate());
  latecomer.move_to("third");
  writer.call<&Clerk::write_at>(0, "saved").get();
  ASSERT_EQ(ferry({"move", "ferry.file", "cloud"}).status, 0);
  writer.call<&Clerk::write_at>(0, "dirty").get();
  cloud.stop(SIGKILL);
  writer.call<&Clerk::write_at>(5, " too").get();

  EXPECT_EQ(read(latecomer, 10), "dirty too.");
  EXPECT_EQ(file.read_at(0, 10), "dirty too.");
  writer.call<&Clerk::write_at>(9, "!").get();
  writer.call<&Clerk::sync>().get();
  EXPECT_THAT(read_file(path), testing::StartsWith("dirty too!"));
  file.sync();
}

TEST_F(Overlay, ATaskLosesNothingWhenItsFileIsLostWithIt) {
  auto file = node.open(path, O_RDWR);
  const auto clerk = on_cloud<Clerk>(file.duplicate());
  clerk.tell<&Clerk::write>("saved");
  clerk.call<&Clerk::sync>().get();
  ASSERT_EQ(ferry({"move", "ferry.file", "cloud"}).status, 0);
  clerk.call<&Clerk::write>(" dirty").get();
  cloud.stop(SIGKILL);
  cloud.start();

  clerk.call<&Clerk::write>("!").get();
  file.sync();
  clerk.move_to("cloud");
  EXPECT_EQ(read(clerk, 13), "saved dirty!.");
}

TEST_F(Overlay, ABlockManagerMovesOnCommandWithItsWarmAndDirtyBlocks) {
  auto& other = add_server("other");
  ASSERT_EQ(cloud.ferry({"join", other.invite(), "--as", "other"}).status, 0);
  const auto file = node.open(path, O_RDWR);
  const auto first = on_cloud<Clerk>(file.duplicate());
  const auto second = node.spawn<Clerk>(file.duplicate());
  second.move_to("other");
  first.tell<&Clerk::hash_rest>();
  first.call<&Clerk::write_at>(0, "dirty").get();

  const std::string blocks = on(cloud, "ferry.blocks")["id"];
  ASSERT_EQ(cloud.ferry({"move", blocks, "other"}).status, 0);
  EXPECT_THAT(other.ferry({"ps"}).out, testing::ContainsRegex(blocks + ".* 1048576 bytes cached"));
  EXPECT_TRUE(read(second, 1 << 20) == "dirty" + std::string((1 << 20) - 5, '.'));
  EXPECT_EQ(file.traffic().from_home, 1U << 20U);
  EXPECT_EQ(read(first), "dirty");
}

TEST_F(Overlay, WarmBlocksFollowTheirTaskBetweenCloseNodesFarFromHome) {
  auto& near = servers.emplace_back(std::vector<std::string>{"--load", FERRY_TEST_ACTORS});
  const bench::Shaper far(near.address(), {std::chrono::milliseconds(300)});
  node.join(near.invite(), "near", far.address());
  ASSERT_EQ(near.ferry({"join", cloud.invite(), "--as", "cloud"}).status, 0);
  const auto file = node.open(path);
  const auto clerk = node.spawn<Clerk>(file.duplicate());
  clerk.move_to("near");
  read(clerk, 1 << 20);

  const std::string blocks = on(near, "ferry.blocks")["id"];
  clerk.move_to("cloud");
  ASSERT_TRUE(eventually(
      [&] { return cloud.ferry({"ps"}).out.find("1048576 bytes cached") != std::string::npos; }));
  EXPECT_THAT(cloud.ferry({"ps"}).out, HasSubstr(blocks));
  EXPECT_EQ(read(clerk, 1 << 20).size(), 1U << 20U);
  EXPECT_EQ(file.traffic().from_home, 1U << 20U);
  clerk.stop();
  near.stop();
}

TEST_F(Overlay, ACacheStaysWarmWhileItsTaskIsAwayAndFetchesOnlyWhatChanged) {
  auto file = node.open(path, O_RDWR);
  const auto clerk = on_cloud<Clerk>(file.duplicate());
  read(clerk, 1 << 20);
  clerk.move_to("home");
  file.write_at(1, "new");
  clerk.move_to("cloud");
  EXPECT_THAT(read(clerk, 1 << 20), testing::StartsWith(".new."));
  EXPECT_EQ(file.traffic().from_home, (1U << 20U) + 3);
}

TEST_F(Overlay, AFileGoesStraightToTheSystemAgainOnceOtherNodesAreDone) {
  auto file = node.open(path, O_RDWR);
  EXPECT_THAT(here("ferry.disk")["detail"].get<std::string>(), HasSubstr("used only here"));
  const auto clerk = on_cloud<Clerk>(file.duplicate());
  clerk.call<&Clerk::size>().get();
  EXPECT_THAT(here("ferry.disk")["detail"].get<std::string>(), HasSubstr("shared"));
  clerk.stop();
  EXPECT_TRUE(eventually(
      [&] { return here("ferry.disk")["detail"] == path.string() + ": used only here"; }));
  file.write("at once");
  EXPECT_THAT(read_file(path), testing::StartsWith("at once"));
}

TEST_F(Overlay, WritesByAProgramOutsideFerryReachOtherNodesCaches) {
  const auto clerk = on_cloud<Clerk>(node.open(path));
  EXPECT_EQ(read(clerk), ".....");
  write_file(path, "short");
  EXPECT_TRUE(eventually([&] { return read(clerk, 100) == "short"; }));

  // One that opens the file afterwards never sees the old bytes, even for a moment.
  for (int i = 0; i < 30; ++i) {
    write_file(path, std::to_string(i));
    ASSERT_EQ(read(on_cloud<Clerk>(node.open(path))), std::to_string(i));
  }
}

TEST_F(Overlay, ARelaxedSessionKeepsItsRelaxationWhereverItGoes) {
  auto file = node.open(path, O_RDWR);
  file.set_policy(Policy::write_invalidate);
  auto relaxed = node.open_directory(scratch.path()).with({.relaxation = std::chrono::hours(1)});
  const auto clerk = on_cloud<Clerk>(relaxed.open("file"));
  const auto strict =
      on_cloud<Clerk>(relaxed.with({.relaxation = std::chrono::seconds(0)}).open("file"));
  EXPECT_EQ(read(clerk), ".....");
  file.write_at(0, "fresh");
  EXPECT_EQ(read(clerk), ".....");
  EXPECT_EQ(read(strict), "fresh");
  EXPECT_FAILS(file.set_relaxation(std::chrono::seconds(-1)), invalid_argument, "0 to 24 hours");
}

TEST(Lease, ACutOffReaderStopsServingBeforeTheHomeWrites) {
  const Scratch scratch;
  write_file(scratch / "shared" / "file", "old");
  // The home's timeout sets the lease, and the reader's keeps it from giving the home up.
  const Served home({"--share", "files=" + (scratch / "shared").string()}, "peer_timeout = 4");
  bench::Shaper link(home.address());
  Node reader({.temporary = true, .peer_timeout = std::chrono::minutes(5)});
  reader.join(home.invite(), "origin", link.address());
  Node writer({.temporary = true});
  writer.join(home.invite(), "origin");
  const auto cached = reader.open_volume("ferry://origin/files").open("file");
  EXPECT_EQ(cached.read_at(0, 3), "old");

  link.set_silent(true);
  writer.open_volume("ferry://origin/files").open("file", O_WRONLY).write("new");
  auto read = std::async(std::launch::async, [&] { return cached.read_at(0, 3); });
  EXPECT_EQ(read.wait_for(std::chrono::milliseconds(200)), std::future_status::timeout);
  reader.forget("origin");
  EXPECT_FAILS(read.get(), denied, "its home is lost");
}

}  // namespace
}  // namespace ferry::test
