// Names and messages that others chose must not forge lines, drive a terminal or become commands.
#include <nlohmann/json.hpp>

#include "offload/cli/output.hpp"
#include "tests/programs/device.hpp"
#include "tests/simulation/seeds.hpp"
#include "tests/support/actors.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using Json = nlohmann::json;
using testing::AllOf;
using testing::HasSubstr;
using testing::Not;

/// A line break, an escape sequence, a C1 control, a byte that is no UTF-8 and a reordering mark.
const std::string hostile = "a\nforged\x1b[2J\xc2\x9b\x9b\xe2\x80\xae";
const std::string shown = R"(a\nforged\x1b[2J\xc2\x9b\x9b\xe2\x80\xae)";

MATCHER(is_harmless, "has nothing of the hostile name raw") {
  return arg.find("\nforged") == std::string::npos &&
         arg.find_first_of("\x1b\x9b\xae") == std::string::npos;
}

auto shows_the_name() { return AllOf(HasSubstr(shown), is_harmless()); }

std::string random_name(Dice& dice) {
  Words pieces{"a",
               " ",
               "'",
               "\\",
               "$",
               "$'",
               "\"",
               "`",
               ";",
               "*",
               "~",
               "=",
               "!",
               "\\n",
               "é",
               "写",
               "\xf0\x9f\x9a\xa2",
               "\xc2\x85",
               "\xe2\x80\xa8",
               "\xed\xa0\x80",
               "\xc0\x8a"};
  std::string name;
  for (auto count = 1 + dice.below(6); count > 0; --count)
    name += dice.percent(70) ? dice.one_of(pieces) : std::string(1, char(1 + dice.below(255)));
  return name;
}

TEST(Printable, KeepsOrdinaryTextAndEscapesTheRest) {
  EXPECT_EQ(printable("größe 写真 \xf0\x9f\x9a\xa2 a\\b 'c'"),
            "größe 写真 \xf0\x9f\x9a\xa2 a\\b 'c'");
  EXPECT_EQ(printable(hostile), shown);
  EXPECT_EQ(printable(std::string("\r\t\0\x7f", 4)), R"(\r\t\x00\x7f)");
  // Overlong, a surrogate, past U+10FFFF, and cut short.
  EXPECT_EQ(printable("\xc0\x8a|\xed\xa0\x80|\xf4\x90\x80\x80|\xe5\x86"),
            R"(\xc0\x8a|\xed\xa0\x80|\xf4\x90\x80\x80|\xe5\x86)");
}

TEST(Printable, AnyNameBecomesUtf8AndComesBackExactlyFromBash) {
  for_each_seed(5, [](Dice& dice) {
    std::string words;
    std::string expected;
    for (int each = 0; each < 500; ++each) {
      const auto name = random_name(dice);
      const auto line = printable(name);
      ASSERT_NO_THROW(std::ignore = Json(line).dump());
      ASSERT_TRUE(std::ranges::none_of(line, [](unsigned char byte) { return byte < ' '; }));
      ASSERT_EQ(printable(line), line);
      const auto listed = cli::listed_name(name, dice.percent(50));
      ASSERT_TRUE(listed.starts_with("$'") || listed == name);
      words += " " + detail::shell_word(name);
      words += " " + (listed.starts_with("$'") ? listed : detail::shell_word(listed));
      for (int twice = 0; twice < 2; ++twice) expected += name + '\0';
    }
    EXPECT_EQ(printable(words), words);
    EXPECT_TRUE(prints(run({"bash", "-c", "printf '%s\\0'" + words}), expected));
  });
}

class HostileNames : public SharedFolder {
 protected:
  /// What the command shows in a terminal, with plain line ends.
  [[nodiscard]] std::string in_terminal(const Words& words) const {
    std::string line;
    for (const auto& word : command(words)) line += detail::shell_word(word) + " ";
    auto output = run({"env", "SHELL=/bin/bash", "script", "-qec", line, "/dev/null"}).out;
    std::erase(output, '\r');
    return output;
  }
};

TEST_F(HostileNames, LsGivesEachNameOneLineAndNoTwoTheSame) {
  for (const auto& name : Words{hostile, shown, "$'" + shown + "'", "caf\xe9", "größe"})
    write_file(shared / name, "");
  const auto lines = R"($'$\'a\\nforged\\x1b[2J\\xc2\\x9b\\x9b\\xe2\\x80\\xae\'')"
                     "\n$'" +
                     shown + "'\n" + shown + "\n";
  EXPECT_EQ(ferry({"ls", "-1", "ferry://cloud/docs"}).out, lines + "caf\xe9\ngröße\n");
  EXPECT_EQ(in_terminal({"ls", "ferry://cloud/docs"}), lines + "$'caf\\xe9'\ngröße\n");
  EXPECT_THAT(ferry({"ls", "-l", "ferry://cloud/docs/" + hostile}).out, shows_the_name());

  const auto json = ferry({"ls", "--json", "ferry://cloud/docs"}).out;
  EXPECT_THAT(json, is_harmless());
  EXPECT_EQ(Json::parse(json)["entries"][1]["escaped_name"], "a%0Aforged%1B[2J%C2%9B%9B%E2%80%AE");
  EXPECT_THAT(ferry({"ls", "--json", "ferry://cloud/docs/größe"}).out, HasSubstr("\"größe\""));
}

