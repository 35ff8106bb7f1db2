#include "persistence/base/paths.hpp"
#include "persistence/objects/clients/ftp_listing.hpp"
#include "tests/stores/plugin.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using Reply = std::optional<std::string>;
using testing::ElementsAre;

class FtpReplies : public testing::Test, protected Proxied<LineProxy> {
 protected:
  FtpReplies() : Proxied("ftp") {}

  void answer(const std::string& verb, const std::string& text) {
    proxy.set(
        [=](const std::string& line) { return line.starts_with(verb) ? Reply(text) : Reply(); });
  }

  /// As IIS and FileZilla Server answer.
  [[nodiscard]] Reply refusal_to_replace(const std::string& line) const {
    const bool replaces = line.starts_with("RNTO ") && fs::exists(server.files() / line.substr(5));
    return replaces ? Reply("550 Cannot create a file when that file already exists.") : Reply();
  }
};

TEST_F(FtpReplies, AFileIsReplacedWhereRenamesRefuseToAndIsThereWhereverTheWriterStops) {
  const Plugin reader(server);
  for (int moment = 0;; ++moment) {
    plant(server, {{"file", "old"}});
    int changes = 0;
    bool is_stopped = false;
    proxy.set([&](const std::string& line) {
      if (line.starts_with("RN") || line.starts_with("DELE")) is_stopped |= changes++ == moment;
      return is_stopped ? "421 This writer has been stopped." : refusal_to_replace(line);
    });
    const int failure =
        errno_from([&] { Plugin(settings_for(server, proxy.address())).put("file", "newer"); });
    proxy.set([&](const std::string& line) { return refusal_to_replace(line); });

    const auto found = reader.get("file");
    EXPECT_THAT(found, testing::AnyOf("newer", failure == 0 ? "newer" : "old")) << moment;
    EXPECT_EQ(reader->stat("file").value_or(ObjectInfo()).size, found.size()) << moment;
    EXPECT_THAT(reader.names(), testing::Contains("file")) << moment;
    store.put("file", "newest");
    EXPECT_EQ(files_below(server.files()), (Files{{"file", "newest"}})) << moment;
    if (is_stopped) continue;
    EXPECT_GE(moment, 6);
    break;
  }
}

TEST_F(FtpReplies, ABackupGoesWithItsFile) {
  plant(server, {{".ferry~old-a", "stale"},
                 {"a", "a"},
                 {".ferry~old-b", "b"},
                 {".ferry~old-c", "stale"},
                 {"c", "c"},
                 {".ferry~old-d", "d"}});
  for (const auto* each : {"c", "d"}) store->remove(each, {});
  for (const std::string each : {"a", "b"}) store->rename(each, each + "2", {}, {});
  EXPECT_EQ(files_below(server.files()), (Files{{"a2", "a"}, {"b2", "b"}}));
}

TEST_F(FtpReplies, OnlyA550SaysThatAFileIsMissing) {
  plant(server, {{"file", "bytes"}});
  answer("SIZE", "451 Local error.");
  EXPECT_EQ(errno_from([&] { store->stat("file"); }), EHOSTUNREACH);
  for (const auto& [verb, text] :
       Files{{"SIZE", "550 Permission denied."}, {"MDTM", "502 Unknown."}}) {
    answer(verb, text);
    EXPECT_EQ(store->stat("file").value_or(ObjectInfo()).size, 5) << verb;
    EXPECT_FALSE(store->stat("other")) << verb;
  }
}

TEST_F(FtpReplies, AListingThatFailsIsNotAnEmptyOne) {
  plant(server, {{"d/file", "bytes"}});
  for (const auto* verb : {"MLSD", "CWD"}) {
    answer(verb, "450 Try again.");
    EXPECT_EQ(
        errno_from([&] { std::ignore = Plugin(settings_for(server, proxy.address())).names("d"); }),
        EHOSTUNREACH)
        << verb;
  }
}

TEST_F(FtpReplies, AnUploadThatTheServerHasCutShortReplacesNothing) {
  plant(server, {{"file", "old"}});
  proxy.set([&](const std::string& line) {
    if (line.starts_with("SIZE") && has(line, "~part"))
      fs::resize_file(server.files() / line.substr(5), 2);
    return Reply();
  });
  EXPECT_EQ(errno_from([&] { store.put("file", "newer"); }), EHOSTUNREACH);
  EXPECT_EQ(files_below(server.files()), (Files{{"file", "old"}}));
}

