#include "persistence/objects/clients/text.hpp"
#include "tests/stores/plugin.hpp"

namespace ferry::test {
namespace {

using Reply = std::optional<HttpMessage>;
using testing::ElementsAre;

HttpMessage multistatus(const std::string& responses) {
  return reply(207, "<multistatus xmlns='DAV:'>" + responses + "</multistatus>");
}

std::string with_status(const std::string& href, int status) {
  return fmt::format("<response><href>{}</href><status>HTTP/1.1 {} X</status></response>", href,
                     status);
}

std::string with_properties(const std::string& href, const Words& groups) {
  auto text = "<response><href>" + href + "</href>";
  for (const auto& each : groups) {
    text += "<propstat><prop>" + each + "</prop><status>HTTP/1.1 200 OK</status></propstat>";
  }
  return text + "</response>";
}

const std::string collection = "<resourcetype><collection/></resourcetype>";

class DavReplies : public testing::Test, protected Proxied<HttpProxy> {
 protected:
  DavReplies() : Proxied("webdav") {}

  void answer(const std::string& method, const HttpMessage& message) {
    proxy.set([=](HttpMessage& request) { return request.is(method) ? Reply(message) : Reply(); });
  }
};

TEST_F(DavReplies, AListingThatIsMarkedAsPartialFails) {
  const auto start = with_properties("/d/", {collection}) +
                     with_properties("/d/a", {"<getcontentlength>1</getcontentlength>"});
  answer("PROPFIND", multistatus(start + with_status("/d/", 507)));
  EXPECT_FAILS(std::ignore = store.names("d"), limit, "only a part");
  answer("PROPFIND", multistatus(start + with_status("/d/", 403)));
  EXPECT_FAILS(std::ignore = store.names("d"), denied, "denies access");
  answer("PROPFIND", multistatus(""));
  EXPECT_FAILS(store->stat("d"), unreachable, "breaks off");
}

TEST_F(DavReplies, AnEntryThatIsNotFullyDescribedIsStillThere) {
  answer("PROPFIND", multistatus(with_properties("/d/", {collection}) +
                                 with_status("/d/shut", 403) + with_status("/d/gone", 404) +
                                 with_properties("/d/sizeless", {"<getetag>\"1\"</getetag>"}) +
                                 with_properties("relative", {"<getetag/>", collection})));
  EXPECT_THAT(store.names("d"), ElementsAre("relative/", "shut", "sizeless"));
  answer("PROPFIND", multistatus(with_status("/d/shut", 403)));
  EXPECT_FAILS(store->stat("d/shut"), denied, "denies access");
}

TEST_F(DavReplies, AFailureInsideA207IsAFailure) {
  store.put("file", "x");
  store->put("folder/", {}, {});
  answer("DELETE", multistatus(with_status("/", 424) + with_status("/file", 423)));
  EXPECT_EQ(errno_from([&] { store->remove("file", {}); }), EBUSY);
  answer("MOVE", multistatus(with_status("/file", 500)));
  EXPECT_EQ(errno_from([&] { store->rename("file", "other", {}, {}); }), EIO);
  EXPECT_EQ(errno_from([&] { store->rename("folder/", "other/", {}, {}); }), EIO);
}

TEST_F(DavReplies, AnotherWritersVersionIsNotTakenForThatOfAPut) {
  ASSERT_THAT(store.names(), ElementsAre());  // The listing shows that uploads need not go aside.
  for (const bool gives_etag : {true, false}) {
    proxy.set([&](HttpMessage& request) {
      auto message = proxy.forward(request);
      if (request.is("PUT")) plant(server, {{"file", "another writer's"}});
      if (request.is("PUT") && gives_etag) message.headers["etag"] = "\"own\"";
      return message;
    });
    if (gives_etag) {
      EXPECT_EQ(store.put("file", "mine"), "own");
    } else {
      EXPECT_EQ(errno_from([&] { store.put("file", "mine"); }), ESTALE);
    }
    proxy.set(nullptr);
  }
}

TEST_F(DavReplies, AReplacingMoveWhoseReplyIsLostIsNotSentAgain) {
  plant(server, {{"from", "newer"}, {"to", "old"}});
  int moves = 0;
  proxy.set([&](HttpMessage& request) {
    const auto message = proxy.forward(request);
    return request.is("MOVE") && ++moves == 1 ? reply(504) : message;
  });
  EXPECT_EQ(errno_from([&] { store->rename("from", "to", {}, {}); }), ENOENT);
  proxy.set(nullptr);
  EXPECT_EQ(moves, 1);
  EXPECT_EQ(files_below(server.files()), (Files{{"to", "newer"}}));
}

TEST_F(DavReplies, APutWhoseLockHasRunOutDoesNotOverwriteAnotherWritersFile) {
  const Bare guarded(server.table("v", "", proxy.address()));
  const auto first = guarded.put("file", "first", "");
  bool has_run_out = false;
  proxy.set([&](HttpMessage& request) -> Reply {
    if (!request.is("PUT") || std::exchange(has_run_out, true)) return {};
    plant(server, {{"file", "another writer's"}});
    return reply(412);
  });
  EXPECT_EQ(errno_from([&] { guarded.put("file", "mine", first); }), ESTALE);
  proxy.set(nullptr);
  EXPECT_EQ(guarded.get("file"), "another writer's");
}

TEST_F(DavReplies, AFileThatAProgramWithoutLocksHasJustChangedIsNotRemovedOrReplaced) {
  const Bare guarded(server.table("v", "", proxy.address()));
  for (const std::string name : {"removed", "replaced"}) {
    const auto source = guarded.put("source-of-" + name, "new", "");
    const auto version = guarded.put(name, "seen", "");
    int looks = 0;
    proxy.set([&](HttpMessage& request) {
      auto message = proxy.forward(request);
      if (request.is("PROPFIND", "/" + name) && ++looks == 1) plant(server, {{name, "not seen"}});
      return message;
    });
    EXPECT_EQ(errno_from([&] {
                name == "removed"
                    ? guarded->remove(name, version)
                    : void(guarded->rename("source-of-" + name, name, source, version));
              }),
              ESTALE);
    proxy.set(nullptr);
    EXPECT_EQ(guarded.get(name), "not seen");
  }
}

TEST_F(DavReplies, DotNamesAreProbedForWhereADirectoryIsRemoved) {
  plant(server, {{"hiding/project/.git/HEAD", "only copy"}, {"listing/file", ""}});
  store->put("listing/empty/", {}, {});
  proxy.set([&](HttpMessage& request) {
    auto message = proxy.forward(request);
    if (!request.is("PROPFIND", "/hiding") || request.headers["depth"] != "1") return message;
    return multistatus(with_properties(request.target, {collection}));
  });
  store->remove("listing/empty/", {});
  EXPECT_EQ(errno_from([&] { store->remove("hiding/project/", {}); }), ENOTEMPTY);
  proxy.set(nullptr);
  EXPECT_EQ(read_file(server.files() / "hiding/project/.git/HEAD"), "only copy");
}

TEST(DavUploads, ThatWentAsideAreToldFromAnotherWritersFileOfTheSameSize) {
  for (const std::string found : {"mine", "else"}) {
    Proxied<HttpProxy> dav("nginx");
    dav.proxy.set([&](HttpMessage& request) {
      auto message = dav.proxy.forward(request);
      if (!request.is("MOVE")) return message;
      const auto file = dav.server.files() / "doc";
      write_file(file, found);
      last_write_time(file, last_write_time(file) + std::chrono::minutes(1));
      return message;
    });
    std::string version;
    const int failure = errno_from([&] { version = dav.store.put("doc", "mine"); });
    dav.proxy.set(nullptr);
    EXPECT_EQ(failure, found == "mine" ? 0 : ESTALE);
    EXPECT_EQ(version == dav.store->stat("doc")->version, found == "mine");
  }
}

TEST(DavUploads, ThatWereNeverMovedAreHiddenAndGoWithTheirDirectory) {
  const StoreServer server("nginx");
  plant(server, {{"d/ferry~part-0123456789abcdef-b1", "unfinished"}});
  const Bare store(server.table("v", ""));
  EXPECT_EQ(store.files(), (Files{{"d/", ""}}));
  store->remove("d/", {});
  EXPECT_EQ(files_below(server.files()), Files());
}

TEST(DavUploads, AreNotMistakenForFilesWhoseNamesOnlyStartAlike) {
  const StoreServer server("nginx");
  const Files theirs{{"d/ferry~lock-smith.txt", "a"},
                     {"d/ferry~part-0123-b1", "b"},
                     {"d/ferry~probe-2", "c"},
                     {"d/ferry~removed-scenes", "d"}};
  plant(server, theirs);
  const Bare store(server.table("v", ""));
  EXPECT_EQ(store->query("d", "").size(), theirs.size());
  EXPECT_EQ(errno_from([&] { store->remove("d/", {}); }), ENOTEMPTY);
  for (const auto& [path, bytes] : theirs) EXPECT_EQ(store.files().at(path), bytes);
}

TEST(DavUploads, ThatFailAreRemovedOnceTheServerHasUnlockedThem) {
  Proxied<HttpProxy> dav("nginx");
  dav.store.put("doc", "old");
  int refusals = 3;
  dav.proxy.set([&](HttpMessage& request) {
    if (request.is("MOVE")) return Reply(reply(507));
    return request.is("DELETE") && refusals-- > 0 ? reply(423) : Reply();
  });
  EXPECT_EQ(errno_from([&] { dav.store.put("doc", "new"); }), ENOSPC);
  dav.proxy.set(nullptr);
  EXPECT_EQ(files_below(dav.server.files()), (Files{{"doc", "old"}}));
}

TEST(DavUploads, GoAsideUnlessTheServerIsKnownToReplaceAFileAtomically) {
  for (const std::string kind : {"webdav", "nginx"}) {
    Proxied<HttpProxy> dav(kind);
    dav.store.put("doc", "old");
    int direct_puts = 0;
    dav.proxy.set([&](HttpMessage& request) {
      direct_puts += request.is("PUT", "/doc") ? 1 : 0;
      return Reply();
    });
    dav.store.put("doc", "new");
    dav.proxy.set(nullptr);
    EXPECT_EQ(direct_puts, kind == "webdav" ? 1 : 0) << "nginx may be another server's proxy";
    EXPECT_EQ(files_below(dav.server.files()), (Files{{"doc", "new"}}));
  }
}

TEST_F(DavReplies, ALoginThatFerryLacksIsNamed) {
  answer("PROPFIND", reply(401, "", {{"www-authenticate", "Negotiate"}}));
  EXPECT_FAILS(store->stat("file"), denied, "by Negotiate");
}

TEST_F(DavReplies, AFreshFileIsInDoubtByTheServersClock) {
  const std::string then = "Mon, 01 Jan 2001 00:00:00 GMT";
  auto message = multistatus(with_properties(
      "/file",
      {"<getcontentlength>1</getcontentlength><getlastmodified>" + then + "</getlastmodified>"}));
  message.headers["date"] = then;
  answer("PROPFIND", message);
  EXPECT_GT(store->stat("file")->doubt.count(), 0);
}

class DavServer : public testing::TestWithParam<std::string>, protected Proxied<HttpProxy> {
 protected:
  DavServer() : Proxied(GetParam()) {}
};

TEST_P(DavServer, WorksBehindAProxyThatStripsAPrefix) {
  proxy.set([](HttpMessage& request) -> Reply {
    if (request.target == "/files") return reply(301, "", {{"location", "/files/"}});
    if (!request.target.starts_with("/files/")) return reply(404);
    request.target.erase(0, std::string_view("/files").size());
    return std::nullopt;
  });
  const Bare volume(server.table("v", "files", proxy.address()));
  EXPECT_EQ(volume.files(), Files());
  volume.put("files/a b", "x");
  volume->put("d/empty/", {}, {});
  EXPECT_EQ(volume.files(), (Files{{"files/a b", "x"}, {"d/empty/", ""}}));
  volume->rename("files/a b", "d/c d", {}, "");
  volume->remove("d/empty/", {});
  volume->remove("files/", {});
  EXPECT_EQ(volume.files(), (Files{{"d/c d", "x"}}));
  EXPECT_EQ(files_below(server.files()), (Files{{"d/c d", "x"}}));
}

TEST_P(DavServer, IsCopiedOnWhereAProxyPassesOnNoMove) {
  proxy.set([](HttpMessage& request) { return request.is("MOVE") ? Reply(reply(502)) : Reply(); });
  const Bare volume(server.table("v", "", proxy.address()));
  volume.put("a", "x");
  volume->rename("a", "b", {}, "");
  EXPECT_EQ(files_below(server.files()), (Files{{"b", "x"}}));
  EXPECT_EQ(volume.files(), (Files{{"b", "x"}}));
}

TEST_P(DavServer, RenamesOverNamesThatNeedEscapes) {
  const Bare volume(server.table("v", "new/folder"));
  for (const std::string from : {"from", "fr om"}) {
    for (const std::string to : {"to", "t\xc3\xb6"}) {
      const auto version = volume.put(to, "old");
      volume->rename(from, to, volume.put(from, "newer"), version);
      EXPECT_EQ(volume.files(), (Files{{to, "newer"}}));
      volume->remove(to, {});
    }
  }
}

INSTANTIATE_TEST_SUITE_P(, DavServer, testing::Values("webdav", "nginx", "nginx_locks"),
                         kind_as_name);

TEST(DavDotNames, ASiteThatForbidsThemCanStillBeWrittenTo) {
  Proxied<HttpProxy> dav("nginx");
  dav.proxy.set(
      [](HttpMessage& request) { return has(request.target, "/.") ? Reply(reply(403)) : Reply(); });
  const Bare volume(dav.server.table("v", "", dav.proxy.address()));
  volume.put("a/b/file", "x");
  volume->rename("a/b/file", "file", {}, "");
  for (const auto* each : {"a/b/", "a/"}) volume->remove(each, {});
  EXPECT_EQ(volume.files(), (Files{{"file", "x"}}));
}

TEST(DavDotNames, StayInTheListingsOfAClientThatKnowsThem) {
  const StoreServer server("nginx");
  plant(server, {{".theirs", "1"}});
  Client client(server.table("v", "") + always_asks);
  client.write(".mine", "2");
  client.volume().sync_tree();
  client.stop();
  EXPECT_EQ(client.files(), (Files{{".mine", "2"}}));
  EXPECT_EQ(client.read(".theirs"), "1");
  std::filesystem::remove(server.files() / ".mine");
  EXPECT_EQ(client.files(), (Files{{".theirs", "1"}}));
}

TEST(DavVersions, ASameSizeRewriteJustAfterASaveIsNoticedWithoutETags) {
  const StoreServer server("nginx_locks");
  Client client(server.table("v", ""));
  client.write("file", "mine");
  client.volume().sync_tree();
  const auto time = std::filesystem::last_write_time(server.files() / "file");
  plant(server, {{"file", "them"}});
  std::filesystem::last_write_time(server.files() / "file", time);
  client.write("file", "mine again");
  client.volume().sync_tree();
  EXPECT_THAT(files_below(server.files()), testing::Contains(testing::Pair(testing::_, "them")));
}

}  // namespace
}  // namespace ferry::test