TEST_F(HostileNames, ErrorsAndWarningsAreOneLine) {
  fs::create_directory(shared / "tree");
  fs::create_symlink("nowhere", shared / "tree" / hostile);
  EXPECT_THAT(ferry({"cp", "-r", "ferry://cloud/docs/tree", "."}).err, shows_the_name());
  EXPECT_EQ(
      Json::parse(
          ferry({"cp", "-r", "--json", "ferry://cloud/docs/tree", "."}).out)["escaped_skipped"][0],
      "ferry://cloud/docs/tree/a%0Aforged%1B[2J%C2%9B%9B%E2%80%AE");
  EXPECT_THAT(ferry({"ls", "ferry://cloud/docs/" + hostile}).err, shows_the_name());
  EXPECT_THAT(ferry({hostile}).err, shows_the_name());
  const Words under_run{FERRY_PROGRAM, "run", "--data", device.path(), "--map"};
  EXPECT_THAT(run(under_run + Words{"/v=ferry://cloud/docs", "--", hostile}).err, shows_the_name());
  EXPECT_THAT(run(under_run + Words{"/v=ferry://cloud/" + hostile, "--", "true"}).err,
              shows_the_name());
}

TEST_F(HostileNames, ASuggestedCommandCanBePasted) {
  const std::string name = "x; touch ran #'\n";
  write_file(shared / name / "there", "");
  const auto error = ferry({"cp", "ferry://cloud/docs/" + name + "/missing", "."}).err;
  const auto start = error.rfind("ferry ls ") + std::string_view("ferry").size();
  const auto pasted = error.substr(start, error.rfind(')') - start);
  EXPECT_TRUE(prints(run(Words{"env", "FERRY_DATA=" + device.path().string()} +
                         shell(here.path(), FERRY_PROGRAM + pasted)),
                     "there\n"));
  EXPECT_TRUE(fs::is_empty(here.path()));
}

TEST_F(HostileNames, AConflictIsOneLineInItsListAndInTheLog) {
  write_file(device / "ferry.toml",
             "[volumes.v]\nlocks = true\nurl = 'file://" + shared.path().string() + "'");
  const auto& node = start_device();
  write_file(here / hostile, "ours");
  ASSERT_TRUE(ends_with(ferry({"ls", "v"}), 0));
  ASSERT_TRUE(ends_with(ferry({"mode", "v", "disconnected"}), 0));
  ASSERT_TRUE(ends_with(ferry({"cp", "./" + hostile, "v/"}), 0));
  write_file(shared / hostile, "theirs");
  ASSERT_TRUE(ends_with(ferry({"mode", "v", "auto"}), 0));
  EXPECT_THAT(ferry({"sync", "v"}).err, is_harmless());
  EXPECT_THAT(ferry({"conflicts", "v"}).out, shows_the_name());
  EXPECT_THAT(ferry({"conflicts", "--json", "v"}).out,
              AllOf(HasSubstr("\"escaped_path\""), is_harmless()));
  EXPECT_THAT(node.err(), shows_the_name());
}

TEST_F(HostileNames, ActorsAreListedSafelyAndCompletedAsOneWord) {
  Node node({.data = device.path()});
  const auto unprintable = node.spawn_with<Probe>({hostile});
  const auto like_an_option = node.spawn_with<Probe>({"--data=elsewhere"});
  const std::string like_a_command = "x $(touch ran); touch ran";
  node.spawn_with<Probe>({like_a_command});
  EXPECT_THAT(ferry({"ps"}).out, shows_the_name());
  EXPECT_THAT(run({FERRY_PROGRAM, "__complete", "stop", "--data", device.path(), ""}).out,
              AllOf(HasSubstr(unprintable.id()), HasSubstr(like_an_option.id()),
                    Not(HasSubstr("--data")), is_harmless()));

  // Runs the command line as bash leaves it after Tab, with a program that prints its last word.
  const auto after_tab = [&](const std::string& line) {
    const auto* script = R"(. "$1"; COMP_LINE=$3 COMP_POINT=${#3}; _ferry "$2"
                            eval "printf '%s|' ${COMPREPLY[*]}")";
    return run(Words{"env", "-C", here.path(), "FERRY_DATA=" + device.path().string(), "bash", "-c",
                     script, "bash", fs::path(FERRY_SOURCE_DIR) / "offload/packaging/ferry.bash",
                     FERRY_PROGRAM, line});
  };
  EXPECT_TRUE(prints(after_tab("ferry stop x"), like_a_command + "|"));
  EXPECT_TRUE(prints(after_tab("ferry stop x\\ "), like_a_command + "|"));
  write_file(here / "f\ntouch ran", "");
  EXPECT_TRUE(prints(after_tab("ferry ls f"), "ferry://cloud/|f\ntouch ran|"));
  EXPECT_FALSE(fs::exists(here / "ran"));
}

}  // namespace
}  // namespace ferry::test
