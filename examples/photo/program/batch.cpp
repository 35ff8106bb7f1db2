#include "photo/program/batch.hpp"

#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <optional>
#include <thread>

#include "photo/enhancer.hpp"
#include "photo/imaging/survey.hpp"
#include "photo/program/interruption.hpp"
#include "photo/program/output_folder.hpp"
#include "photo/program/pixel_budget.hpp"
#include "photo/program/slow_start.hpp"

namespace photo {
namespace {

namespace fs = std::filesystem;
using Task = ferry::Ref<Enhancer>;

ferry::Future<std::string> start(const Task& task, Operation operation, const Options& options) {
  switch (operation) {
    case Operation::reduce:
      return task.call<&Enhancer::reduce_colours>();
    case Operation::salt:
      return task.call<&Enhancer::add_salt>(options.seed);
    case Operation::sharpen:
      return task.call<&Enhancer::sharpen>();
    case Operation::watermark:
      return task.call<&Enhancer::add_watermark>(options.watermark);
    case Operation::contrast:
      return task.call<&Enhancer::auto_contrast>();
    case Operation::denoise:
      return task.call<&Enhancer::denoise>();
    case Operation::brighten:
      return task.call<&Enhancer::brighten>();
    case Operation::vibrance:
      return task.call<&Enhancer::add_vibrance>();
  }
  throw std::logic_error("an operation has no handler");
}

/// Whether every other photo would meet the same error.
bool dooms_the_batch(const ferry::Error& error) {
  using enum ferry::Errc;
  const auto code = error.code();
  return code == unknown_type || code == version_mismatch;
}

class Batch {
 public:
  Batch(ferry::Node& node, const std::string& peer, const Options& options,
        const std::vector<Photo>& photos)
      : node_(node),
        peer_(peer),
        options_(options),
        photos_(photos),
        folder_(open_output(node, options.out), photos),
        start_(peer.empty() ? options.jobs : 2),
        progress_(photos.size()) {
    for (const auto& photo : photos) {
      result_.outcomes.push_back(
          {.photo = photo.path, .error = "the batch ended before it was done"});
    }
  }

  BatchResult run() {
    std::vector<std::jthread> workers(std::min(options_.jobs, photos_.size()));
    for (std::size_t number = 0; number < workers.size(); ++number) {
      workers[number] = std::jthread([this, number] {
        start_.await_turn(number);
        work();
        start_.widen();
      });
    }
    workers.clear();
    if (is_url(options_.out) && !stopped_) hand_in();
    return std::move(result_);
  }

 private:
  void hand_in() {
    try {
      node_.open_volume(options_.out).sync_tree();
    } catch (const ferry::Error& error) {
      progress_.say("ferry-photo: warning: the results are only here until ferry sync: " +
                    std::string(error.what()));
    }
  }

  void work() {
    for (std::size_t index = 0; !stopped_ && (index = next_++) < photos_.size();) {
      auto& outcome = result_.outcomes[index];
      try {
        enhance(index, outcome);
        progress_.add(outcome);
      } catch (const Interrupted& signal) {
        stop(signal.what());
      } catch (const std::exception& error) {
        const auto* from_ferry = dynamic_cast<const ferry::Error*>(&error);
        if (from_ferry != nullptr && dooms_the_batch(*from_ferry)) stop(error.what());
        outcome.error = error.what();
        outcome.warnings.clear();
        // From the actor, a BadPhoto arrives as the failure of a handler.
        outcome.is_bad_photo = from_ferry != nullptr
                                   ? from_ferry->code() == ferry::Errc::handler_failed
                                   : dynamic_cast<const BadPhoto*>(&error) != nullptr;
        if (!stopped_) progress_.add(outcome);
      }
      folder_.finish(index);
    }
  }

  void enhance(std::size_t index, Outcome& outcome) {
    if (!photos_[index].error.empty()) throw std::runtime_error(photos_[index].error);
    const auto photo = open_photo(node_, outcome.photo);
    const auto found = survey(photo);

    std::optional<PixelBudget::Share> share(std::in_place, budget_, found.pixels());
    check_stopped();
    const auto began = std::chrono::steady_clock::now();
    const auto scratch = folder_.scratch();
    outcome.steps.push_back({"open", local, began - began_, began - began_});
    // To do a photo again costs less than to send its pixels home in a checkpoint.
    const auto task = node_.spawn_with<Enhancer>({.checkpoint_interval = {}}, photo.duplicate(),
                                                 scratch.duplicate());
    std::optional<OutputFolder::Part> part;
    try {
      outcome.steps.back().end = std::chrono::steady_clock::now() - began_;
      if (peer_ == automatic) {
        outcome.reason = place(task, index, found.pixels());
        end_step(outcome, "place", "");
      }
      // A private photo gets a private result.
      part.emplace(folder_, (photo.stat().permissions & 0666) | 0600);
      const auto steps = start_operations(task, outcome);
      const auto warnings = task.call<&Enhancer::warnings>();
      const auto saved = task.call<&Enhancer::save>(part->file(), options_.quality);
      await_operations(steps, outcome);
      end_step(outcome, "save", await(saved));
      outcome.warnings = warnings.get();
      part->file().sync();
    } catch (const Interrupted&) {
      throw;  // The node stops the actor as it shuts down.
    } catch (const std::exception&) {
      // Its writes must end before the part file is removed, whether or not they succeed.
      ferry::when_any(std::vector{task.async_stop()}).get();
      throw;
    }
    task.stop();    // Until then a recovery could still take the result back.
    share.reset();  // An earlier photo that publish() waits for may need it.

    for (const auto& traffic : {photo.traffic(), scratch.traffic(), part->file().traffic()}) {
      outcome.bytes_moved += traffic.from_home + traffic.to_home;
    }
    outcome.result =
        options_.out / folder_.publish(index, OutputFolder::name_for(photos_[index], found), *part);
    end_step(outcome, "publish", local);
    outcome.time = std::chrono::steady_clock::now() - began;
  }

