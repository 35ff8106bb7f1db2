// The manual against the product. tests/install/prove builds and runs the tutorial.
#include "offload/config/config_file.hpp"
#include "tests/programs/device.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using testing::HasSubstr;

const fs::path root = FERRY_SOURCE_DIR;

std::vector<fs::path> pages() {
  std::vector<fs::path> all{root / "README.md"};
  for (const auto& entry : fs::directory_iterator(root / "docs")) {
    if (entry.path().extension() == ".md") all.push_back(entry);
  }
  return all;
}

Words split(const std::string& text, const std::string& separator) {
  Words parts;
  for (std::size_t at = 0, end = 0; end != std::string::npos; at = end + separator.size()) {
    end = text.find(separator, at);
    parts.push_back(text.substr(at, end - at));
  }
  return parts;
}

Words blocks(const fs::path& page, const std::string& language) {
  auto found = split(read_file(page), "```" + language + '\n');
  found.erase(found.begin());
  for (auto& block : found) block.resize(block.find("```"));
  return found;
}

std::string without_spaces(std::string text) {
  std::erase_if(text, [](char each) { return each == ' ' || each == '\n'; });
  return text;
}

TEST(Manual, AllItsCodeIsCompiled) {
  std::string compiled;
  for (const auto* source : {"tests/docs/fragments.cpp", "tests/docs/how_to_fragments.cpp",
                             "examples/travel_log.cpp", "examples/folder_store.cpp"})
    compiled += without_spaces(read_file(root / source));
  int checked = 0;
  for (const auto& page : pages()) {
    if (page.filename() == "tutorial.md") continue;
    for (const auto& block : blocks(page, "cpp")) {
      for (const auto& paragraph : split(block, "\n\n")) {
        EXPECT_NE(compiled.find(without_spaces(paragraph)), std::string::npos) << page << paragraph;
        ++checked;
      }
    }
  }
  EXPECT_GT(checked, 10);
}

TEST(Manual, AllItsSettingsAreRead) {
  const Scratch scratch;
  int checked = 0;
  for (const auto& page : pages()) {
    for (const auto& block : blocks(page, "toml")) {
      write_file(scratch / "ferry.toml", block);
      EXPECT_NO_THROW(detail::read_config_file(scratch / "ferry.toml")) << page << block;
      ++checked;
    }
  }
  EXPECT_GT(checked, 2);
}

/// As GitHub names them.
Words anchors_in(const fs::path& page) {
  Words anchors;
  for (const auto& line : split(read_file(page), "\n")) {
    if (!line.starts_with('#')) continue;
    auto& anchor = anchors.emplace_back();
    for (const unsigned char each : line.substr(line.find(' ') + 1)) {
      if (each == ' ' || each == '-') anchor += '-';
      if (std::isalnum(each) != 0) anchor += static_cast<char>(std::tolower(each));
    }
  }
  return anchors;
}

TEST(Manual, AllItsLinksLeadSomewhere) {
  for (const auto& page : pages()) {
    auto links = split(read_file(page), "](");
    for (auto link = links.begin() + 1; link != links.end(); ++link) {
      if (link->starts_with("const ") || link->starts_with("ferry::") || link->starts_with("std::"))
        continue;  // A lambda.
      const auto parts = split(link->substr(0, link->find(')')), "#");
      const auto target = parts[0].empty() ? page : page.parent_path() / parts[0];
      ASSERT_TRUE(fs::exists(target)) << page << target;
      if (parts.size() == 1) continue;
      EXPECT_THAT(anchors_in(target), testing::Contains(parts[1])) << page;
    }
  }
}

Words completions(const Words& words) {
  auto lines = split(run(Words{FERRY_PROGRAM, "__complete"} + words).out, "\n");
  lines.pop_back();
  return lines;
}

TEST(Help, EachCommandHasAnExampleAndAPlaceInTheManual) {
  const auto manual = read_file(root / "docs/command-line.md") + read_file(root / "docs/locker.md");
  auto commands = completions({""});
  for (const auto& verb : completions({"locker", ""})) commands.push_back("locker " + verb);
  EXPECT_GT(commands.size(), 25U);
  for (const auto& command : commands) {
    const auto help = run(Words{FERRY_PROGRAM} + split(command, " ") + Words{"--help"}).out;
    EXPECT_THAT(split(help, "Examples:").at(1), HasSubstr("ferry " + command));
    EXPECT_THAT(manual, HasSubstr("ferry " + command));
  }
}

TEST(Completion, KnowsCommandsOptionsPeersAndVolumesInEachShell) {
  const Served cloud;
  const Device device(cloud, {}, "[volumes]\nwork = 'ferry://cloud/docs'");
  const Scratch scratch;
  write_file(scratch / "wombat.txt", "");
  const auto in_shell = [&](const Words& command) {
    return run(Words{"env", "--chdir=" + scratch.path().string(), "HOME=" + scratch.path().string(),
                     "FERRY_DATA=" + device.data().string(),
                     "PATH=" + fs::path(FERRY_PROGRAM).parent_path().string() + ":/usr/bin:/bin"} +
               command);
  };
  const std::string script = root / "offload/packaging/ferry.";
  const std::string bash =
      R"(. $0; COMP_LINE=$1 COMP_POINT=${#1}; _ferry ferry "${1##*[ :]}"; echo "${COMPREPLY[*]}")";
  const std::string zsh = R"(words=(${(z)1}) CURRENT=${#${(z)1}}; all=()
    compadd() { while [[ $1 != -- ]] { shift }; shift; all+=($@) }; _files() { all+=($words[-1]*(N)) }
    f() { . $1 }; f $0; echo $all)";
  const std::string fish =
      "source $argv[1]; complete -C $argv[2] | cut -f1 | sort -r | paste -sd ' '";
  for (const auto& [line, expected] :
       std::map<std::string, std::string>{{"ferry mou", "mount\n"},
                                          {"ferry serve --ht", "--http\n"},
                                          {"ferry exec --on c", "cloud\n"},
                                          {"ferry locker attach cloud --profile la", "laptop\n"},
                                          {"ferry cp -r wo", "work/ wombat.txt\n"}}) {
    EXPECT_TRUE(prints(in_shell({"bash", "-c", bash, script + "bash", line}), expected)) << line;
    EXPECT_TRUE(prints(in_shell({"zsh", "-fc", zsh, script + "zsh", line}), expected)) << line;
    EXPECT_TRUE(prints(in_shell({"fish", "-c", fish, script + "fish", line}), expected)) << line;
  }
  EXPECT_TRUE(
      prints(in_shell({"bash", "-c", bash, script + "bash", "ferry ls ferry://c"}), "//cloud/\n"));
  EXPECT_THAT(completions({"forget", "--data", scratch / "none", ""}), testing::IsEmpty());
  EXPECT_FALSE(fs::exists(scratch / "none"));
}

}  // namespace
}  // namespace ferry::test
