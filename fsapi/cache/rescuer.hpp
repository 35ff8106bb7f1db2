#pragma once

#include <condition_variable>
#include <filesystem>

#include "fsapi/session/cached_blocks.hpp"
#include "persistence/base/held_path.hpp"
#include "persistence/base/threads.hpp"

namespace ferry::detail {

/// Changes that were accepted from a program and then could not be stored. The budget's lock guards
/// it.
struct Loss {
  struct File {
    std::string name;
    std::shared_ptr<BlockCache> bytes;  ///< Null once they are on disk.
    std::string fate;                   ///< Where the bytes are, for the user.
  };

  /// The cause, with the fate of each file.
  [[nodiscard]] Error describe() const;

  Error cause;
  std::vector<File> files;
  /// Runs once after the first try to rescue the files, without the lock.
  std::function<void(const Error&)> announce;
  bool is_settled = true;    ///< No rescue is due or under way, so describe() is up to date.
  bool is_reported = false;  ///< A writer or `ferry sync` has been given the error.
};

/// Writes the bytes that their home could not store to files on this node. It does so on a thread
/// of its own and without the budget's lock, which the network thread needs. What the disk has no
/// room for stays in memory, and is tried again every second.
///
/// Functions need the budget's lock unless they say otherwise.
class Rescuer {
 public:
  using Lock = std::unique_lock<std::mutex>;

  Rescuer(std::shared_ptr<SharedBudget> budget, std::filesystem::path directory)
      : budget_(std::move(budget)), directory_(std::move(directory)) {}
  Rescuer(const Rescuer&) = delete;
  Rescuer& operator=(const Rescuer&) = delete;
  /// Makes a last try for what is still in memory. It takes the lock itself.
  ~Rescuer();

  /// Starts a loss whose files are still being collected. Call rescue() once they are all there.
  std::shared_ptr<Loss> begin(const Error& cause);
  void rescue(const std::shared_ptr<Loss>& loss);
  /// Describes the loss once it is settled. It lets go of `lock` while it waits.
  Error outcome_of(Lock& lock, const Loss& loss);
  /// The same, for when the node may be about to end: what is still only in memory goes to the
  /// system's temporary directory if it must.
  Error final_outcome_of(Lock& lock, const std::shared_ptr<Loss>& loss);
  /// Whether any bytes wait to be written.
  [[nodiscard]] bool is_behind() const { return !jobs_.empty(); }

  /// Rescues one piece of a file, and returns the final outcome. It takes the lock itself.
  Error rescue_now(const Error& cause, const std::string& name, const Extent& extent);
  /// Throws the latest loss once, and any for as long as its bytes are only in memory. It takes the
  /// lock itself.
  void report_loss();

 private:
  struct Job {
    std::shared_ptr<Loss> loss;
    Time due;
    bool is_last_chance = false;
  };

  void start_worker();
  void work();
  void attempt(Lock& lock, Job& job);
  void save(Loss::File& file, bool is_last_chance);
  /// Returns the new file's path. It takes the lock itself, for one piece at a time.
  std::string write_out(const HeldPath& directory, const Loss::File& file, const RangeSet& ranges);

  std::shared_ptr<SharedBudget> budget_;
  HeldPath directory_;
  std::condition_variable changed_;
  std::list<Job> jobs_;
  std::shared_ptr<Loss> unreported_;
  bool is_working_ = false;
  bool is_ending_ = false;
  ThreadGroup worker_;
};

}  // namespace ferry::detail