TEST_F(FtpReplies, ANameInARefusalIsNotItsReason) {
  plant(server, {{"no space", "x"}});
  answer("DELE", "550 ./no space: Permission denied.");
  EXPECT_EQ(errno_from([&] { store->remove("no space", {}); }), EACCES);
}

TEST_F(FtpReplies, RefusedCommandsCostNoNewLogin) {
  int logins = 0;
  proxy.set(
      [&](const std::string& line) { return logins += line.starts_with("USER") ? 1 : 0, Reply(); });
  for (int each = 0; each < 3; ++each) {
    store->put("d/", {}, {});
    store.put("d/file", "x");
    store->remove("d/file", {});
  }
  proxy.set(nullptr);
  EXPECT_EQ(logins, 2);
}

TEST(FtpListing, WithALineThatCannotBeReadFails) {
  const auto parse = [](const std::string& text, bool is_mlsd) {
    return detail::parse_listing(text, is_mlsd, {}).size();
  };
  const std::string file = "-rw-r--r-- 1 0 0 4 Jan  3  2019 file\r\n";
  EXPECT_EQ(parse("total 8\nlrwxrwxrwx 1 0 0 4 Jan  3  2019 a -> b\n" + file, false), 1);
  EXPECT_EQ(parse("type=cdir; .\ntype=OS.unix=slink:b; a\ntype=file;size=1; file\n", true), 1);
  for (const std::string date : {"Jan 01  1970", "Dec 31  1969", "Feb 29  2400"})
    EXPECT_EQ(parse("-rw-r--r-- 1 0 0 4 " + date + " file\r\n", false), 1) << date;
  EXPECT_FAILS(parse(file + "-rw-r--r-- 1 0 0 4 Mai  3  2019 other\n", false), io, "cannot read");
  EXPECT_FAILS(parse("size=1; typeless\n", true), io, "cannot read");
  EXPECT_EQ(errno_from([&] { parse(file.substr(0, file.size() - 4), false); }), EAGAIN);
}

TEST(PureFtpd, AListingThatItEndsEarlyFailsAndItsFilesStillWork) {
  const StoreServer server("pureftpd");
  plant(server, {{"d/0", "old"}});
  for (int each = 1; each < 10'010; ++each) {
    fs::create_hard_link(server.files() / "d/0", server.files() / "d" / std::to_string(each));
  }
  const Bare store(server.table("v", ""));
  EXPECT_FAILS(store->query("d", ""), limit, "LimitRecursion");
  store.put("d/7", "newer", store->stat("d/7")->version);
  EXPECT_EQ(store.get("d/7"), "newer");
  const auto lock = detail::hidden_beside("d/7", "lock", "0ther");
  plant(server, {{lock, ""}});
  EXPECT_THAT(Plugin(server)->query("d", ".ferry~lock-"),
              ElementsAre(testing::Field(&ObjectInfo::name, detail::leaf_of(lock))));
}

class FewConnections : public testing::TestWithParam<std::tuple<std::string, int>> {};

TEST_P(FewConnections, AreEnoughForManyTransfers) {
  const StoreServer server(std::get<0>(GetParam()), "", std::get<1>(GetParam()));
  Client client(server.table("v", ""));
  Files files;
  for (std::uint64_t each = 0; each < 4; ++each) {
    files[fmt::format("d{}/f{}", each % 2, each)] = noise(200'000, each);
  }
  for (const auto& [path, bytes] : files) write_file(client.here / "tree" / path, bytes);
  client.must({"cp", "-r", "tree/.", "v"});
  client.must({"sync", "v"});
  const Client other(server.table("v", ""));
  other.must({"cp", "-r", "v", "copy"});
  EXPECT_TRUE(files_below(other.here / "copy") == files);
}

INSTANTIATE_TEST_SUITE_P(
    , FewConnections, testing::Combine(testing::Values("pureftpd", "imap"), testing::Values(1, 3)),
    [](const auto& info) {
      return fmt::format("{}_{}", std::get<0>(info.param), std::get<1>(info.param));
    });

}  // namespace
}  // namespace ferry::test
