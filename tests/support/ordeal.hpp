#pragma once

#include <fmt/core.h>

#include <algorithm>

#include "bench/shaper.hpp"
#include "tests/simulation/dice.hpp"
#include "tests/support/served.hpp"

namespace ferry::test {

/// An app whose task appends 1 to N to a file and moves back and forth, while the app or the server
/// is killed, or the link is cut, at random. All are real processes on loopback.
class Ordeal {
 public:
  static constexpr int last = 600;

  struct Faults {
    int homes_killed = 0;
    int servers_killed = 0;
    int links_cut = 0;
    int links_silenced = 0;
  };

  explicit Ordeal(Faults& faults) : faults_(faults) {
    write_file(scratch_ / "data" / "ferry.toml", config);
    const auto joined = run({FERRY_PROGRAM, "join", cloud_.invite(), "--as", "cloud", "--address",
                             link_.address(), "--data", scratch_ / "data"});
    if (joined.status != 0) throw std::runtime_error(joined.err);
  }

  /// Returns what is wrong with the file in the end, or nothing.
  std::string play(Dice& dice) {
    interval_ = std::to_string(dice.percent(25) ? 10'000 : 10 + dice.below(200));
    write_file(scratch_ / "numbers", "");
    start_app();
    for (int fault = 0; fault < 4; ++fault) {
      std::this_thread::sleep_for(std::chrono::milliseconds(40) +
                                  dice.up_to(std::chrono::milliseconds(250)));
      if (!app_->running() || !app_->out().empty()) break;
      strike(dice);
    }
    if (const auto finished = app_->wait(); finished.status != 0)
      return "the app failed: " + finished.err;

    std::string expected;
    for (int number = 1; number <= last; ++number) expected += fmt::format("{}\n", number);
    const auto written = read_file(scratch_ / "numbers");
    if (written == expected) return {};
    const auto at =
        static_cast<std::size_t>(std::ranges::mismatch(written, expected).in1 - written.begin());
    return fmt::format("at byte {} the file has \"{}\"; the app said: {}", at,
                       written.substr(at, 20), app_->err());
  }

 private:
  static constexpr const char* config = "peer_timeout = 1";

  void start_app() {
    app_.emplace(std::vector<std::string>{FERRY_TEST_APP, scratch_ / "data", "scribe",
                                          scratch_ / "numbers", interval_, "write-all",
                                          std::to_string(last)});
  }

  void strike(Dice& dice) {
    const auto kind = dice.below(7);
    if (kind < 2) {
      ++faults_.homes_killed;
      app_.reset();
      start_app();
    } else if (kind < 4) {
      ++faults_.servers_killed;
      cloud_.stop(SIGKILL);
      cloud_.start();
    } else if (kind < 6) {
      ++faults_.links_cut;
      link_.cut();
    } else {
      ++faults_.links_silenced;
      link_.set_silent(true);
      std::this_thread::sleep_for(dice.up_to(std::chrono::seconds(2)));
      link_.set_silent(false);
    }
  }

  Faults& faults_;
  Scratch scratch_;
  Served cloud_{{"--load", FERRY_TEST_ACTORS}, config};
  bench::Shaper link_{cloud_.address(), {std::chrono::milliseconds(2)}};
  std::string interval_;
  std::optional<Process> app_;
};

}  // namespace ferry::test
