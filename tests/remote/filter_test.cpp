#include "persistence/objects/clients/ftp_listing.hpp"
#include "tests/remote/client.hpp"
#include "tests/simulation/seeds.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using testing::HasSubstr;

const std::string key = "encryption_key = 'correct horse'\n";

std::string prose(std::size_t size, std::uint64_t seed = 1) {
  auto text = noise(size, seed);
  for (auto& each : text) each = static_cast<char>('a' + (each & 3));
  return text;
}

class Filters : public testing::Test {
 protected:
  [[nodiscard]] fs::path only_file() const {
    return server.files() / *names_in(server.files()).begin();
  }

  StoreServer server{"disk"};
  std::string config = server.table("v", "");
};

TEST_F(Filters, AnyRangeReadsBackUnderEachStack) {
  for (const auto& filters : {key, std::string("compress = true"), key + "compress = true"}) {
    const Bare store(server.table("v", std::to_string(filters.size())) + filters);
    for_each_seed(25, [&](Dice& dice) {
      const auto size =
          (dice.below(10) << 16U) + (dice.percent(50) ? dice.below(2) : dice.below(70'000));
      const auto bytes = dice.percent(70) ? prose(size, dice.any()) : noise(size, dice.any());
      store.put("d/file", bytes);
      EXPECT_EQ(store->stat("d/file")->size, size);
      for (int read = 0; read < 6; ++read) {
        const auto offset =
            dice.percent(50) ? dice.below(size + 1) : dice.below(size + 1) >> 16U << 16U;
        const auto length = dice.percent(20) ? ObjectStore::to_end : 1 + dice.below(300'000);
        EXPECT_TRUE(store.get("d/file", offset, length) == bytes.substr(offset, length));
      }
    });
  }
}

TEST_F(Filters, CompressionGoesByTypeAndSampleAndZstdReadsIt) {
  const auto text = prose(700'000);
  Client client(config + "compress = true");
  client.write("log.txt", text);
  client.write("photo.JPG", text);
  client.write("random.bin", noise(700'000));
  client.volume().sync_tree();
  const auto packed = read_file(server.files() / "log.txt");
  EXPECT_LT(packed.size(), text.size() / 2);
  EXPECT_TRUE(run({"zstd", "-dc", server.files() / "log.txt"}).out == text);
  EXPECT_TRUE(read_file(server.files() / "photo.JPG") == text);
  EXPECT_TRUE(read_file(server.files() / "random.bin") == noise(700'000));

  client.write("looks-packed", packed);
  client.volume().rename("log.txt", "log.zip");
  client.volume().sync_tree();
  Client other(config + "compress = true");
  EXPECT_EQ(other.volume().list().front().status.size, text.size());
  EXPECT_TRUE(other.read("log.zip") == text);
  EXPECT_TRUE(other.read("looks-packed") == packed);
}

TEST_F(Filters, EncryptionShowsNoNameOrContentAndRefusesAWrongKey) {
  Client client(config + key);
  client.volume().make_directory("secret plans");
  client.write("secret plans/" + std::string(159, 's'), "a secret plan");
  EXPECT_FAILS(client.write(std::string(160, 's'), ""), io, "up to 159 bytes");
  client.volume().sync_tree();
  EXPECT_EQ(run({"grep", "-r", "secret", server.files()}).status, 1);
  EXPECT_THAT(run({"find", server.files()}).out, testing::Not(HasSubstr("secret")));

  const Client wrong(config + "encryption_key = 'battery staple'");
  write_file(wrong.here / "new", "new");
  EXPECT_TRUE(ends_with(wrong.ferry({"ls", "v"}), 1, "the key is wrong"));
  EXPECT_TRUE(ends_with(wrong.ferry({"cp", "v/secret plans/x", "."}), 1, "the key is wrong"));
  EXPECT_TRUE(ends_with(wrong.ferry({"cp", "new", "v/new"}), 1, "the key is wrong"));
  EXPECT_EQ(names_in(server.files()).size(), 1);
}

TEST_F(Filters, AnyAlterationOfEncryptedDataIsAnError) {
  const Bare store(config + key);
  store.put("file", noise(150'000));
  const auto sealed = read_file(only_file());
  constexpr std::size_t frame = 65'552;
  std::vector<std::string> altered{"", sealed.substr(0, 40), sealed.substr(0, 24 + frame),
                                   sealed + "x",
                                   sealed.substr(0, 24) + sealed.substr(24 + frame, frame) +
                                       sealed.substr(24, frame) + sealed.substr(24 + 2 * frame)};
  for (const std::size_t at : {0UL, 7UL, 9UL, 24UL, frame, sealed.size() - 1}) {
    altered.push_back(sealed);
    altered.back()[at] ^= 1;
  }
  for (const auto& bytes : altered) {
    write_file(only_file(), bytes);
    EXPECT_GT(store->stat("file")->size, 0);
    EXPECT_FAILS(store.get("file"), corrupt, "has been altered");
  }
  const Client client(config + key);
  EXPECT_TRUE(ends_with(client.ferry({"cp", "v/file", "."}), 1, "has been altered"));
  EXPECT_THAT(names_in(client.here.path()), testing::IsEmpty());
}

TEST_F(Filters, AlteredCompressedDataIsAnError) {
  const Bare store(config + "compress = true");
  store.put("file", prose(600'000));
  const auto packed = read_file(only_file());
  for (const std::size_t at : {4UL, 17UL, 22UL, 25UL, 50UL, packed.size() - 1}) {
    auto bytes = packed;
    bytes[at] ^= 1;
    write_file(only_file(), bytes);
    EXPECT_FAILS(Bare(config + "compress = true").get("file"), corrupt, "has been altered") << at;
  }
}

/// Written by format version 1 of both filters.
TEST_F(Filters, WhatAnEarlierReleaseStoredStillOpens) {
  fs::copy(FERRY_STORED "/filtered-1", server.files(), fs::copy_options::recursive);
  EXPECT_EQ(Bare(config + key + "compress = true").files(),
            (Files{{"notes/empty", ""}, {"notes/long.txt", std::string(300'000, 'x')}}));
}

TEST(MashUp, JoinsStoresByFolderAndByType) {
  const StoreServer dav("webdav");
  const StoreServer disk("disk");
  const auto config = dav.table("far", "") + disk.table("rest", "rest") +
                      disk.table("pictures", "pictures") +
                      "[volumes.v]\nfolders.Far = 'far'\n"
                      "types = { 'image .XCF' = 'pictures', '*' = 'rest' }\n";
  Client client(config);
  client.volume().make_directory("trip");
  const Files files{
      {"Far/a.jpg", "1"}, {"trip/b.JPG", "2"}, {"trip/c.xcf", "3"}, {"trip/d.txt", "4"}};
  for (const auto& [path, bytes] : files) client.write(path, bytes);
  client.volume().sync_tree();
  EXPECT_EQ(Client(config).files(), files);
  EXPECT_EQ(read_file(dav.files() / "a.jpg"), "1");
  EXPECT_THAT(names_in(disk.files() / "pictures/trip"), testing::ElementsAre("b.JPG", "c.xcf"));
  EXPECT_FAILS(client.volume().rename("Far", "Near"), busy, "set in ferry.toml");

  client.volume().rename("trip/d.txt", "d.png");
  client.volume().rename("trip", "Far/trip");
  client.volume().sync_tree();
  EXPECT_EQ(read_file(dav.files() / "trip/c.xcf"), "3");
  EXPECT_THAT(names_in(disk.files() / "pictures"), testing::ElementsAre("d.png"));
  EXPECT_THAT(names_in(disk.files() / "rest"), testing::IsEmpty());
}

TEST(FtpListing, ReadsTheDialectsOfServers) {
  const auto described = [](const std::optional<ObjectInfo>& info) {
    return !info ? ""
                 : fmt::format("{}|{}", info->name,
                               info->is_directory ? "dir" : std::to_string(*info->size));
  };
  for (const auto& [line, expected] :
       Files{{"-rw-r--r--    1 101   104    1234 Dec 22 10:01  two  spaces", " two  spaces|1234"},
             {"drwxr-xr-x 2 owner 4096 Jan  3  2019 5 May 2020 x", "5 May 2020 x|dir"},
             {"lrwxrwxrwx 1 0 0 4 Jan  3  2019 link -> file", ""},
             {"total 12", ""},
             {"04-27-20  09:09PM       <DIR>          My Photos", "My Photos|dir"},
             {"07-18-21  10:16AM                  589 a.txt", "a.txt|589"}}) {
    EXPECT_EQ(described(detail::parse_list_line(line)), expected);
  }
  EXPECT_EQ(described(detail::parse_mlsd_line("Type=File;Size=7;Modify=20200101000000.5; a; b")),
            "a; b|7");
  EXPECT_EQ(described(detail::parse_mlsd_line("type=cdir;modify=20200101000000; /x")), "");
}

}  // namespace
}  // namespace ferry::test
