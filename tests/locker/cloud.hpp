// A locker of real processes on loopback, for tests and benchmarks.
#pragma once

#include <list>
#include <nlohmann/json.hpp>

#include "tests/support/ports.hpp"
#include "tests/support/process.hpp"

namespace ferry::test {

/// A data directory, with or without its ferry serve.
class Box {
 public:
  using Words = std::vector<std::string>;

  struct Setup {
    bool listens = true;
    bool discovers = false;
    std::string locker;  ///< More for [locker].
  };

  Box(const std::string& name, const Setup& setup)
      : address_(setup.listens ? reserved_address() : "") {
    write_file(data() / "ferry.toml", "name = \"" + name + "\"\npeer_timeout = 2\n[locker]\n" +
                                          (setup.discovers ? "" : "discovery_port = 0\n") +
                                          setup.locker);
  }

  void start() {
    process_.emplace(
        command(address_.empty() ? Words{"serve"} : Words{"serve", "--listen", address_}));
    process_->first_line();
  }
  void stop(int signal = SIGTERM) {
    process_->signal(signal);
    process_->wait();
  }
  void kill() { stop(SIGKILL); }
  /// As if its cache and its chunks had never been. It must be stopped.
  void wipe() const {
    for (const auto* part : {"chunks", "remote/1"}) std::filesystem::remove_all(data() / part);
  }

  [[nodiscard]] Words command(Words words) const {
    words.insert(words.begin(), FERRY_PROGRAM);
    words.insert(words.end(), {"--data", data()});
    return words;
  }
  [[nodiscard]] Finished ferry(const Words& words) const { return run(command(words)); }
  std::string must(const Words& words) const {
    const auto finished = ferry(words);
    if (finished.status != 0) throw std::runtime_error(finished.err);
    return finished.out;
  }

  void write(const std::string& path, const std::string& bytes) const {
    write_file(scratch_ / "in", bytes);
    must({"cp", scratch_ / "in", "locker://" + path});
  }
  [[nodiscard]] std::string read(const std::string& path) const {
    must({"cp", "locker://" + path, scratch_ / "out"});
    return read_file(scratch_ / "out");
  }
  void sync() const { must({"sync", "locker://"}); }

  [[nodiscard]] nlohmann::json status(const std::string& path = "") const {
    return nlohmann::json::parse(must({"locker", "status", path, "--json"}));
  }
  [[nodiscard]] nlohmann::json file(const std::string& path) const {
    return status(path)["files"][0];
  }
  /// How it reaches `other`.
  [[nodiscard]] std::string path_to(const std::string& other) const {
    for (const auto all = status(); const auto& device : all["devices"]) {
      if (device["name"] == other) return device["path"];
    }
    return {};
  }

  [[nodiscard]] std::vector<std::filesystem::path> chunks() const {
    std::vector<std::filesystem::path> paths;
    for (const auto& each : std::filesystem::directory_iterator(data() / "chunks")) {
      if (each.path().extension() != ".draft") paths.push_back(each);
    }
    return paths;
  }

  [[nodiscard]] std::filesystem::path data() const { return scratch_ / "data"; }
  [[nodiscard]] const std::string& address() const { return address_; }
  [[nodiscard]] Process& process() { return *process_; }

 private:
  Scratch scratch_;
  std::string address_;
  std::optional<Process> process_;
};

class Cloud {
 public:
  explicit Cloud(Box::Words terms = {}) {
    terms.insert(terms.begin(), {"locker", "init"});
    hub.must(terms);
    hub.start();
  }

  /// With `via`, it dials that address for the orchestrator.
  Box& add(const std::string& name, const std::string& profile,
           const std::string& capacity = "200MB", const Box::Setup& setup = {},
           const std::string& via = {}) {
    auto& box = boxes.emplace_back(name, setup);
    box.start();
    attach(box, profile, capacity, via);
    return box;
  }

  void attach(const Box& box, const std::string& profile, const std::string& capacity = "200MB",
              const std::string& via = {}) const {
    const auto token = hub.must({"invite"});
    box.must({"join", token, "--as", "hub", "--address", via.empty() ? hub.address() : via});
    box.must({"locker", "attach", "hub", "--profile", profile, "--capacity", capacity});
  }

  Box hub{"hub", {}};
  std::list<Box> boxes;
};

}  // namespace ferry::test
