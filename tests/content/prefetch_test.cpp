// What a cache fetches before it is asked. A file counts as prefetched if the cache has its bytes.
#include "bench/noise.hpp"
#include "fsapi/backends/peer/peer_file_system.hpp"
#include "tests/programs/cached_share.hpp"

namespace ferry::test {
namespace {

using namespace std::chrono_literals;
using detail::limits::kib;

class Prefetching : public testing::Test {
 protected:
  static constexpr std::size_t file_bytes = 16 * kib;
  static constexpr int files_per_directory = 40;

  Prefetching() {
    bench::Noise noise(1);
    for (const std::string directory : {"a", "b/deep", "c", "d", "e"}) {
      for (int file = 0; file < files_per_directory; ++file)
        write_file(shared / directory / std::to_string(100 + file), noise.take(file_bytes));
    }
  }

  [[nodiscard]] std::size_t files_in_cache(const std::string& directory) const {
    return std::ranges::count_if(share.tree->cached_in(directory),
                                 [](const auto& file) { return file.second > 0; });
  }

  /// A new cache of the share, which takes the place of the last.
  void reopen(const std::string& job = {}) {
    share.tree->close();
    const auto subtree = detail::subtree_of(share.directory);
    auto& directories = subtree->runtime().extension<detail::DirectoriesOwner>().directories();
    const auto cache = detail::PeerFileSystem::open(
        directories.caches(),
        {.name = "docs", .connect = [subtree] { return subtree->connect(); }, .job = job});
    cache->connect_now();
    share.tree = cache;
  }

  void begin_a_walk() const {
    share.tree->list(detail::root_ino);
    share.tree->list(share.find("a"));
    EXPECT_EQ(share.read("a/100").size(), file_bytes);
  }

  void expect_frugal_walk() const {
    begin_a_walk();
    const auto most = 1 + detail::limits::metered_prefetch_bytes / file_bytes;
    EXPECT_TRUE(eventually([&] { return files_in_cache("a") == most; }));
    EXPECT_FALSE(eventually([&] { return files_in_cache("a") > most; }, 200ms));
  }

  [[nodiscard]] bool stays_empty(const std::string& directory) const {
    return !eventually([&] { return files_in_cache(directory) > 0; }, 200ms);
  }

  Scratch shared;
  Served cloud{{"--share", "docs=" + shared.path().string()}};
  CachedShare share{cloud.invite()};
};

TEST_F(Prefetching, AWalkGetsTheNextDirectoriesAndMoreOnlyAsItReadsOn) {
  reopen();
  begin_a_walk();
  EXPECT_TRUE(eventually([&] { return files_in_cache("b/deep") > 0; }));
  EXPECT_TRUE(stays_empty("c"));
  for (int file = 1; file < files_per_directory; ++file)
    std::ignore = share.read("a/" + std::to_string(100 + file));
  EXPECT_TRUE(eventually([&] { return files_in_cache("e") > 0; }));
}

TEST_F(Prefetching, AProgramThatDoesNotWalkGetsAtMostItsDirectory) {
  reopen();
  std::ignore = share.read("a/120");
  EXPECT_FALSE(eventually([&] { return files_in_cache("a") > 1; }, 200ms));
  std::ignore = share.read("a/121");
  EXPECT_TRUE(eventually([&] { return files_in_cache("a") == files_per_directory; }));
  EXPECT_TRUE(stays_empty("b/deep"));
}

TEST_F(Prefetching, IsFrugalOnAMeteredLink) {
  share.node.set_power({.is_metered = true});
  reopen();
  expect_frugal_walk();
}

TEST_F(Prefetching, BecomesFrugalWhenTheHomesLinkBecomesMetered) {
  reopen();
  ASSERT_EQ(cloud.ferry({"power", "--metered"}).status, 0);
  std::ignore = share.read("e/120");  // The home says so with its next answer.
  expect_frugal_walk();
}

TEST_F(Prefetching, AJobGetsWhatItHasReadLastTimeAndAnotherJobDoesNot) {
  reopen("make");
  std::ignore = share.read("d/107");
  share.tree->close();
  const auto change_and_reopen = [&](const std::string& job) {
    write_file(shared / "d/107", job);
    reopen(job);
  };
  change_and_reopen("another");
  EXPECT_TRUE(stays_empty("d"));
  change_and_reopen("make");
  EXPECT_TRUE(eventually([&] { return files_in_cache("d") == 1; }));
  EXPECT_EQ(share.read("d/107"), "make");
}

}  // namespace
}  // namespace ferry::test
