#pragma once

#include <memory>

#include "tests/support/ports.hpp"
#include "tests/support/process.hpp"

namespace ferry::test {

/// `ferry serve` as a separate process on loopback, with a data directory of its own.
class Served {
 public:
  explicit Served(std::vector<std::string> options = {}, const std::string& config = {})
      : options_(std::move(options)) {
    if (!config.empty()) write_file(data() / "ferry.toml", config);
    start();
  }

  /// Again after a stop, on the same port.
  void start() {
    std::vector<std::string> command{FERRY_PROGRAM, "serve",    "--data",
                                     data(),        "--listen", address_};
    command.insert(command.end(), options_.begin(), options_.end());
    process_ = std::make_unique<Process>(command);
    process_->first_line();
  }

  Finished stop(int signal = SIGTERM) {
    process_->signal(signal);
    return process_->wait();
  }

  /// Runs a ferry command on this node.
  [[nodiscard]] Finished ferry(std::vector<std::string> words) const {
    words.insert(words.begin(), FERRY_PROGRAM);
    words.insert(words.end(), {"--data", data()});
    return run(words);
  }

  [[nodiscard]] std::string invite() const {
    const auto invited = ferry({"invite"});
    if (invited.status != 0) throw std::runtime_error(invited.err);
    return invited.out.substr(0, invited.out.find('\n'));
  }

  [[nodiscard]] const std::string& address() const { return address_; }
  [[nodiscard]] std::filesystem::path data() const { return scratch_ / "data"; }
  [[nodiscard]] Process& process() const { return *process_; }

 private:
  Scratch scratch_;
  std::vector<std::string> options_;
  std::string address_ = reserved_address();
  std::unique_ptr<Process> process_;
};

}  // namespace ferry::test