  std::string place(const Task& task, std::size_t index, std::uint64_t pixels) {
    ferry::Job job{.size = static_cast<double>(std::max<std::uint64_t>(pixels, 1)),
                   .favour = options_.favour};
    for (const auto operation : options_.operations)
      job.kind += std::to_string(static_cast<int>(operation));
    // The photos that have not been opened yet are taken to be like those that have.
    const auto mean =
        static_cast<double>(pixels_placed_ += pixels) / static_cast<double>(++photos_placed_);
    job.queued = mean * static_cast<double>(photos_.size() - index - 1);
    const auto decision = node_.place(task, job);
    if (options_.explain) {
      progress_.say(photos_[index].path.string() + " goes to " + decision.node + ": " +
                    decision.reason);
    }
    return decision.reason;
  }

  /// It stays here while the peer is lost.
  void send_out(const Task& task) {
    const auto peers = node_.peers();
    const auto peer = std::ranges::find(peers, peer_, &ferry::Peer::name);
    std::string problem = peer != peers.end() ? peer->problem : "it is no longer paired";
    try {
      if (peer != peers.end() && peer->connected) return task.move_to(peer_);
    } catch (const ferry::Error& error) {
      if (error.code() != ferry::Errc::unreachable && error.code() != ferry::Errc::denied) throw;
      problem = error.what();
    }
    if (warned_.exchange(true)) return;
    progress_.say("ferry-photo: warning: \"" + peer_ +
                  "\" is lost, so photos are enhanced here until it is back (" + problem + ")");
  }

  /// All are sent at once, which spares a round trip for each, unless it must hop between them.
  std::vector<ferry::Future<std::string>> start_operations(const Task& task, Outcome& outcome) {
    std::vector<ferry::Future<std::string>> steps;
    for (const auto operation : options_.operations) {
      check_stopped();
      if (!peer_.empty() && peer_ != automatic && (steps.empty() || options_.hop)) {
        steps.size() % 2 == 0 ? send_out(task) : task.move_to("home");
        end_step(outcome, "move", "");
      }
      steps.push_back(start(task, operation, options_));
      if (options_.hop) await_operations(steps, outcome);
    }
    return steps;
  }

  void await_operations(const std::vector<ferry::Future<std::string>>& steps, Outcome& outcome) {
    for (auto next = outcome.route.size(); next < steps.size(); ++next) {
      outcome.route.push_back(await(steps[next]));
      if (next == 0) start_.widen();
      end_step(outcome, name_of(options_.operations[next]), outcome.route.back());
    }
  }

  void end_step(Outcome& outcome, const std::string& name, const std::string& node) const {
    outcome.steps.push_back(
        {name, node, outcome.steps.back().end, std::chrono::steady_clock::now() - began_});
  }

  /// Returns where it ran.
  std::string await(const ferry::Future<std::string>& answer) const {
    while (!answer.wait_for(std::chrono::milliseconds(100))) check_stopped();
    const auto place = answer.get();
    return place == "home" ? local : place;
  }

  void check_stopped() const {
    if (stopped_ || interrupted) throw Interrupted();
  }

  void stop(const std::string& cause) {
    if (!stopped_.exchange(true)) result_.stopped_by = cause;
  }

  ferry::Node& node_;
  const std::string& peer_;
  const Options& options_;
  const std::vector<Photo>& photos_;
  OutputFolder folder_;
  PixelBudget budget_;
  SlowStart start_;
  Progress progress_;
  BatchResult result_;
  std::chrono::steady_clock::time_point began_ = std::chrono::steady_clock::now();
  std::atomic<std::size_t> next_ = 0;
  std::atomic<std::uint64_t> pixels_placed_ = 0;
  std::atomic<std::size_t> photos_placed_ = 0;
  std::atomic<bool> warned_ = false;
  std::atomic<bool> stopped_ = false;
};

}  // namespace

Survey survey(const ferry::File& photo) {
  return survey(Source(photo.size(), [&](std::uint64_t offset, std::size_t size) {
    return photo.read_at(offset, size);
  }));
}

ferry::Directory open_output(ferry::Node& node, const fs::path& path) {
  if (is_url(path)) return node.open_volume(path);
  try {
    std::ignore = node.open_directory(path);
  } catch (const ferry::Error& error) {
    // Its disk is away, and the directory must not be made in the bare mount point.
    if (error.os_error() == ENODEV) throw;
  }
  std::error_code error;
  fs::create_directories(path, error);
  if (!error && ::access(path.c_str(), W_OK | X_OK) != 0) error = {errno, std::generic_category()};
  if (error) {
    throw std::runtime_error("cannot put results in " + path.string() + ": " + error.message() +
                             " (choose another --out)");
  }
  return node.open_directory(path);
}

BatchResult run_batch(ferry::Node& node, const std::string& peer, const Options& options,
                      const std::vector<Photo>& photos) {
  return Batch(node, peer, options, photos).run();
}

}  // namespace photo
