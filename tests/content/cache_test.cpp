// The content cache on a real disk, without a link.
#include <gmock/gmock.h>
#include <sys/mman.h>

#include "bench/noise.hpp"
#include "fsapi/content/answers.hpp"
#include "fsapi/content/content_reader.hpp"
#include "fsapi/disk/disk_status.hpp"
#include "tests/simulation/seeds.hpp"
#include "tests/support/process.hpp"

#include <future>

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using namespace detail;

constexpr NodeId self{1, 0};
constexpr NodeId phone{2, 0};
constexpr NodeId laptop{3, 0};

class ContentCaching : public testing::Test {
 protected:
  /// A file of a peer, whose home answers queries from memory.
  struct PeersFile {
    explicit PeersFile(std::string content) : bytes(std::move(content)) {}
    std::string bytes;
    ContentVersion version{content_hash("version " + bytes), bytes.size()};
  };

  content::OwnFile open(const PeersFile& file) {
    const auto read = [this, &file](std::uint64_t offset, std::span<std::byte> buffer) {
      const auto count =
          file.bytes.copy(reinterpret_cast<char*>(buffer.data()), buffer.size(), offset);
      hashed_bytes += count;
      return count;
    };
    return {read, file.bytes.size(), file.version};
  }

  void keep(const NodeId& peer, const PeersFile& file, Range range = everything) {
    const auto partition = cache.partition_of(peer);
    partition->keep(file.version, {range.begin, file.bytes.substr(range.begin, range.size())});
    partition->await_writes();
  }

  /// How many of the bytes a new connection finds. Each must be right.
  std::uint64_t found_bytes(const NodeId& peer, const PeersFile& file, Range range = everything) {
    const auto ask = [&](const content::Query& query, const auto& on_answer) {
      on_answer(content::answer(cache, peer, std::get<content::Describe>(query),
                                [&](Ino) { return open(file); }));
    };
    const auto promise = std::make_shared<std::promise<content::FoundBytes>>();
    content::ContentReader::open(cache, peer, ask)
        ->load({{1, "name", file.version, range.within({0, file.bytes.size()})}},
               [promise](content::FoundBytes found) { promise->set_value(std::move(found)); });
    const auto found = promise->get_future().get();
    std::uint64_t total = 0;
    for (const auto& [offset, bytes] : found.at(0)) {
      EXPECT_TRUE(file.bytes.substr(offset, bytes.size()) == bytes) << offset;
      total += bytes.size();
    }
    return total;
  }

  [[nodiscard]] std::vector<fs::path> entries() const {
    std::vector<fs::path> paths;
    for (const auto& each : fs::recursive_directory_iterator(directory.path)) {
      if (each.is_regular_file()) paths.push_back(each.path());
    }
    return paths;
  }

  Scratch scratch;
  content::CacheDirectory directory{scratch / "content", 64 * limits::mib};
  std::atomic<std::uint64_t> link_rate = 0;
  std::atomic<std::uint64_t> hashed_bytes = 0;
  content::ContentCache cache{
      {self, [this](const NodeId& peer) { return directory.open_partition(peer); },
       [this](const NodeId&) { return content::ContentCache::Rates{link_rate, link_rate}; }}};
  PeersFile photo{bench::Noise(1).take(3 * limits::mib)};
};

TEST_F(ContentCaching, WhateverPiecesItIsGivenItReturnsOnlyTheRightBytes) {
  for_each_seed(8, [&](Dice& dice) {
    const PeersFile file(
        bench::Noise(dice.any()).take(1 + dice.below(limits::section_bytes * 5 / 4)));
    const auto any_range = [&] {
      const auto begin = dice.below(file.bytes.size());
      return Range{begin, begin + 1 + dice.below(limits::mib)};
    };
    for (int step = 0; step < 6; ++step) {
      keep(phone, file, any_range());
      found_bytes(phone, file, any_range());
    }
    keep(phone, file);
    EXPECT_EQ(found_bytes(phone, file), file.bytes.size());
  });
}

TEST_F(ContentCaching, OnePeerFindsNothingOfAnothers) {
  keep(phone, photo);
  keep(laptop, PeersFile("something else"));
  EXPECT_EQ(found_bytes(laptop, photo), 0U);
  EXPECT_EQ(found_bytes(phone, photo), photo.bytes.size());

  const auto chunk = content::cut(0, photo.bytes, content::Tail::ends).front();
  const content::OfferWrite offer{
      1, 0, {{static_cast<std::uint32_t>(chunk.range.size()), chunk.hash}}};
  const auto held_for = [&](const NodeId& peer) {
    return value_or_throw(decode<RangeSet>(
        content::WriteReceiver(cache.partition_of(peer)).answer(offer, nullptr).bytes));
  };
  EXPECT_TRUE(held_for(laptop).empty());
  EXPECT_EQ(held_for(phone).bytes(), chunk.range.size());
}

