#include "persistence/objects/clients/aws_profile.hpp"
#include "persistence/objects/clients/s3_client.hpp"
#include "tests/stores/plugin.hpp"

namespace ferry::test {
namespace {

using Reply = std::optional<HttpMessage>;

HttpMessage error(int status, const std::string& code, const std::string& more = {}) {
  return reply(status, "<Error><Code>" + code + "</Code>" + more + "</Error>");
}

class S3Replies : public testing::Test, protected Proxied<HttpProxy> {
 protected:
  S3Replies() : Proxied("s3_ignores") {}

  static std::string large() { return std::string(33U << 20U, 'n'); }
};

TEST_F(S3Replies, ACopyWithNoResultKeepsItsSource) {
  store.put("a", "only copy");
  for (const auto& wrong : {reply(200, "<?xml version='1.0'?>\n  "), error(200, "InternalError"),
                            reply(200, "<CopyObjectResult/>")}) {
    proxy.set([&](HttpMessage& request) { return request.is("PUT") ? Reply(wrong) : Reply(); });
    EXPECT_EQ(errno_from([&] { store->rename("a", "b", {}, {}); }), EHOSTUNREACH);
    proxy.set(nullptr);
    EXPECT_THAT(store.names(), testing::ElementsAre("a"));
  }
  const auto version = store->rename("a", "b", {}, {});
  EXPECT_EQ(version, store->stat("b")->version);
}

TEST_F(S3Replies, EachStepOfAnUploadInPartsNeedsItsResultAndGivesItsOwnVersion) {
  std::set<std::string> spoiled;
  std::string own;
  proxy.set([&](HttpMessage& request) -> Reply {
    if (request.is("DELETE")) return std::nullopt;
    if (spoiled.insert(request.target).second) return reply(200, " ");
    auto answer = proxy.forward(request);
    if (request.is("POST", "uploadId")) {
      own = Plugin(server)->stat("big")->version;
      Plugin(server).put("big", "another writer's");
    }
    return answer;
  });
  const auto version = store.put("big", large());
  proxy.set(nullptr);
  EXPECT_EQ(spoiled.size(), 5);
  EXPECT_EQ(version, own);
  EXPECT_NE(version, store->stat("big")->version);
}

TEST_F(S3Replies, AnEmptyPageIsNotTheEndOfAListing) {
  store.put("file", "x");
  proxy.set([&](HttpMessage& request) -> Reply {
    if (has(request.target, "continuation-token=t%26")) return std::nullopt;
    return reply(200,
                 "<ListBucketResult><IsTruncated>true</IsTruncated><NextContinuationToken>"
                 "t&amp;</NextContinuationToken></ListBucketResult>");
  });
  EXPECT_THAT(store.names(), testing::ElementsAre("file"));
  EXPECT_EQ(store->stat("file").value_or(ObjectInfo()).size, 1);
  for (const std::string inside : {"<IsTruncated>true</IsTruncated>", "<Contents/>"}) {
    proxy.set([=](HttpMessage&) {
      return reply(200, "<ListBucketResult>" + inside + "</ListBucketResult>");
    });
    EXPECT_EQ(errno_from([&] { std::ignore = store.names(); }), EIO) << inside;
  }
}

TEST_F(S3Replies, AListingThatLagsDoesNotVouchForOtherBytes) {
  const auto version = store.put("file", "one");
  const auto listing = proxy.forward({"GET", "/bucket/?list-type=2"});
  store.put("file", "two");
  proxy.set([=](HttpMessage& request) {
    return request.is("GET", "list-type") ? Reply(listing) : Reply();
  });
  EXPECT_EQ(errno_from([&] { std::ignore = store.get("file", version); }), ESTALE);
}

TEST_F(S3Replies, ABucketWithObjectLockGetsItsChecksums) {
  EXPECT_EQ(detail::content_md5(detail::upload_of("abc")), "kAFQmDzST7DWlj99KOF/cg==");
  proxy.set([&](HttpMessage& request) -> Reply {
    if (!request.is("PUT")) return std::nullopt;
    const auto sum = detail::content_md5(detail::upload_of(request.body));
    return request.headers["content-md5"] == sum ? Reply() : error(400, "InvalidRequest");
  });
  for (const auto& bytes : {std::string(), noise(100'000), large()}) {
    store.put("file", bytes);
    EXPECT_EQ(store->stat("file")->size, bytes.size());
  }
}

TEST_F(S3Replies, KeysForOnePrefixCanUseThatPrefix) {
  proxy.set([&](HttpMessage& request) {
    const bool is_own =
        has(request.target, "/bucket/home/me/") || has(request.target, "prefix=home%2Fme%2F");
    return is_own ? Reply() : error(403, "AccessDenied");
  });
  const Client client(server.table("v", "home/me", proxy.address()));
  write_file(client.here / "note", "mine");
  client.must({"cp", "note", "v/note"});
  EXPECT_EQ(Plugin(server).get("home/me/note"), "mine");
  EXPECT_EQ(Client(server.table("v", "home/me", proxy.address())).files(),
            (Files{{"note", "mine"}}));
  EXPECT_EQ(errno_from([&] { store->stat("home/other"); }), EACCES);
}

TEST_F(S3Replies, ARunningNodeTakesUpNewKeysThatAreGoodForOnePrefix) {
  store.put("home/me/note", "mine");
  proxy.set([&](HttpMessage& request) {
    return has(request.target, "home") ? Reply() : error(403, "AccessDenied");
  });
  const Client client("");
  Process node(client.command({"serve"}));
  node.first_line();
  for (const std::string secret : {"first", "rotated"}) {
    EXPECT_TRUE(
        prints(run(Words{"env", "AWS_ACCESS_KEY_ID=tester", "AWS_SECRET_ACCESS_KEY=" + secret,
                         "AWS_ENDPOINT_URL=http://" + proxy.address()} +
                   client.command({"ls", "-1", "s3://bucket/home/me"})),
               "note\n"));
  }
}

TEST_F(S3Replies, ABucketThatCannotBeListedIsReadByName) {
  store.put("data/a.txt", "public");
  proxy.set([&](HttpMessage& request) {
    return request.is("GET", "list-type") ? error(403, "AccessDenied") : Reply();
  });
  Client client(server.table("v", "", proxy.address()));
  client.must({"cp", "v/data/a.txt", "copy"});
  EXPECT_EQ(read_file(client.here / "copy"), "public");
  EXPECT_TRUE(ends_with(client.ferry({"ls", "v"}), 1, "denies access"));
}

TEST_F(S3Replies, ADirectoryMarkerWithNoETagCountsOnceItIsSeen) {
  bool makes_it = false;
  proxy.set([&](HttpMessage& request) -> Reply {
    if (!request.is("PUT")) return {};
    if (makes_it) std::ignore = proxy.forward(request);
    return reply(200);
  });
  EXPECT_NE(errno_from([&] { store->put("folder/", {}, {}); }), 0);
  makes_it = true;
  store->put("folder/", {}, {});
  proxy.set(nullptr);
  EXPECT_THAT(store.names(), testing::ElementsAre("folder/"));
}

TEST_F(S3Replies, APublicBucketOpensWhateverProfilesItsReaderHas) {
  store.put("open/note", "public");
  proxy.set([&](HttpMessage& request) {
    if (request.headers.contains("authorization")) return Reply(error(403, "InvalidAccessKeyId"));
    return has(request.target, "open") ? Reply() : error(403, "AccessDenied");
  });
  const Scratch home;
  write_file(home / ".aws/credentials",
             "[default]\naws_access_key_id=D\naws_secret_access_key=d\n");
  write_file(home / ".aws/config", "[profile sso]\nsso_session = company\n");
  const auto list = [&](const std::string& profile, const std::string& prefix) {
    const Client client("");
    return run(Words{"env", "HOME=" + home.path().string(), "AWS_PROFILE=" + profile,
                     "AWS_ENDPOINT_URL=http://" + proxy.address()} +
               client.command({"ls", "-1", "s3://bucket/" + prefix}));
  };
  EXPECT_TRUE(prints(list("", "open"), "note\n"));
  EXPECT_TRUE(prints(list("sso", "open"), "note\n"));
  EXPECT_TRUE(ends_with(list("", "shut"), 1, "InvalidAccessKeyId"));
  EXPECT_TRUE(ends_with(list("sso", "shut"), 1, "export-credentials"));
}

TEST_F(S3Replies, ADefaultProfileDoesNotHideTheChangesToAnotherEndpointsBucket) {
  const Scratch home;
  write_file(home / ".aws/credentials",
             "[default]\naws_access_key_id=D\naws_secret_access_key=d\n");
  const Client client("");
  // Were the second command to go to Amazon, this proxy would get its request.
  const Words shell{"env", "HOME=" + home.path().string(), "https_proxy=http://" + proxy.address()};
  store.put("note", "here");
  ASSERT_TRUE(prints(run(shell + Words{"AWS_ENDPOINT_URL=http://" + proxy.address()} +
                         client.command({"ls", "-1", "s3://bucket"})),
                     "note\n"));
  EXPECT_TRUE(prints(run(shell + client.command({"ls", "-1", "s3://bucket"})), "note\n"));
}

TEST_F(S3Replies, TheBucketsOwnRegionIsTakenUp) {
  proxy.set([&](HttpMessage& request) {
    return has(request.headers["authorization"], "/eu-west-3/s3/")
               ? Reply()
               : error(400, "AuthorizationHeaderMalformed", "<Region>eu-west-3</Region>");
  });
  store.put("file", "x");
  EXPECT_EQ(store.get("file"), "x");
}

TEST(S3Signature, IsAcceptedWithOddNamesAndAWrongClock) {
  const StoreServer server("s3");
  const Plugin store(server);
  for (const std::string name : {"a+b c", "a%2Bb", "*'()!$&=?#", "caf\xc3\xa9~", "two  spaces"}) {
    const auto path = fmt::format("{0}/{0}", name);
    store.put(path, name);
    store->rename(path, name + "/+", {}, {});
    EXPECT_THAT(store.names(name), testing::ElementsAre("+"));
    EXPECT_EQ(store.get(name + "/+"), name);
  }
  // The first reply makes the client's time two hours wrong, as a wrong clock would.
  HttpProxy proxy(server.port());
  const Plugin misled(settings_for(server, proxy.address()));
  std::vector<int> statuses;
  proxy.set([&](HttpMessage& request) {
    auto answer = proxy.forward(request);
    if (statuses.empty())
      answer.headers["date"] = Process({"date", "-Rud", "2 hours ago"}).first_line();
    statuses.push_back(answer.status);
    return answer;
  });
  for (int each = 0; each < 3; ++each) EXPECT_TRUE(misled->stat("a%2Bb/+"));
  proxy.set(nullptr);
  EXPECT_THAT(statuses, testing::ElementsAre(200, 403, 200, 200));
}

class AwsProfile : public testing::Test {
 protected:
  AwsProfile() {
    write_file(home / ".aws/credentials",
               "# Keys\n[default]\naws_access_key_id=D\naws_secret_access_key = d=+/\r\n"
               "[work]\nAWS_ACCESS_KEY_ID = W\naws_secret_access_key = w\naws_session_token = t\n");
    write_file(home / ".aws/config",
               "[default]\nregion = eu-north-1\nendpoint_url = http://default\n"
               "[profile work]\naws_access_key_id = overridden\ns3 =\n  region = nested\n"
               "services = own\n[services own]\ns3 =\n  endpoint_url = http://work\n"
               "[profile sso]\nsso_session = company\n");
  }

  [[nodiscard]] std::string found(StoreSettings settings) const {
    settings.environment["HOME"] = home.path();
    detail::fill_in_from_aws_profile(settings);
    return fmt::format("{},{},{},{},{}", settings.user, settings.password,
                       settings.option("session_token"), settings.option("region", "AWS_REGION"),
                       settings.option("endpoint"));
  }

  Scratch home;
};

TEST_F(AwsProfile, GivesOnlyWhatIsNotSetOtherwise) {
  EXPECT_EQ(found({}), "D,d=+/,,eu-north-1,http://default");
  EXPECT_EQ(found({.environment = {{"AWS_PROFILE", "work"}}}), "W,w,t,,http://work");
  EXPECT_EQ(found({.options = {{"profile", "work"}, {"endpoint", "http://own"}},
                   .environment = {{"AWS_PROFILE", "sso"}, {"AWS_REGION", "r"}}}),
            "W,w,t,r,http://own");
  EXPECT_EQ(found({.user = "U", .password = "u"}), "U,u,,eu-north-1,");
  EXPECT_EQ(found({.environment = {{"AWS_SHARED_CREDENTIALS_FILE", "~/none"},
                                   {"AWS_CONFIG_FILE", "/dev/null"}}}),
            ",,,,");
}

TEST_F(AwsProfile, ThatCannotBeUsedIsNamed) {
  EXPECT_FAILS(std::ignore = found({.options = {{"profile", "wrok"}}}), invalid_argument,
               "no AWS profile wrok");
  EXPECT_FAILS(std::ignore = found({.options = {{"profile", "sso"}}}), invalid_argument,
               "export-credentials");
}

TEST_F(AwsProfile, ThatIsMissingOrHasWrongKeysIsNamedAsTheCauseOnSwift) {
  const StoreServer server("s3");
  const Client client("");
  const auto list = [&] {
    return run(Words{"env", "-i", "HOME=" + client.here.path().string(),
                     "AWS_ENDPOINT_URL=http://" + server.address()} +
               Words{FERRY_PROGRAM, "ls", "--data", client.data.path(), "s3://bucket"});
  };
  EXPECT_TRUE(ends_with(list(), 1, "denies access without keys"));
  write_file(client.here / ".aws/credentials",
             "[default]\naws_access_key_id = tester\naws_secret_access_key = wrong\n");
  EXPECT_TRUE(ends_with(list(), 1, "refused the credentials"));
}

TEST_F(AwsProfile, IsReadFromTheHomeOfACommandEvenThroughARunningNode) {
  const StoreServer server("s3_heeds");
  HttpProxy proxy(server.port());
  Plugin(server).put("file", "");
  proxy.set([](HttpMessage& request) {
    const bool is_known = has(request.headers["authorization"], "Credential=W/") &&
                          request.headers["x-amz-security-token"] == "t";
    return is_known ? Reply() : error(403, "InvalidAccessKeyId");
  });
  Served node;
  EXPECT_TRUE(ends_with(run({"env", "-i", "HOME=" + home.path().string(), "AWS_PROFILE=work",
                             "AWS_ENDPOINT_URL=http://" + proxy.address(), FERRY_PROGRAM, "ls",
                             "--data", node.data(), "s3://bucket"}),
                        0, "file"));
}

}  // namespace
}  // namespace ferry::test
