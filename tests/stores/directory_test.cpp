// Moving and removing must never destroy what a listing has not shown.
#include "tests/stores/plugin.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;

class DirectoryMove : public testing::TestWithParam<std::string> {};

TEST_P(DirectoryMove, TakesHiddenFilesAlongAndReplacesNothing) {
  const StoreServer server(GetParam());
  const Plugin store(server);
  ASSERT_TRUE(store->features.moves_directories);
  plant(server,
        {{"a b/.git/HEAD", "history"}, {"a b/main.c", "code"}, {"full/x", "x"}, {"f", "f"}});
  store->put("empty/", {}, {});
  for (const auto* taken : {"full/", "empty/", "f/"}) {
    EXPECT_EQ(errno_from([&] { store->rename("a b/", taken, {}, {}); }), ESTALE) << taken;
  }
  EXPECT_EQ(errno_from([&] { store->rename("missing/", "new/", {}, {}); }), ENOENT);
  EXPECT_EQ(errno_from([&] { store->rename("f/", "new/", {}, {}); }), ENOENT);
  EXPECT_EQ(errno_from([&] { store->rename("a b/", "missing/new/", {}, {}); }), ENOENT);
  store->rename("a b/", "empty/c d/", {}, {});
  EXPECT_EQ(files_below(server.files()), (Files{{"empty/c d/.git/HEAD", "history"},
                                                {"empty/c d/main.c", "code"},
                                                {"full/x", "x"},
                                                {"f", "f"}}));
  EXPECT_FALSE(fs::exists(server.files() / "a b"));
}

INSTANTIATE_TEST_SUITE_P(, DirectoryMove,
                         testing::Values("webdav", "nginx", "nginx_locks", "ftp", "vsftpd",
                                         "pureftpd"),
                         kind_as_name);

class UnreadableDirectory : public testing::TestWithParam<std::string> {};

TEST_P(UnreadableDirectory, IsNotTakenForAnEmptyOne) {
  need(Need::root);
  const StoreServer server(GetParam());
  plant(server, {{"shut/file", "x"}});
  fs::permissions(server.files() / "shut",
                  fs::perms::owner_all | fs::perms::others_write | fs::perms::others_exec);
  const Plugin store(server);
  EXPECT_THAT(errno_from([&] { std::ignore = store.names("shut"); }),
              testing::AnyOf(EACCES, EHOSTUNREACH));
  EXPECT_NE(errno_from([&] { store->remove("shut/", {}); }), 0);
  EXPECT_EQ(files_below(server.files()), (Files{{"shut/file", "x"}}));
}

INSTANTIATE_TEST_SUITE_P(, UnreadableDirectory,
                         testing::Values("webdav", "nginx", "ftp", "vsftpd", "pureftpd"),
                         kind_as_name);

class Removal : public testing::TestWithParam<std::string> {};

TEST_P(Removal, TakesOnlyAnEmptyDirectoryOrAFile) {
  const StoreServer server(GetParam());
  const Plugin store(server);
  const Files files{{"full/x", "x"}, {"project/.git/HEAD", "history"}, {"file", "f"}};
  plant(server, files);
  EXPECT_EQ(errno_from([&] { store->remove("full/", {}); }), ENOTEMPTY);
  EXPECT_EQ(errno_from([&] { store->remove("project/", {}); }), ENOTEMPTY);
  EXPECT_NE(errno_from([&] { store->remove("full", {}); }), 0);
  EXPECT_NE(errno_from([&] { store->remove("file/", {}); }), 0);
  EXPECT_NE(errno_from([&] { store->rename("file", "full", {}, {}); }), 0);
  for (const auto* each : {"a b/", "a b/c/"}) store->put(each, {}, {});
  for (const auto* each : {"a b/c/", "a b/"}) store->remove(each, {});
  EXPECT_THAT(store.names(), testing::ElementsAre("file", "full/", "project/"));
  EXPECT_EQ(files_below(server.files()), files);
}

INSTANTIATE_TEST_SUITE_P(, Removal,
                         testing::Values("webdav", "nginx", "nginx_locks", "ftp", "vsftpd",
                                         "pureftpd", "rclone"),
                         kind_as_name);

