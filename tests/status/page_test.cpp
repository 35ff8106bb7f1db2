// ferry serve --http, through Chromium, curl and promtool.
#include <regex>

#include "tests/programs/device.hpp"
#include "tests/support/chromium.hpp"
#include "tests/support/two_nodes.hpp"

namespace ferry::test {
namespace {

using testing::AllOf;
using testing::ContainsRegex;
using testing::HasSubstr;
using testing::Not;

const std::string markup_name = "<img src=x onerror=alert(1)>&amp;\"'.jpg";
const std::string markup_as_text = "&lt;img src=x onerror=alert(1)&gt;&amp;amp;\"'.jpg";

std::string first_match(const std::string& text, const std::string& pattern) {
  std::smatch match;
  if (!std::regex_search(text, match, std::regex(pattern)))
    throw std::runtime_error("no " + pattern + " in " + text);
  return match[1];
}

std::string page_of(const Served& server) {
  return first_match(server.process().err(), "status page is at (\\S+)");
}

std::string get(const std::string& url, const Words& options = {}) {
  return run(Words{"curl", "-sSg", "--noproxy", "*", "-w", " status %{http_code}", url} + options)
      .out;
}

double metric(const std::string& page, const std::string& name) {
  const auto text = get(page + "metrics");
  const auto at = text.find("\nferry_" + name + ' ');
  if (at == std::string::npos) throw std::runtime_error("no " + name + " in " + text);
  return std::stod(text.substr(at + name.size() + 8));
}

auto has_state(const std::string& name, const std::string& state) {
  return HasSubstr(name + "</span></td><td><span class=\"badge " + state + "\">" + state + "<");
}

TEST(StatusPage, ShowsLinksActorsMovesAndCacheHitsOnBothNodes) {
  const Scratch scratch;
  write_file(scratch / markup_name, std::string(100'000, 'x'));
  Served cloud({"--load", FERRY_TEST_ACTORS, "--http", "0", "--name", "workshop"});
  Node node({.temporary = true, .name = "phone", .http = ":0"});
  const auto device_page = "http://" + node.http_address() + "/";
  EXPECT_THAT(device_page + page_of(cloud), ContainsRegex("^(http://127.0.0.1:[0-9]+/){2}$"));
  node.join(cloud.invite(), "cloud");
  const auto clerk = node.spawn<Clerk>(node.open(scratch / markup_name));
  for (const auto* place : {"cloud", "home", "cloud"}) clerk.move_to(place);
  for (int read = 0; read < 10; ++read) clerk.call<&Clerk::read_at>(0, 10).get();

  const auto id = "<td>" + clerk.id() + "</td><td>test.clerk</td>";
  EXPECT_THAT(
      Rendered(page_of(cloud), "status-server").dom,
      AllOf(HasSubstr("<td>phone</td><td><span class=\"badge connected\">"),
            HasSubstr(id + "<td>local</td><td>phone</td>"),
            HasSubstr(id + "<td>local → phone</td>"), HasSubstr(id + "<td>arrived on local"),
            HasSubstr("90.0%"), HasSubstr(markup_as_text), Not(HasSubstr("<img"))));
  EXPECT_THAT(get(device_page), AllOf(HasSubstr(id + "<td>cloud</td><td>local</td>"),
                                      HasSubstr(id + "<td>cloud → local</td>")));
  EXPECT_EQ(metric(page_of(cloud), "cache_hits_total"), 9);
  EXPECT_EQ(metric(page_of(cloud), "cache_misses_total"), 1);
  EXPECT_EQ(metric(device_page, "moves_total"), 3);
  EXPECT_EQ(metric(device_page, "link_up{peer=\"cloud\"}"), 1);

  cloud.stop(SIGKILL);
  cloud.start();
  EXPECT_EQ(clerk.where(), "home");
  EXPECT_EQ(metric(device_page, "recoveries_total"), 1);
  EXPECT_THAT(get(device_page), HasSubstr(id + "<td>recovered on local"));
}

/// A node with a share and a remote volume, whose store is a folder.
class Browsing : public testing::Test {
 protected:
  Browsing() {
    for (const auto* name : {"far.txt", "near.txt", "pinned.txt", "odd\xff\n\xe2\x80\xaetxt.exe"})
      write_file(scratch / "store" / name, "some bytes");
    write_file(scratch / "store" / markup_name, "x");
    write_file(scratch / "store/a&b=c #%41+\xff/inside.txt", "x");
    write_file(scratch / "docs/read.txt", "x");
    write_file(scratch / "docs/unread.bin", std::string(100'000, 'x'));
    write_file(scratch / "docs/begun.bin", std::string(30'000'000, 'x'));  // NOLINT(*-constructor)
    write_file(scratch / "secret/key", "x");
    std::filesystem::create_directory_symlink(scratch / "secret", scratch / "docs/way-out");
    node.emplace(Words{"--share", "docs=" + (scratch / "docs").string()},
                 "http = 0\n[volumes]\n'al\"bum' = { url = \"file://" +
                     (scratch / "store").string() + "\", prefetch = false }\nplain = \"file://" +
                     (scratch / "docs").string() + "\"\n");
    page = page_of(*node);
  }

  void must(const Words& words) const {
    const auto finished = node->ferry(words);
    if (finished.status != 0) throw std::runtime_error(finished.err);
  }

  Scratch scratch;
  std::optional<Served> node;
  std::string page;
};

TEST_F(Browsing, MarksEachFileOfARemoteVolumeAndShowsAnyNameAsText) {
  must({"cp", "al\"bum/near.txt", scratch / "copy"});
  must({"pin", "al\"bum/pinned.txt"});
  must({"ls", "al\"bum"});
  must({"mode", "al\"bum", "weak"});
  const Process writer({FERRY_PROGRAM, "run", "--data", node->data(), "--map", "/album=al\"bum",
                        "--", "sh", "-c", "echo new >/album/new.txt; exec sleep 100"});
  ASSERT_TRUE(
      eventually([&] { return metric(page, "volume_unsent_bytes{volume=\"al\\\"bum\"}") == 4; }));

  const auto url = page + "?volume=al%22bum";
  EXPECT_THAT(Rendered(url, "status-files").dom,
              AllOf(has_state("far.txt", "remote"), has_state("near.txt", "cached"),
                    has_state("pinned.txt", "pinned"), has_state("new.txt", "unsent"),
                    has_state(markup_as_text, "remote"), has_state("odd�␊�txt.exe", "remote"),
                    Not(HasSubstr("<img"))));
  const auto path = first_match(get(url), "path=(a[^\"]*)#files");
  EXPECT_THAT(get(url + "&path=" + path), has_state("inside.txt", "remote"));
  EXPECT_TRUE(prints(
      run({"sh", "-c", "curl -sf --noproxy '*' $0metrics | promtool check metrics 2>&1", page}),
      ""));
}

TEST_F(Browsing, MarksWhatAMountHasCachedOfAPeersShare) {
  const Device device(*node);
  Process served(device.ferry("serve") + Words{"--http", "0"});
  served.first_line();
  const Mounted mounted(device);
  ASSERT_TRUE(prints(mounted.sh("cat read.txt; head -c 1 begun.bin"), "xx"));
  const auto device_page = first_match(served.err(), "status page is at (\\S+)");
  EXPECT_THAT(get(device_page + "?volume=ferry://cloud&path=docs"),
              AllOf(has_state("read.txt", "cached"), has_state("begun.bin", "partial"),
                    has_state("unread.bin", "remote")));
  EXPECT_THAT(get(page + "?volume=ferry://local/docs"), has_state("read.txt", "local"));
}

TEST_F(Browsing, ReachesNothingButTheNodesVolumesAndChangesNothing) {
  const auto secret = (scratch / "secret").string();
  for (const std::string volume : {"ferry://local/docs", "plain", "al%22bum"}) {
    for (const std::string& path : Words{"../secret", "way-out", secret, "%00/../secret"}) {
      EXPECT_THAT(get(page + "?volume=" + volume + "&path=" + path),  // NOLINT(*-concatenation)
                  AllOf(HasSubstr("class=\"problem\""), Not(HasSubstr(">key<"))))
          << volume << ' ' << path;
    }
  }
  EXPECT_THAT(get(page + "?volume=file://" + secret), HasSubstr("no such volume"));
  EXPECT_THAT(get(page, {"-d", "x"}), HasSubstr("status 405"));
  EXPECT_THAT(get(page + "docs/read.txt"), HasSubstr("status 404"));
  EXPECT_THAT(get(page, {"-H", "Host: rebound.example"}), HasSubstr("status 403"));
  EXPECT_THAT(get(page, {"-H", "Host: localhost:1"}), HasSubstr("status 200"));
}

TEST_F(Browsing, APortThatIsTakenOrMisspeltIsNamed) {
  const auto port = first_match(page, ":([0-9]+)/");
  const auto taken = run({FERRY_PROGRAM, "serve", "--data", scratch / "other", "--http", port});
  EXPECT_EQ(taken.status, 1);
  EXPECT_THAT(taken.err, HasSubstr("127.0.0.1:" + port + ": Address already in use"));
  const auto misspelt = run({FERRY_PROGRAM, "serve", "--data", scratch / "other", "--http", "web"});
  EXPECT_EQ(misspelt.status, 2);
  EXPECT_THAT(misspelt.err, HasSubstr("\"web\" is not an address"));
  EXPECT_EQ(node->stop().status, 0);
}

}  // namespace
}  // namespace ferry::test