TEST_F(ContentCaching, ADamagedEntryIsAMissAndIsMendedByTheNextFetch) {
  keep(phone, photo);
  Dice dice(1);
  for (const auto& path : entries()) {
    auto bytes = read_file(path);
    if (dice.percent(50)) {
      bytes.at(dice.below(bytes.size())) ^= 1;
    } else {
      bytes.resize(dice.percent(50) ? bytes.size() + 1 : bytes.size() / 2);
    }
    write_file(path, bytes);
  }
  EXPECT_EQ(found_bytes(phone, photo), 0U);
  keep(phone, photo);
  EXPECT_EQ(found_bytes(phone, photo), photo.bytes.size());
}

TEST_F(ContentCaching, StaysWithinItsSizeAndKeepsWhatIsNewest) {
  directory.capacity_bytes = 16 * limits::mib;
  for (std::uint64_t seed = 2; seed < 14; ++seed)
    keep(seed % 2 == 0 ? phone : laptop, PeersFile(bench::Noise(seed).take(4 * limits::mib)));
  keep(phone, photo);
  std::uint64_t used = 0;
  for (const auto& path : entries()) used += fs::file_size(path);
  EXPECT_LE(used, directory.capacity_bytes);
  EXPECT_GT(found_bytes(phone, photo), photo.bytes.size() * 9 / 10);
}

TEST_F(ContentCaching, AHomeHashesAVersionOnceAndNotAtAllForALinkThatIsFaster) {
  keep(phone, photo);
  const PeersFile edited("a new start" + photo.bytes);
  link_rate = std::uint64_t{1} << 40U;
  EXPECT_EQ(found_bytes(phone, edited), 0U);
  EXPECT_EQ(hashed_bytes, 0U);

  link_rate = 1000;
  EXPECT_GT(found_bytes(phone, edited), photo.bytes.size() * 95 / 100);
  EXPECT_EQ(hashed_bytes, edited.bytes.size());
  EXPECT_TRUE(eventually([&] {
    const auto before = hashed_bytes.load();
    return !cache.recipe_of(open(edited), 0, 0).sizes.empty() && hashed_bytes == before;
  }));
}

TEST_F(ContentCaching, AWriteIsCompletedOnlyWithTheBytesThatWereOffered) {
  content::WriteReceiver receiver(nullptr);
  const auto open_photo = [&](Ino) { return open(photo); };
  const auto right = content_hash(photo.bytes.substr(10, 100));
  receiver.answer({1, 0, {{100, right, 1, 10}, {100, right, 1, 11}}}, open_photo);
  std::vector<Extent> extents{{100, "rest"}};
  receiver.complete(1, 2, extents, 100);
  ASSERT_EQ(extents.size(), 1U);
  EXPECT_EQ(extents[0].bytes, photo.bytes.substr(10, 100) + "rest");
  EXPECT_THROW(receiver.complete(1, 2, extents, 100), Error);
}

// A store into a page that is dirty already leaves the file's times as they are.
TEST(ContentVersions, AFileThatAProgramHasMappedToWriteHasNone) {
  const Scratch scratch;
  write_file(scratch / "file", "old");
  const Descriptor reader(::open((scratch / "file").c_str(), O_RDONLY | O_CLOEXEC));
  ASSERT_TRUE(eventually([&] { return reliable_version(reader.get()).has_value(); }));
  const auto before = reliable_version(reader.get());

  void* mapped =
      ::mmap(nullptr, 3, PROT_WRITE, MAP_SHARED,
             Descriptor(::open((scratch / "file").c_str(), O_RDWR | O_CLOEXEC)).get(), 0);
  *static_cast<char*>(mapped) = 'n';
  EXPECT_FALSE(eventually([&] { return reliable_version(reader.get()).has_value(); },
                          std::chrono::milliseconds(50)));
  ::munmap(mapped, 3);
  EXPECT_TRUE(eventually([&] { return reliable_version(reader.get()).has_value(); }));
  EXPECT_NE(reliable_version(reader.get()), before);
}

}  // namespace
}  // namespace ferry::test
