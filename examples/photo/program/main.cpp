#include <fmt/format.h>

#include <algorithm>
#include <iostream>
#include <optional>
#include <thread>

#include "photo/enhancer.hpp"
#include "photo/program/batch.hpp"
#include "photo/program/detached_batch.hpp"
#include "photo/program/interruption.hpp"
#include "photo/program/page.hpp"
#include "photo/program/second_node.hpp"
#include "photo/program/watch.hpp"

namespace photo {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

constexpr auto patience_for_peer = 5s;
constexpr auto patience_for_any_peer = 1s;

std::optional<ferry::Peer> find_peer(const ferry::Node& node, const std::string& name) {
  for (const auto& peer : node.peers()) {
    if (peer.name == name) return peer;
  }
  return std::nullopt;
}

[[noreturn]] void refuse_unknown_peer(const ferry::Node& node, const std::string& name) {
  std::vector<std::string> names;
  for (const auto& peer : node.peers()) names.push_back(peer.name);
  // The suggestion is for pasting, so it repeats only a name that means nothing to a shell.
  const bool is_plain = std::ranges::all_of(name, [](unsigned char each) {
    return std::isalnum(each) != 0 || each == '.' || each == '_' || each == '-';
  });
  throw std::runtime_error(fmt::format(
      "cannot run on \"{0}\": {1} has no such peer{2}{3} (run `ferry invite` on that node, then "
      "`ferry join TOKEN --as {4}` here)",
      name, node.data_directory().string(), names.empty() ? "" : ", only ", fmt::join(names, ", "),
      is_plain ? name : "NAME"));
}

/// A move would wait out the whole peer timeout for a node that is not running.
void wait_for_peer(const ferry::Node& node, const std::string& name) {
  for (const auto deadline = Clock::now() + patience_for_peer;; std::this_thread::sleep_for(5ms)) {
    const auto peer = find_peer(node, name);
    if (!peer) refuse_unknown_peer(node, name);
    if (peer->connected) return;
    if (interrupted) throw Interrupted();
    if (Clock::now() < deadline) continue;
    throw std::runtime_error(fmt::format(
        "cannot reach \"{}\"{}{}: {} (check that `ferry serve` runs there, or use --on local)",
        name, peer->address.empty() ? "" : " at ", peer->address,
        peer->problem.empty() ? "it does not answer" : peer->problem));
  }
}

/// Placement knows only the peers that are connected, and the node has only just begun to dial.
void wait_for_peers(const ferry::Node& node) {
  const auto is_dialling = [](const ferry::Peer& peer) {
    return !peer.connected && !peer.address.empty() && peer.problem.empty();
  };
  for (const auto deadline = Clock::now() + patience_for_any_peer;
       Clock::now() < deadline && !interrupted && std::ranges::any_of(node.peers(), is_dialling);) {
    std::this_thread::sleep_for(5ms);
  }
}

/// A pairing with the second node, which must not stay in a data directory that the user keeps.
class BriefPairing {
 public:
  BriefPairing(ferry::Node& node, const SecondNode& other) : node_(node) {
    for (int number = 2; find_peer(node, name_); ++number) name_ = fmt::format("cloud-{}", number);
    node.join(other.token(), name_, other.address());
  }
  BriefPairing(const BriefPairing&) = delete;
  BriefPairing& operator=(const BriefPairing&) = delete;
  ~BriefPairing() {
    try {
      node_.forget(name_);
    } catch (const std::exception& error) {
      complain(error.what());
    }
  }

  [[nodiscard]] const std::string& name() const { return name_; }

 private:
  ferry::Node& node_;
  std::string name_ = "cloud";
};

/// Runs a batch, and prints what became of it.
BatchResult report(ferry::Node& node, const Options& options, std::size_t skipped,
                   const std::function<BatchResult()>& run) {
  const auto began = Clock::now();
  auto batch = run();
  const Seconds elapsed = Clock::now() - began;
  std::cout << (options.json ? as_json(batch.outcomes, elapsed, skipped)
                             : as_table(batch.outcomes, elapsed))
            << std::flush;
  if (!options.report.empty()) write_page(options.report, node, batch.outcomes, elapsed);
  if (batch.stopped_by.empty() && !std::cout)
    batch.stopped_by = "cannot write the report to standard output";
  return batch;
}

int status_of(const BatchResult& batch) {
  if (!batch.stopped_by.empty()) throw std::runtime_error(batch.stopped_by);
  const auto failed = [](const Outcome& outcome) { return outcome.result.empty(); };
  return std::ranges::any_of(batch.outcomes, failed) ? exit_failure : 0;
}

int enhance_once(ferry::Node& node, const std::string& peer, const Options& options) {
  const auto found = PhotoFinder(node, options).find(DoneList(open_output(node, options.out)));
  if (const auto left_out = left_out_of(found); !left_out.empty() || found.photos.empty())
    complain(fmt::format("photos to enhance: {}{}", found.photos.size(), left_out));
  if (!options.detach) {
    return status_of(report(node, options, found.done,
                            [&] { return run_batch(node, peer, options, found.photos); }));
  }
  const auto count = hand_over(node, peer, options, found.photos);
  if (count > 0) {
    std::cout << fmt::format("\"{}\" has {} photo{}. Run ferry-photo --collect for the results.\n",
                             peer, count, count == 1 ? "" : "s");
  }
  return count == found.photos.size() ? 0 : exit_failure;
}

int keep_enhancing(ferry::Node& node, const std::string& peer, const Options& options) {
  for (const auto& path : options.photos) {
    if (!is_folder(node, path))
      throw std::runtime_error("cannot watch " + path.string() +
                               ": it is not a folder that can be opened");
  }
  const bool has_failures = watch(node, options, [&](const std::vector<Photo>& photos) {
    return report(node, options, 0, [&] { return run_batch(node, peer, options, photos); });
  });
  return has_failures ? exit_failure : 0;
}

int run(const Options& options) {
  defer_interruptions();
  std::optional<SecondNode> second;
  if (options.on.empty() && !options.collect) second.emplace(library_path());
  std::string peer = options.on == local ? "" : options.on;
  const bool uses_volumes = is_url(options.out) || std::ranges::any_of(options.photos, is_url);
  const bool needs_data = !peer.empty() || uses_volumes || options.collect;
  ferry::Node node({.data = options.data, .temporary = options.data.empty() && !needs_data});
  if (!options.report.empty()) {
    // It may be in the folder for the results.
    if (!is_url(options.out)) open_output(node, options.out);
    check_page_path(options.report);
  }
  std::optional<BriefPairing> pairing;
  if (second) peer = pairing.emplace(node, *second).name();
  if (!peer.empty()) peer == automatic ? wait_for_peers(node) : wait_for_peer(node, peer);

  if (options.collect) return status_of(report(node, options, 0, [&] { return collect(node); }));
  if (options.watch) return keep_enhancing(node, peer, options);
  return enhance_once(node, peer, options);
}

}  // namespace
}  // namespace photo

int main(int count, char** arguments) {
  try {
    const auto parsed = photo::parse_options(count, arguments);
    if (const auto* status = std::get_if<int>(&parsed)) return *status;
    return photo::run(std::get<photo::Options>(parsed));
  } catch (const std::exception& error) {
    photo::complain(error.what());
    return photo::exit_failure;
  }
}
