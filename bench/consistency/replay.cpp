#include "bench/consistency/replay.hpp"

#include <fmt/core.h>

#include "bench/nodes.hpp"
#include "bench/noise.hpp"
#include "fsapi/frontends/api/oracle.hpp"
#include "tests/support/scratch.hpp"

namespace ferry::bench {
namespace {

using Clock = std::chrono::steady_clock;

constexpr std::chrono::microseconds longest_gap = std::chrono::seconds(1);
constexpr std::uint64_t counted_block_bytes = 4096;

struct Tally {
  double milliseconds = 0;
  double count = 0;

  template <class Operation>
  void time(const Operation& operation) {
    const auto began = Clock::now();
    operation();
    milliseconds += std::chrono::duration<double, std::milli>(Clock::now() - began).count();
    ++count;
  }
};

class Replay {
 public:
  Replay(const Trace& trace, Split split, const Regime& regime)
      : trace_(trace), steps_(schedule(trace, split)), regime_(regime) {
    for (const auto& file : trace.files) open_at_home(file);
    send_to_cloud();
  }

  Figures run() {
    const auto bytes_before = link_bytes_once_quiet();
    std::chrono::microseconds previous = steps_.front().event.time;
    for (const auto& step : steps_) {
      std::this_thread::sleep_for(std::min(step.event.time - previous, longest_gap));
      previous = step.event.time;
      perform(step);
    }
    for (auto& file : sessions_[cloud]) file.close();
    const auto link_bytes = link_bytes_once_quiet() - bytes_before;

    std::uint64_t transfers = 0;
    for (std::size_t number = 0; number < contents_.size(); ++number) {
      transfers += sessions_[device][number].traffic().transfers;
      sessions_[device][number].close();
      if (test::read_file(path_of(number)) != contents_[number]) {
        throw std::runtime_error(trace_.files[number].name + " has the wrong bytes at the end");
      }
    }
    return {reads_.milliseconds / reads_.count, writes_.milliseconds / writes_.count,
            (reads_.milliseconds + writes_.milliseconds) / (reads_.count + writes_.count),
            static_cast<double>(link_bytes),
            static_cast<double>(blocks_written_) / static_cast<double>(transfers)};
  }

 private:
  [[nodiscard]] std::filesystem::path path_of(std::size_t number) const {
    return scratch_ / std::to_string(number);
  }

  void open_at_home(const TracedFile& traced) {
    const auto path = path_of(contents_.size());
    test::write_file(path, contents_.emplace_back(noise_.take(traced.size)));
    auto& file = sessions_[device].emplace_back(nodes_.open(path, O_RDWR));
    regime_.policy ? file.set_policy(*regime_.policy) : detail::use_oracle(file);
    file.set_relaxation(regime_.relaxation);
  }

  /// Only the files that it uses, as a task would be given.
  void send_to_cloud() {
    std::map<std::size_t, std::size_t> places;
    std::vector<File> files;
    for (const auto& step : steps_) {
      if (step.side == cloud && places.emplace(step.event.file, files.size()).second) {
        files.push_back(sessions_[device][step.event.file].duplicate());
      }
    }
    files = nodes_.send(files);
    sessions_[cloud].resize(contents_.size());
    for (const auto& [number, place] : places) sessions_[cloud][number] = std::move(files[place]);
  }

  /// Pushes that nobody waits for cost bytes too.
  [[nodiscard]] std::uint64_t link_bytes_once_quiet() const {
    for (std::uint64_t bytes = 0;;) {
      if (std::exchange(bytes, nodes_.link_bytes()) == bytes) return bytes;
      std::this_thread::sleep_for(10 * reference_link.round_trip);
    }
  }

  void perform(const Step& step) {
    const auto& event = step.event;
    auto& file = sessions_[step.side][event.file];
    auto& content = contents_[event.file];
    if (event.verb == Verb::read) {
      read(event, file, content);
    } else if (event.verb == Verb::truncate) {
      writes_.time([&] { file.truncate(event.offset); });
      content.resize(event.offset);
    } else {
      write(event, file, content);
    }
    const bool shared = !step.next_read_elsewhere.empty() || !step.next_written_elsewhere.empty();
    if (shared && !regime_.policy) {
      detail::hand_over(file, step.next_read_elsewhere, step.next_written_elsewhere);
    }
  }

  void read(const Event& event, const File& file, std::string_view content) {
    std::string bytes(event.length, '\0');
    std::size_t count = 0;
    reads_.time(
        [&] { count = file.read_at(event.offset, std::as_writable_bytes(std::span(bytes))); });
    bytes.resize(count);
    const auto right = content.substr(std::min(event.offset, content.size()), event.length);
    if (regime_.relaxation.count() == 0 && bytes != right) {
      throw std::runtime_error(fmt::format("the read of {} at time {} returned the wrong bytes",
                                           trace_.files[event.file].name, event.time.count()));
    }
  }

  void write(const Event& event, File& file, std::string& content) {
    const auto bytes = noise_.take(event.length);
    const auto offset = event.verb == Verb::append ? content.size() : event.offset;
    if (event.verb == Verb::append) {
      writes_.time([&] { file.append(bytes); });
    } else {
      writes_.time([&] { file.write_at(offset, bytes); });
    }
    if (bytes.empty()) return;
    const detail::Range written{offset, offset + bytes.size()};
    content.resize(std::max(content.size(), written.end));
    content.replace(offset, bytes.size(), bytes);
    blocks_written_ += written.rounded(counted_block_bytes).size() / counted_block_bytes;
  }

  const Trace& trace_;
  std::vector<Step> steps_;
  const Regime& regime_;
  Noise noise_{1};
  std::vector<std::string> contents_;  ///< What each file must hold by now.
  test::Scratch scratch_;
  LinkedNodes nodes_;
  std::array<std::vector<File>, 2> sessions_;
  Tally reads_;
  Tally writes_;
  std::uint64_t blocks_written_ = 0;
};

}  // namespace

Figures replay(const Trace& trace, Split split, const Regime& regime) {
  return Replay(trace, split, regime).run();
}

}  // namespace ferry::bench
