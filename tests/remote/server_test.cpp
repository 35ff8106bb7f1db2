// What only some servers do, and what users are told when one refuses.
#include "persistence/base/cancellation.hpp"
#include "tests/remote/client.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;

std::string replaced(std::string text, const std::string& old, const std::string& with) {
  return text.replace(text.find(old), old.size(), with);
}

TEST(S3, PagesUploadsInPartsAndTakesCredentialsFromTheEnvironment) {
  const StoreServer server("s3");
  const Client client("");
  const auto with = [&](const std::string& secret, const Words& words) {
    return run(Words{"env", "AWS_ACCESS_KEY_ID=tester", "AWS_SECRET_ACCESS_KEY=" + secret,
                     "AWS_ENDPOINT_URL=http://" + server.address()} +
               client.command(words));
  };
  const auto bytes = noise(33U << 20U);
  write_file(client.here / "big", bytes);
  ASSERT_TRUE(ends_with(with("secret-pw", {"cp", "big", "s3://bucket/new/prefix/"}), 0));
  EXPECT_TRUE(server.curl({}, "new/prefix/big") == bytes);
  EXPECT_THAT(server.curl({"-I"}, "new/prefix/big"), testing::HasSubstr("-3\""));

  server.curl({"-Z", "-X", "PUT", "-d", ""}, "many/key[1000-2100]");
  const auto listed = with("secret-pw", {"ls", "-1", "s3://bucket/many"}).out;
  EXPECT_EQ(std::ranges::count(listed, '\n'), 1101);
  EXPECT_THAT(listed, testing::EndsWith("key2100\n"));

  EXPECT_TRUE(ends_with(with("wrong", {"ls", "s3://bucket"}), 1, "refused the credentials"));
  EXPECT_TRUE(ends_with(with("secret-pw", {"ls", "s3://bukcet"}), 1, "there is no bucket bukcet"));
}

TEST(S3, LockFilesAreUsedOnlyWhereConditionsAreIgnored) {
  for (const std::string manner : {"heeds", "puts", "ignores"}) {
    const StoreServer server("s3_" + manner);
    const Bare store(server.table("v", ""));
    const auto first = store.put("file", "one", "");
    store.put("file", "two", first);
    EXPECT_EQ(errno_from([&] { store.put("file", "lost", first); }), ESTALE) << manner;
    EXPECT_EQ(errno_from([&] { store->remove("file", first); }), ESTALE) << manner;
    EXPECT_EQ(run({"curl", "-s", server.address() + "/log"}).out == "0", manner == "heeds");
    EXPECT_THAT(server.curl({}, ""), testing::Not(testing::HasSubstr(".ferry")));
  }
}

TEST(LockFiles, HoldOthersOffUntilTheyRunOut) {
  const StoreServer server("disk");
  const Bare store(server.table("v", ""));
  const auto lock = server.files() / detail::hidden_beside("file", "lock", "0ther");
  write_file(lock, "");
  {
    const detail::CancellationScope soon(detail::CancellationScope::after(500ms));
    EXPECT_THAT(errno_from([&] { store.put("file", "x", ""); }),
                testing::AnyOf(EHOSTUNREACH, EBUSY));
  }
  EXPECT_EQ(store.files(), Files());
  fs::last_write_time(lock, fs::file_time_type::clock::now() - 91s);
  store.put("file", "x", "");
  EXPECT_THAT(names_in(server.files()), testing::ElementsAre("file"));
}

class Refusals : public testing::TestWithParam<std::string> {};

TEST_P(Refusals, AWrongPasswordIsNamedAndNotShown) {
  const StoreServer server(GetParam());
  const Client client(replaced(server.table("v", ""), "secret-pw", "hunter2"));
  const auto listed = client.ferry({"ls", "v"});
  EXPECT_TRUE(ends_with(listed, 1, "refused the user name or password of tester"));
  EXPECT_THAT(listed.err, testing::Not(testing::HasSubstr("hunter2")));
}

INSTANTIATE_TEST_SUITE_P(, Refusals, testing::Values("webdav", "ftp", "vsftpd", "imap"));

TEST(Tls, ACertificateOfAnUnknownIssuerOrAnotherHostIsRefused) {
  for (const auto* kind : {"davs", "ftps", "imaps"}) {
    const StoreServer server(kind);
    const auto config = server.table("v", "");
    for (const auto& wrong :
         {replaced(config, "ca_file", "# "), replaced(config, "127.0.0.1", "localhost")}) {
      EXPECT_FAILS(Bare(wrong).files(), denied, "cannot be trusted") << kind;
    }
  }
  const StoreServer plain("ftp");
  EXPECT_FAILS(Bare(replaced(plain.table("v", ""), "ftp:", "ftps:")).files(), denied,
               "does not offer TLS");
}

