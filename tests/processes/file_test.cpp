#include <sys/resource.h>

#include <random>
#include <set>

#include "tests/support/two_nodes.hpp"

namespace ferry::test {
namespace {

using testing::HasSubstr;
using testing::Not;

std::string noise(std::size_t size, unsigned seed) {
  // NOLINTNEXTLINE(*-random-generator-seed): each run does the same
  std::mt19937 random(seed);
  std::string bytes(size, '\0');
  for (auto& byte : bytes) byte = static_cast<char>(random());
  return bytes;
}

class Files : public TwoNodes {
 protected:
  File create(const std::string& content, int flags = O_RDWR) {
    write_file(path, content);
    return node.open(path, flags);
  }
  std::filesystem::path path = scratch / "file";
};

TEST_F(Files, TheOffsetIsKeptAcrossMoves) {
  auto file = create("0123456789abcdef");
  EXPECT_EQ(file.read(2), "01");
  const auto clerk = on_cloud<Clerk>(std::move(file));
  EXPECT_EQ(clerk.call<&Clerk::read>(3).get(), "234");
  clerk.move_to("home");
  clerk.call<&Clerk::write>("HH").get();
  clerk.move_to("cloud");
  clerk.call<&Clerk::write>("CC").get();
  clerk.move_to("home");
  EXPECT_EQ(clerk.call<&Clerk::read>(100).get(), "9abcdef");
  clerk.stop();
  EXPECT_EQ(read_file(path), "01234HHCC9abcdef");
}

TEST_F(Files, AFileIsNotOpenedAgainSoItOutlivesItsName) {
  const auto clerk = node.spawn<Clerk>(create("still here"));
  std::filesystem::remove(path);
  write_file(path, "an impostor");
  for (const char* place : {"cloud", "home", "cloud"}) clerk.move_to(place);
  EXPECT_EQ(clerk.call<&Clerk::read>(100).get(), "still here");
}

TEST_F(Files, ASessionInAMessageStartsAtTheSendersOffsetAndCanComeBack) {
  auto file = create("0123456789");
  file.seek(4);
  const auto clerk = on_cloud<Clerk>();
  clerk.tell<&Clerk::take>(file);
  file.close();
  EXPECT_EQ(clerk.call<&Clerk::read>(2).get(), "45");
  EXPECT_EQ(clerk.call<&Clerk::give>().get().read(100), "6789");
}

TEST_F(Files, AStreamLeavesTheOffsetJustPastWhatItRead) {
  const auto clerk = on_cloud<Clerk>(create("one\ntwo\nthree"));
  EXPECT_EQ(clerk.call<&Clerk::read_line>().get(), "one");
  clerk.move_to("home");
  EXPECT_EQ(clerk.call<&Clerk::read_line>().get(), "two");
  EXPECT_EQ(clerk.call<&Clerk::seek_from_end>(-2).get(), 11U);
  EXPECT_EQ(clerk.call<&Clerk::read_line>().get(), "ee");
}

TEST_F(Files, AStreamMixesReadsWritesAndSeeksAndThrowsTheFilesErrors) {
  auto file = create("12 34 56");
  FileStream stream(file);
  int number = 0;
  stream >> number;
  stream << "," << number;
  EXPECT_EQ(stream.tellp(), 5);
  stream.seekp(0, std::ios::end) << std::string(100'000, 'x') << std::flush;
  EXPECT_EQ(read_file(path), "12,12 56" + std::string(100'000, 'x'));

  auto read_only = node.open(path);
  EXPECT_FAILS(FileStream(read_only) << "no" << std::flush, denied, "open only to read");
}

TEST_F(Files, RandomUseFromThreeNodesWithMovesNeverReadsAStaleByte) {
  add_server("other");
  const std::vector<std::string> places{"home", "cloud", "other"};
  std::string model = noise(200'000, 1);
  const auto file = create(model);
  std::vector<Ref<Clerk>> clerks;
  for (const auto& place : places)
    clerks.emplace_back(node.spawn<Clerk>(file.duplicate())).move_to(place);

  // NOLINTNEXTLINE(*-random-generator-seed): each run does the same
  std::mt19937 random(20);
  for (unsigned step = 0; step < 2000; ++step) {
    const auto& clerk = clerks[random() % clerks.size()];
    const std::size_t at = random() % (model.size() + 5000);
    const std::size_t size = 1 + random() % (random() % 8 == 0 ? 150'000 : 300);
    const auto dice = random() % 100;
    if (dice < 45) {
      ASSERT_TRUE(clerk.call<&Clerk::read_at>(at, size).get() ==
                  model.substr(std::min(at, model.size()), size))
          << "step " << step;
    } else if (dice < 78) {
      clerk.call<&Clerk::write_at>(at, noise(size, step)).get();
      model.resize(std::max(model.size(), at + size));
      model.replace(at, size, noise(size, step));
    } else if (dice < 86) {
      ASSERT_EQ(clerk.call<&Clerk::append>(noise(size, step)).get(), model.size());
      model += noise(size, step);
    } else if (dice < 91) {
      ASSERT_EQ(clerk.call<&Clerk::size>().get(), model.size()) << "step " << step;
    } else if (dice < 93) {
      ASSERT_EQ(clerk.call<&Clerk::stat_size>().get(), model.size()) << "step " << step;
    } else if (dice < 96) {
      clerk.call<&Clerk::truncate>(at).get();
      model.resize(at);
    } else {
      clerk.move_to(places[random() % places.size()]);
    }
  }
  clerks.front().call<&Clerk::sync>().get();
  EXPECT_TRUE(read_file(path) == model);
}

TEST_F(Files, AppendsFromTwoNodesAtOnceAreAllWhole) {
  auto file = create("", O_WRONLY | O_APPEND);
  const auto clerk = on_cloud<Clerk>(file.duplicate());
  std::multiset<std::string> expected;
  for (int i = 0; i < 500; ++i) {
    clerk.tell<&Clerk::write>(*expected.insert("cloud " + std::to_string(i)) + "\n");
    file.write(*expected.insert("home " + std::to_string(i)) + "\n");
  }
  clerk.stop();
  std::multiset<std::string> lines;
  std::istringstream text(read_file(path));
  for (std::string line; std::getline(text, line);) lines.insert(line);
  EXPECT_EQ(lines, expected);
}

TEST_F(Files, BlocksAreFetchedOnDemandAndOnlyOnce) {
  const auto content = noise(6 << 20, 2);
  const auto file = create(content);
  const auto clerk = on_cloud<Clerk>(file.duplicate());
  EXPECT_EQ(file.traffic().from_home, 0U);
  EXPECT_EQ(clerk.call<&Clerk::read_at>(3 << 20, 10).get(), content.substr(3 << 20, 10));
  EXPECT_EQ(file.traffic().from_home, 64U << 10U);

  for (int pass = 0; pass < 2; ++pass) {
    clerk.tell<&Clerk::seek_from_end>(-(6 << 20));
    EXPECT_EQ(clerk.call<&Clerk::hash_rest>().get(), std::hash<std::string>()(content));
    EXPECT_EQ(file.traffic().from_home, content.size());
  }
}

TEST_F(Files, ASequentialReaderIsSentBlocksBeforeItAsks) {
  const auto file = create(noise(6 << 20, 3));
  on_cloud<Clerk>(file.duplicate()).call<&Clerk::read>(200'000).get();
  EXPECT_TRUE(eventually([&] { return file.traffic().from_home > 1'000'000; }));
}

TEST_F(Files, OnlyChangedBytesGoHomeAndTheyGoUnasked) {
  const auto file = create(std::string(1 << 20, '.'));
  on_cloud<Clerk>(file.duplicate()).call<&Clerk::write_at>(5, "hello").get();
  EXPECT_TRUE(eventually([&] { return read_file(path).starts_with(".....hello."); }));
  EXPECT_EQ(file.traffic().to_home, 5U);
  EXPECT_EQ(file.traffic().from_home, 0U);
}

TEST_F(Files, ALargeWriteSurvivesCutConnections) {
  const auto content = noise(12 << 20, 4);
  const auto clerk = on_cloud<Clerk>(create(""));
  clerk.tell<&Clerk::write>(content);
  const auto closed = clerk.call<&Clerk::close>();
  for (std::uint64_t bytes = 4 << 20; bytes < 24 << 20; bytes += 6 << 20) {
    ASSERT_TRUE(eventually([&] { return link.bytes() > bytes; }));
    link.cut();
  }
  closed.get();
  EXPECT_TRUE(read_file(path) == content);
}

TEST_F(Files, ASessionDoesOnlyWhatItsModeAllows) {
  const auto reader = on_cloud<Clerk>(create("original", O_RDONLY));
  const auto writer = on_cloud<Clerk>(node.open(path, O_WRONLY));
  EXPECT_FAILS(reader.call<&Clerk::write>("x").get(), denied, "cannot write " + path.string());
  EXPECT_FAILS(reader.call<&Clerk::truncate>(0).get(), denied, "open only to read");
  EXPECT_FAILS(writer.call<&Clerk::read>(1).get(), denied, "open only to write");
  EXPECT_FAILS(writer.call<&Clerk::write_at>(~0ULL, "x").get(), limit, "largest size");
  EXPECT_FAILS(reader.call<&Clerk::seek_from_end>(-9).get(), invalid_argument, "out of range");
  EXPECT_EQ(reader.call<&Clerk::read>(100).get(), "original");
}

TEST_F(Files, AWriteThatTheHomeCannotStoreFailsTheWritersSync) {
  const auto clerk = on_cloud<Clerk>(create("fits"));
  std::signal(SIGXFSZ, SIG_IGN);
  const rlimit one_gibibyte{1 << 30, RLIM_INFINITY};
  ASSERT_EQ(::setrlimit(RLIMIT_FSIZE, &one_gibibyte), 0);
  clerk.call<&Clerk::write_at>(2ULL << 30U, "too far").get();
  EXPECT_FAILS(clerk.call<&Clerk::sync>().get(), io, "could not store an earlier write: File too");
  EXPECT_EQ(clerk.call<&Clerk::read_at>(0, 100).get(), "fits");

  clerk.call<&Clerk::write_at>(2ULL << 30U, "again").get();
  clerk.move_to("home");
  EXPECT_FAILS(clerk.call<&Clerk::read_at>(2ULL << 30U, 5).get(), io, "could not store");
}

TEST_F(Files, TheHomeClosesAFileWhenItsLastSessionAnywhereEnds) {
  const auto clerk = on_cloud<Clerk>(create("x"));
  clerk.call<&Clerk::read>(1).get();
  EXPECT_THAT(ferry({"ps"}).out, HasSubstr("ferry.file"));
  EXPECT_THAT(cloud.ferry({"ps"}).out, HasSubstr(path.string() + ": read and write, at 1"));
  EXPECT_THAT(cloud.ferry({"ps"}).out, HasSubstr("1 bytes cached"));
  clerk.call<&Clerk::truncate>(0).get();  // Or the cache would stay warm for a while.
  clerk.call<&Clerk::size>().get();
  clerk.call<&Clerk::close>().get();
  clerk.checkpoint();  // Until then a replay could need it.
  for (const auto& ps : {std::function([&] { return ferry({"ps"}); }),
                         std::function([&] { return cloud.ferry({"ps"}); })}) {
    EXPECT_TRUE(eventually([&] { return testing::Value(ps().out, Not(HasSubstr("ferry."))); }));
  }
}

TEST_F(ImpatientNodes, AWriterIsToldWhenANodeIsLostWithWritesOfItsOwn) {
  auto file = node.open(scratch / "file", O_RDWR | O_CREAT);
  // Its home is lost with it, so nothing replays it.
  const auto resident = on_cloud<Clerk>(file.duplicate()).call<&Clerk::hire>().get();
  resident.call<&Clerk::write>("doomed").get();
  cloud.stop(SIGKILL);
  EXPECT_FAILS(file.sync(), unreachable, "a node that was writing to it was lost");
  file.write("after");
  file.close();
  EXPECT_THAT(read_file(scratch / "file"), testing::StartsWith("after"));
}

}  // namespace
}  // namespace ferry::test
