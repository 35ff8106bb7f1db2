// The real ferry-photo and ferry programs, as separate processes over loopback TCP.
#pragma once

#include <map>
#include <nlohmann/json.hpp>
#include <set>

#include "bench/shaper.hpp"
#include "tests/examples/studio.hpp"
#include "tests/support/process.hpp"

namespace ferry::test {

using Words = std::vector<std::string>;

inline const std::string real_photo = "/usr/share/backgrounds/mate/nature/GreenMeadow.jpg";

class PhotoProgram : public Studio {
 protected:
  void SetUp() override { std::filesystem::create_directory(scratch / "tmp"); }

  /// Runs in the scratch directory, which also holds its temporary files and default data.
  Words command(const std::string& program, const Words& arguments) {
    Words words{"env", "--chdir=" + scratch.path().string(), "TMPDIR=" + (scratch / "tmp").string(),
                "FERRY_DATA=" + (scratch / "home").string(), program};
    words.insert(words.end(), arguments.begin(), arguments.end());
    return words;
  }

  Finished photo(const Words& arguments) { return run(command(FERRY_PHOTO, arguments)); }

  /// Expects success, and returns the report's list of photos.
  nlohmann::json enhance(Words arguments) {
    arguments.insert(arguments.begin(), "--json");
    const auto finished = photo(arguments);
    EXPECT_EQ(finished.status, 0) << finished.err;
    return nlohmann::json::parse(finished.out).at("photos");
  }

  Words results_of(const Words& arguments) {
    Words names;
    for (const auto& entry : enhance(arguments)) names.push_back(entry.at("result"));
    return names;
  }

  void pair_with_cloud(const Words& options = {"--allow-code", "--allow-unconfined"}) {
    Words serve{"serve", "--data", "cloud", "--listen", "127.0.0.1:0"};
    serve.insert(serve.end(), options.begin(), options.end());
    cloud.emplace(command(FERRY_CLI, serve));
    ASSERT_THAT(cloud->first_line(), testing::StartsWith("ready"));
    const auto token = Process(command(FERRY_CLI, {"invite", "--data", "cloud"})).first_line();
    link.emplace(cloud->first_line());
    const auto join = run(command(FERRY_CLI, {"join", token, "--as", "cloud", "--address",
                                              link->address(), "--data", "home"}));
    ASSERT_EQ(join.status, 0) << join.err;
  }

  /// Starts a batch that is far longer than any test waits, and returns once it is under way.
  std::unique_ptr<Process> start_long_batch(Words arguments) {
    arguments.insert(arguments.end(), 500, real_photo);
    auto batch = std::make_unique<Process>(command(FERRY_PHOTO, arguments));
    EXPECT_TRUE(eventually([&] { return !batch->err().empty(); }));
    EXPECT_THAT(batch->err(), testing::HasSubstr("[1/500]"));
    return batch;
  }

  /// Each file's name with a digest of its bytes, hidden files too.
  std::map<std::string, std::size_t> files_in(const std::string& directory) {
    std::map<std::string, std::size_t> files;
    for (const auto& entry : std::filesystem::directory_iterator(scratch / directory)) {
      files[entry.path().filename()] = std::hash<std::string>()(read_file(entry));
    }
    return files;
  }

  static void expect_one_error(const Finished& finished, const std::string& cause) {
    EXPECT_EQ(finished.status, 1);
    EXPECT_THAT(finished.err, testing::HasSubstr(cause));
    EXPECT_EQ(std::ranges::count(finished.err, '\n'), 1) << finished.err;
  }

  /// Runs a batch of a dozen on the cloud, calls `disturb` once it is under way, and expects the
  /// same bytes as from a local run.
  Finished enhance_despite(const std::function<void(Process&)>& disturb) {
    Words arguments{"--json", "--on", "cloud", "--out", "out"};
    arguments.insert(arguments.end(), 12, real_photo);
    Process batch(command(FERRY_PHOTO, arguments));
    EXPECT_TRUE(eventually([&] { return !batch.err().empty(); }));
    disturb(batch);
    auto finished = batch.wait();
    EXPECT_EQ(finished.status, 0) << finished.err;
    enhance({"--on", "local", "--out", "local", real_photo});
    const auto files = files_in("out");
    EXPECT_EQ(files.size(), 12U);
    EXPECT_THAT(files, testing::Each(testing::Pair(testing::_, files_in("local").begin()->second)));
    return finished;
  }

  std::optional<Process> cloud;
  std::optional<bench::Shaper> link;
};

}  // namespace ferry::test
