// A build on another machine: by ferry exec, and by rsync there and back.
#include <fmt/core.h>

#include <array>
#include <functional>

#include "bench/benchmarks.hpp"
#include "bench/transfer/rigs.hpp"

namespace ferry::bench {
namespace {

namespace fs = std::filesystem;

constexpr int directories = 10;
constexpr int files_per_directory = 30;
constexpr int edits = 7;

void write_source(const fs::path& project, int directory, int file, int version) {
  auto text = fmt::format("#include <string.h>\n#include \"part.h\"\nint version_{}_{} = {};\n",
                          directory, file, version);
  for (int i = 0; i < 20; ++i) {
    text += fmt::format(
        "int f_{}_{}_{}(const char* text) {{ return (int)strlen(text) * {} + STEP; }}\n", directory,
        file, i, i);
  }
  test::write_file(project / fmt::format("part{}/file{}.c", directory, file), text);
}

void write_project(const fs::path& project) {
  test::write_file(project / "Makefile",
                   "objects := $(patsubst %.c,%.o,$(wildcard *.c */*.c))\n"
                   "app: $(objects)\n\tcc -o $@ $^\n%.o: %.c\n\tcc -c -o $@ $<\n");
  test::write_file(project / "main.c",
                   "extern int version_0_0;\nint main(void) { return version_0_0; }\n");
  for (int directory = 0; directory < directories; ++directory) {
    test::write_file(project / fmt::format("part{}/part.h", directory), "#define STEP 1\n");
    for (int file = 0; file < files_per_directory; ++file)
      write_source(project, directory, file, 0);
  }
}

struct Way {
  std::string name;
  std::function<void(const fs::path&)> build;
  std::unique_ptr<test::Scratch> project = std::make_unique<test::Scratch>();
  std::vector<double> seconds;

  double time(int version) const {
    const auto taken = seconds_of([&] { build(project->path()); });
    if (test::run({*project / "app"}).status != version)
      throw std::runtime_error(name + " built an old program");
    return taken;
  }
};

}  // namespace

void measure_build(Report& report) {
  const test::Scratch scratch;
  const test::Served server({"--allow-exec"});
  const Shaper link(server.address(), reference_link);
  for (const auto* device : {"running", "stopped"}) {
    must({FERRY_PROGRAM, "join", server.invite(), "--as", "server", "--address", link.address(),
          "--data", scratch / device});
  }
  test::Process running({FERRY_PROGRAM, "serve", "--data", scratch / "running"});
  running.first_line();
  const auto exec = [&](const char* device, const char* option) {
    return [data = scratch / device, option](const fs::path& project) {
      must({"env", "-C", project, FERRY_PROGRAM, "exec", "--data", data, option, "--on=server",
            "--", "make", "-sj2"});
    };
  };

  const RsyncRig rsync;
  const auto by_rsync = [&](const fs::path& project) {
    const auto there = rsync.url();
    must({"rsync", "-a", project / "", there});
    must({"make", "-sj2", "-C", rsync.directory()});  // Starting it there costs nothing.
    must({"rsync", "-a", there, project});
  };

  std::array ways{Way{"rsync", by_rsync}, Way{"ferry", exec("running", "--share=.")},
                  Way{"ferry-by-preload", exec("running", "--preload")},
                  Way{"ferry-with-no-node-running", exec("stopped", "--share=.")}};
  for (auto& way : ways) {
    write_project(way.project->path());
    report.add(fmt::format("exec/{}/first-build-s", way.name), way.time(0));
  }
  for (int version = 1; version <= edits; ++version) {
    // rsync takes two times in one second to be the same.
    std::this_thread::sleep_for(std::chrono::seconds(1));
    for (auto& way : ways) {
      write_source(way.project->path(), 0, 0, version);
      way.seconds.push_back(way.time(version));
    }
  }
  for (const auto& way : ways)
    report.add(fmt::format("exec/{}/after-one-edit-s", way.name), median_of(way.seconds));
  report.add("exec/speed-up/after-one-edit",
             median_of(ways[0].seconds) / median_of(ways[1].seconds), at_least(1));
}

}  // namespace ferry::bench