class FullStore : public testing::TestWithParam<std::string> {};

TEST_P(FullStore, IsNamedAndLosesNothing) {
  const StoreServer server(GetParam(), "2m");
  const auto config = server.table("v", "");
  const Bare store(config);
  const Client client(config);
  store.put("ballast", noise(1'000'000));
  store.put("photo", "old");
  write_file(client.here / "photo", noise(1'200'000));
  EXPECT_TRUE(ends_with(client.ferry({"cp", "photo", "v"}), 1, "the store is full"));
  EXPECT_EQ(store.get("photo"), "old");
  EXPECT_EQ(client.state("photo"), "unsent");
  store->remove("ballast", {});
  client.must({"sync", "v"});
  EXPECT_TRUE(store.files() == (Files{{"photo", noise(1'200'000)}}));
}

// pyftpdlib is left out: on a full disk it may drop a transfer with no answer.
INSTANTIATE_TEST_SUITE_P(, FullStore, testing::Values("webdav", "vsftpd", "imap"));

TEST(Urls, CredentialsComeFromTheCallerEvenThroughARunningNode) {
  const StoreServer server("webdav");
  Served node;
  const auto as = [&](const std::string& password, const std::string& command) {
    return run({"env", "FERRY_USER=tester", "FERRY_PASSWORD=" + password, FERRY_PROGRAM, command,
                "--data", node.data(), server.url("")});
  };
  write_file(server.files() / "file", "");
  EXPECT_TRUE(ends_with(node.ferry({"ls", server.url("")}), 1, "wants credentials"));
  EXPECT_TRUE(ends_with(as("secret-pw", "ls"), 0, "file"));
  EXPECT_TRUE(ends_with(as("wrong", "ls"), 1, "refused the user name or password"));
  EXPECT_TRUE(ends_with(as("secret-pw", "sync"), 0));
  const auto exposed = node.ferry({"ls", "dav://tester:hunter2@" + server.address()});
  EXPECT_TRUE(ends_with(exposed, 1, "has a password in it"));
  EXPECT_THAT(exposed.err, testing::Not(testing::HasSubstr("hunter2")));
  const auto nowhere = fmt::format("dav://127.0.0.1:{}/", reserved_port());
  EXPECT_TRUE(ends_with(node.ferry({"cp", FERRY_PROGRAM, nowhere}), 1, "cannot reach"));
  EXPECT_TRUE(ends_with(node.ferry({"sync", nowhere}), 1, "cannot reach"));
}

TEST(ReadOnly, ReadsWorkAndEachChangeIsRefusedAtOnce) {
  const StoreServer server("disk");
  write_file(server.files() / "file", "bytes");
  Client client(server.table("v", "") + "read_only = true");
  EXPECT_EQ(client.read("file"), "bytes");
  const auto& volume = client.volume();
  EXPECT_FAILS(volume.open("file", O_RDWR), denied, "read-only");
  EXPECT_FAILS(volume.open("new", O_WRONLY | O_CREAT), denied, "read-only");
  EXPECT_FAILS(volume.remove("file"), denied, "read-only");
  EXPECT_FAILS(volume.rename("file", "other"), denied, "read-only");
  EXPECT_FAILS(volume.make_directory("d"), denied, "read-only");
}

TEST(RemoteConfig, EachMistakeIsNamedWithItsLine) {
  const std::string start = "[volumes.v]\nurl = 'dav://127.0.0.1:9/'\n";
  for (const auto& [config, words] :
       Files{{start + "pasword = 'x'", "line 3: volumes.v.pasword: there is no such setting"},
             {start + "conflict_policy = 'mine'", "client, last-writer, server"},
             {start + "file_freshness = 'soon'", "line 3: volumes.v.file_freshness"},
             {start + "compress = 'yes'", "true or false"},
             {start + "encryption_key = ''", "it is empty"},
             {start + "password_file = 'nowhere'", "nowhere: No such file"},
             {start + "endpoint = 'host:9000'", "must start with https://"},
             {start + "thresholds = { 'a/b' = '1k' }", "a type is an extension"},
             {start + "folders.a = 'v'", "either a url, or some folders or types"},
             {"[volumes.v]\nfolders.a = 'w'", "no volume is called \"w\""},
             {"[volumes.v]\ntypes.pdf = 'v'", "a mash-up itself"},
             {"[volumes.v]\nurl = 'ferry://a/b'\ncompress = true", "a share takes only"},
             {"[volumes]\nv = 'sftp://host'", "the kinds: ferry, dav"},
             {"[volumes]\nv = 's3:///x'", "names no bucket"},
             {"remote_cache_size = '1k'", "at least 1MiB"}}) {
    EXPECT_TRUE(ends_with(Client(config).ferry({"ls", "v"}), 1, words)) << config;
  }
}

}  // namespace
}  // namespace ferry::test