TEST(DavRemoval, KeepsADirectoryThatNginxCannotShowToBeEmpty) {
  const StoreServer server("nginx");
  plant(server, {{"folder/.unusual", "kept"}});
  const Plugin store(server);
  store->remove("folder/", {});
  EXPECT_THAT(store.names(), testing::IsEmpty());
  EXPECT_THAT(files_below(server.files()),
              testing::ElementsAre(testing::Pair(
                  testing::MatchesRegex(R"(\.ferry~removed-.*-folder/\.unusual)"), "kept")));
}

TEST(DavRemoval, AFileThatComesBeforeAnyOfItsRequestsSurvives) {
  Proxied<HttpProxy> dav("webdav");
  const auto folder = dav.server.files() / "folder";
  for (int moment = 0;; ++moment) {
    fs::remove_all(folder);
    dav.store->put("folder/", {}, {});
    int requests = 0;
    bool has_come = false;
    dav.proxy.set([&](HttpMessage&) {
      if (requests++ == moment && fs::exists(folder)) {
        write_file(folder / "late", "theirs");
        has_come = true;
      }
      return std::nullopt;
    });
    const int failure = errno_from([&] { dav.store->remove("folder/", {}); });
    dav.proxy.set(nullptr);
    if (!has_come) {
      EXPECT_GE(moment, 2);
      EXPECT_EQ(failure, 0);
      break;
    }
    EXPECT_EQ(failure, ENOTEMPTY) << moment;
    EXPECT_EQ(files_below(dav.server.files()), (Files{{"folder/late", "theirs"}})) << moment;
  }
}

TEST(DavRemoval, ThatWasStoppedHalfWayIsFinishedByTheNextListing) {
  Proxied<HttpProxy> dav("webdav");
  for (const auto* each : {"empty/", "raced/"}) dav.store->put(each, {}, {});
  dav.proxy.set([&](HttpMessage& request) -> std::optional<HttpMessage> {
    if (request.is("MOVE", "/raced")) write_file(dav.server.files() / "raced/late", "theirs");
    return has(request.target, "~removed") ? std::optional(reply(511)) : std::nullopt;
  });
  for (const auto* each : {"empty/", "raced/"}) {
    EXPECT_EQ(errno_from([&] { dav.store->remove(each, {}); }), EHOSTUNREACH);
  }
  EXPECT_THAT(Plugin(dav.server).names(), testing::ElementsAre("raced/"));
  EXPECT_EQ(files_below(dav.server.files()), (Files{{"raced/late", "theirs"}}));
}

TEST(DavRemoval, SparesADirectoryThatTakesAFilesPlaceAtTheLastMoment) {
  for (const auto* kind : {"webdav", "nginx"}) {
    Proxied<HttpProxy> dav(kind);
    plant(dav.server, {{"name", "old"}});
    dav.proxy.set([&](HttpMessage& request) {
      if (request.is("DELETE") && fs::is_regular_file(dav.server.files() / "name")) {
        fs::remove(dav.server.files() / "name");
        plant(dav.server, {{"name/inside", "theirs"}});
      }
      return std::nullopt;
    });
    EXPECT_EQ(errno_from([&] { dav.store->remove("name", {}); }), ESTALE) << kind;
    EXPECT_EQ(files_below(dav.server.files()), (Files{{"name/inside", "theirs"}})) << kind;
  }
}

TEST(DavRemoval, OfALocksEmptyFileSparesWhatHasTakenItsPlace) {
  Proxied<HttpProxy> dav("nginx_locks");
  const std::chrono::seconds minute(60);
  for (const auto* each : {"unused", "written", "target"}) dav.store->lock(each, minute);
  plant(dav.server, {{"written", "theirs"}, {"source", ""}});
  dav.proxy.set([&](HttpMessage& request) -> std::optional<HttpMessage> {
    if (!request.is("MOVE")) return std::nullopt;
    std::ignore = dav.proxy.forward(request);
    return reply(511);
  });
  EXPECT_NE(errno_from([&] { dav.store->rename("source", "target", {}, {}); }), 0);
  for (const auto* each : {"unused", "written", "target"}) dav.store->unlock(each);
  EXPECT_EQ(files_below(dav.server.files()), (Files{{"target", ""}, {"written", "theirs"}}));
}

}  // namespace
}  // namespace ferry::test
