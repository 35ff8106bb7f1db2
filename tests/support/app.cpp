// ferry-test-app DATA WORD...: an app that tests can kill and start again. It runs each word as a
// command, some with the words after them, and prints a line for each answer.
#include <iostream>
#include <map>
#include <span>

#include "tests/support/process.hpp"
#include "tests/support/survivors.hpp"

namespace ferry::test {
namespace {

using namespace std::chrono_literals;

class App {
 public:
  explicit App(std::span<char*> words)
      : words_(words.begin(), words.end()), node_({.data = take(), .name = "device"}) {}

  void run() {
    while (!words_.empty()) commands_.at(take())();
  }

 private:
  std::string take() {
    auto word = words_.at(0);
    words_.erase(words_.begin());
    return word;
  }
  static void say(const std::string& line) { std::cout << line << '\n' << std::flush; }
  Ref<Scribe> scribe() { return node_.find<Scribe>("scribe"); }
  Ref<Worker> worker() { return node_.find<Worker>("worker"); }

  void start_scribe() {
    const auto path = take();
    const std::chrono::milliseconds interval(std::stoi(take()));
    if (scribe()) return;
    // The tests kill it again and again, and no message is to blame.
    node_.spawn_with<Scribe>({"scribe", interval, 100},
                             node_.open(path, O_WRONLY | O_CREAT | O_APPEND));
  }

  /// Half of the numbers come from the task itself, and the rest one to a call.
  void write_all() {
    const int last = std::stoi(take());
    const auto task = scribe();
    const std::jthread mover([&](const std::stop_token& stop) {
      for (int turn = 0; !stop.stop_requested(); std::this_thread::sleep_for(30ms)) {
        try {
          task.move_to(++turn % 6 == 0 ? "home" : "cloud");
        } catch (const Error& error) {
          if (error.code() != Errc::unreachable) throw;
        }
      }
    });
    task.tell<&Scribe::run_to>(last / 2, 1000);
    int count = 0;
    while ((count = task.call<&Scribe::count>().get()) < last / 2) std::this_thread::sleep_for(5ms);
    for (; count < last; std::this_thread::sleep_for(500us)) {
      if (task.call<&Scribe::next>().get() != ++count)
        throw std::logic_error("an answer was wrong");
    }
    say("done");
  }

  void call_without_waiting() {
    const auto task = scribe();
    for (int left = std::stoi(take()); left > 0; --left) std::ignore = task.call<&Scribe::next>();
  }

  std::vector<std::string> words_;
  Node node_;
  std::map<std::string, std::function<void()>> commands_{
      {"scribe", [this] { start_scribe(); }},
      {"write-all", [this] { write_all(); }},
      {"next", [this] { say(std::to_string(scribe().call<&Scribe::next>().get())); }},
      {"pipeline", [this] { call_without_waiting(); }},
      {"sync", [this] { scribe().call<&Scribe::sync>().get(); }},
      {"move-scribe", [this] { scribe().move_to(take()); }},
      {"worker", [this] { node_.spawn_with<Worker>({"worker"}, node_.open_directory(take())); }},
      {"note", [this] { worker().call<&Worker::note>(take()).get(); }},
      {"crash", [this] { worker().call<&Worker::crash>(take()).get(); }},
      {"shout", [this] { worker().tell<&Worker::shout>("in", "out", take()); }},
      {"notes",
       [this] {
         for (const auto& note : worker().call<&Worker::all>().get()) say(note);
       }},
      {"die", [] { ::raise(SIGKILL); }},
      {"wait", [] { ::pause(); }}};
};

}  // namespace
}  // namespace ferry::test

int main(int count, char** arguments) try {
  ferry::test::App({arguments + 1, static_cast<std::size_t>(count - 1)}).run();
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
