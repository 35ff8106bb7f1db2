#include "offload/config/config_file.hpp"
#include "offload/config/settings.hpp"
#include "offload/config/units.hpp"
#include "offload/config/url.hpp"
#include "tests/support/failure.hpp"
#include "tests/support/scratch.hpp"

namespace ferry::test {
namespace {

using namespace std::chrono_literals;
using namespace detail;

TEST(Units, TimesAreReadAsPeopleWriteThem) {
  EXPECT_EQ(*parse_duration("90"), 90s);
  EXPECT_EQ(*parse_duration("1.5s"), 1500ms);
  EXPECT_EQ(*parse_duration(" 10 Min "), 10min);
  EXPECT_EQ(*parse_duration("250ms"), 250ms);
  EXPECT_EQ(*parse_duration("2 days"), 48h);
  EXPECT_EQ(*parse_duration("1.001s"), 1001ms);
  for (const char* text : {"", "s", "0", "-1s", "1,5s", "1h30m", "nan", "inf", "1e3", "9 weeks"}) {
    EXPECT_FAILS(value_or_throw(parse_duration(text)), invalid_argument, "30s") << text;
  }
}

TEST(Units, SizesTellDecimalFromBinary) {
  EXPECT_EQ(*parse_size("4096"), 4096U);
  EXPECT_EQ(*parse_size("64M"), 64U << 20U);
  EXPECT_EQ(*parse_size("64MiB"), 64U << 20U);
  EXPECT_EQ(*parse_size("1.5 GB"), 1'500'000'000U);
  for (const char* text : {"", "0", "-5M", "1,000", "MiB", "99999999999999999999G"}) {
    EXPECT_FAILS(value_or_throw(parse_size(text)), invalid_argument, "64MiB") << text;
  }
}

TEST(Units, SizesArePrintedInTheLargestUnitThatFits) {
  EXPECT_EQ(format_size(1023), "1023 B");
  EXPECT_EQ(format_size(1536), "1.5 KiB");
  EXPECT_EQ(format_size(UINT64_MAX), "16.0 EiB");
}

TEST(Urls, AreSplitAtSlashesAndNotDecoded) {
  const auto url = *parse_url("FERRY://cloud/docs//a%20b/c#d?e");
  EXPECT_EQ(url.node, "cloud");
  EXPECT_EQ(url.share, "docs");
  EXPECT_EQ(url.path, "a%20b/c#d?e");
  EXPECT_EQ(parse_url("file://localhost/srv")->path, "/srv");
  EXPECT_EQ(parse_url("file:///")->path, "/");
  for (const char* text : {"ferry://", "ferry:///docs", "file://srv/a", "a/b://c"}) {
    EXPECT_FALSE(parse_url(text)) << text;
  }
}

class ConfigFile : public testing::Test {
 protected:
  Config read(const std::string& text) {
    write_file(data / "ferry.toml", text);
    return read_config_file(data / "ferry.toml");
  }
  Scratch data;
};

TEST_F(ConfigFile, SetsEveryOptionWithPathsRelativeToItself) {
  const auto [options, volumes, store] = read(R"(
    name = "phone"
    listen = ":7420"
    peer_timeout = 2.5
    cache_size = "64MiB"
    load = ["actors.so", "/lib/more.so"]
    policy = "write-update"
    relaxation = 0
    mirrors = "/usr/share/fonts"
    [shares]
    inbox = "inbox"
    music = { path = "/srv/music", read_only = true, relaxation = "2s" }
    [volumes]
    work = "ferry://cloud/docs"
    [volumes.disk]
    url = "file:///mnt"
    policy = "delayed-update"
  )");
  EXPECT_EQ(options.name, "phone");
  EXPECT_EQ(options.listen, ":7420");
  EXPECT_EQ(options.peer_timeout, 2500ms);
  EXPECT_EQ(options.cache_bytes, 64U << 20U);
  EXPECT_EQ(options.load.at(0), data / "actors.so");
  EXPECT_EQ(options.load.at(1), "/lib/more.so");
  EXPECT_EQ(options.shares.at(0).directory, data / "inbox");
  EXPECT_EQ(options.shares.at(0).access, Access::read_write);
  EXPECT_EQ(options.shares.at(1).access, Access::read_only);
  EXPECT_EQ(volumes.at("work").url, "ferry://cloud/docs");
  EXPECT_EQ(volumes.at("disk").url, "file:///mnt");
  EXPECT_EQ(options.consistency.policy, Policy::write_update);
  EXPECT_EQ(options.mirrors.at(0), "/usr/share/fonts");
  EXPECT_EQ(options.shares.at(1).consistency.relaxation, 2s);
  EXPECT_EQ(volumes.at("disk").consistency.policy, Policy::delayed_update);
}

TEST_F(ConfigFile, MayBeMissingOrComeFromWindows) {
  EXPECT_EQ(read_config_file(data / "ferry.toml").options.name, "");
  EXPECT_EQ(read("\xEF\xBB\xBF# mine\r\nname = 'phone'\r\n").options.name, "phone");
  EXPECT_FAILS(read(std::string("\xFF\xFEn\0", 4)), invalid_argument, "save it as UTF-8");
  EXPECT_FAILS(read("[shares]\nmusic = 'm\xFAsica'\n"), invalid_argument, "as UTF-8");
}

TEST_F(ConfigFile, AMistakeIsReportedWithItsLineAndKey) {
  const std::vector<std::pair<const char*, const char*>> mistakes{
      {"\nname = phone", "ferry.toml, line 2"},
      {"listen = 7420", "line 1: listen: it must be text"},
      {"cache_size = 'lots'", "cache_size: \"lots\" is not a size"},
      {"policy = 'fast'", "(the policies: adaptive, "},
      {"relaxation = '2d'", "at most 24 hours"},
      {"shares = '/srv'", "shares: it must be a table"},
      {"[shares]\na = ''", "line 2: shares.a: it is empty"},
      {"[shares]\n'a/b' = '/srv'", "cannot name a share"},
      {"[shares]\nlisten = ':1'", "move it above [shares]"},
      {"[shares.a]\nread_only = true", "shares.a: it has no path"},
      {"[shares.a]\npath = '/'\nreadonly = true", "line 3: shares.a.readonly: there is no such"},
      {"[shares.a]\npath = '/'\nread_only = 'true'", "true or false"},
      {"[volumes]\na = '/srv'", "volumes.a: /srv is not a URL"},
      {"[volumes]\na = 'ferry://cloud'", "names no share"}};
  for (const auto& mistake : mistakes) {
    EXPECT_FAILS(read(mistake.first), invalid_argument, mistake.second) << mistake.first;
  }
}

TEST_F(ConfigFile, YieldsToTheOptionsThatAreGiven) {
  read("name = 'file'\ncache_size = '32M'\n[shares]\na = '/from/file'\nb = '/from/file'");
  const auto options =
      complete({.data = data.path(), .name = "given", .shares = {{"b", "/given"}}});
  EXPECT_EQ(options.name, "given");
  EXPECT_EQ(options.cache_bytes, 32U << 20U);
  ASSERT_EQ(options.shares.size(), 2U);
  EXPECT_EQ(options.shares[0].directory, "/from/file");
  EXPECT_EQ(options.shares[1].directory, "/given");
}

}  // namespace
}  // namespace ferry::test
