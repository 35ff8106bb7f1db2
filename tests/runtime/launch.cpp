// ferry-test-launch DATA TRACE PLACE PLOT: one launch of an app with a Labourer that has no name.
// The actor is at PLACE, or at home with a checkpoint if that is "checkpointed". With the plot
// "walk", a named Walker reads the directory TRACE instead, and the app is killed.
#include <iostream>

#include "tests/runtime/subjects.hpp"
#include "tests/support/process.hpp"

namespace ferry::test {
namespace {

constexpr int an_hour_ms = 3'600'000;

void launch(const std::string& data, const std::string& trace, const std::string& place,
            const std::string& plot) {
  Node node({.data = data});
  if (plot == "walk") {
    const auto directory = node.open_directory(trace);
    const auto files = static_cast<int>(directory.list(".").size());
    node.spawn_with<Walker>({"walker"}, directory).call<&Walker::read_each>(files).get();
    ::raise(SIGKILL);
  }
  const auto labourer =
      node.spawn<Labourer>(trace, node.open(trace + ".out", O_WRONLY | O_CREAT | O_APPEND));
  place == "checkpointed" ? labourer.checkpoint() : labourer.move_to(place);
  labourer.call<&Labourer::work>(0).get();

  if (plot == "crash") labourer.call<&Labourer::crash>().get();
  if (plot == "one-long-message") labourer.tell<&Labourer::work>(an_hour_ms);
  for (int step = 0; plot == "many-short-messages" && step < 1000; ++step)
    labourer.tell<&Labourer::work>(100);
  for (int step = 0; plot == "little-work" && step < 20; ++step)
    labourer.tell<&Labourer::work>(100);
  if (plot != "employ") {
    eventually([&] { return read_file(trace).starts_with("work\nwork\n"); });
    return;
  }

  // A named task refers to the labourer, which refers to a helper. A fourth is known to nobody.
  const auto helper = node.spawn<Labourer>(trace);
  helper.checkpoint();
  helper.call<&Labourer::work>(0).get();
  labourer.call<&Labourer::employ>(helper).get();
  const auto boss = node.spawn_with<Labourer>({"boss"}, trace);
  boss.call<&Labourer::employ>(labourer).get();
  boss.checkpoint();
  node.spawn<Labourer>(trace).checkpoint();
  ::raise(SIGKILL);
}

}  // namespace
}  // namespace ferry::test

int main(int count, char** arguments) try {
  const std::vector<std::string> words(arguments + 1, arguments + count);
  ferry::test::launch(words.at(0), words.at(1), words.at(2), words.at(3));
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
