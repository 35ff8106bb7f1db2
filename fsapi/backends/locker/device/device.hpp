#pragma once

#include "fsapi/backends/locker/ledger.hpp"
#include "fsapi/backends/locker/reach/gatherer.hpp"
#include "persistence/base/threads.hpp"

namespace ferry::detail::locker {

/// A node's part in a locker: its copy of the ledger, its chunks, and the threads that keep both as
/// the orchestrator wants them. Any thread may call it. It must last until the runtime has shut
/// down. Failures throw.
class Device {
 public:
  /// The volume's cache of whole files, which is not the device's own. These run with no lock held.
  struct FileCache {
    /// Returns false unless it has that very version, whole and unchanged.
    std::function<bool(const Version&, std::uint64_t offset, std::span<char> buffer)> read;
    /// Returns how much it uses.
    std::function<std::uint64_t(std::uint64_t bytes)> set_limit;
    /// Another device has changed a name, or the orchestrator is back.
    std::function<void()> expire;
  };
  struct Setting {
    Runtime& runtime;
    Roster& roster;
    Store& store;
    std::filesystem::path directory;
    LockerOptions options;     ///< Complete.
    bool is_resident = false;  ///< The node outlasts its commands.
    KnownMounts mounts;
  };
  struct Report {
    NodeId orchestrator;
    std::string problem;  ///< With reaching it, or with this device's disk.
    Power power;
    std::vector<Contact> contacts;
    std::uint64_t chunk_bytes = 0;
    Gatherer::Tally reads;
  };

  // device.cpp
  static bool exists_in(const Store& store);
  explicit Device(Setting setting);
  Device(const Device&) = delete;
  Device& operator=(const Device&) = delete;
  ~Device() { stop(); }

  void start(FileCache cache);
  void stop();
  void set_power(const Power& power);
  /// The ledger as it is here now. `look` must not call the device.
  void inspect(const std::function<void(const Ledger&)>& look);
  Report report();

  // check_in.cpp
  /// Joins the locker there, and tells it all that this device remembers.
  void attach(const NodeId& orchestrator, const Traits& traits);
  /// Brings the ledger up to date if the orchestrator is in reach, and else throws if it `must`.
  void catch_up(bool must = false);
  void wish(Wish wish);

  // files.cpp
  /// Returns the id of the new version. Its chunks are then on this disk, and its path is taken.
  Secret create(const std::string& path, const Upload& upload, const Expected& expected);
  void read(const Version& version, std::uint64_t begin, std::uint64_t end, const Sink& sink);
  /// Brings back the given version of `path`, or else the last one.
  Secret restore(const std::string& path, const std::string& version);
  /// Returns once every file at or below `top` meets the backup requirement.
  void make_safe(const std::string& top, bool only_own = false);
  /// Warnings for who has just written below `top`.
  std::vector<std::string> advice(const std::string& top);

  // upkeep.cpp
  /// Reads every chunk here. Returns how many there are, and how many of them are damaged.
  std::pair<std::size_t, std::size_t> check();

 private:
  using Lock = std::unique_lock<std::mutex>;
  static constexpr const char* orchestrator_key = "locker/orchestrator";
  struct Errand {
    Time due;
    std::uint32_t failures = 0;
  };

  // device.cpp
  Payload answer(const Payload& message);
  Payload answer(const Read& read);
  Payload gather_for_another(const Payload& message);
  std::optional<Version> find(const Secret& id);
  [[nodiscard]] Traits traits() const;
  /// One that has no battery always has a charger.
  [[nodiscard]] Power power() const;
  void wake();
  void wait(Lock& lock, Duration time);
  [[nodiscard]] CancellationScope::Check at_stop() const;

  // check_in.cpp
  [[nodiscard]] Error offline() const;
  void await_link();
  std::string call(const NodeId& orchestrator, const ToOrchestrator& message);
  void exchange(CheckIn check_in);
  void take(News news);
  void run_clerk();
  /// Returns when to do the next.
  Time do_round();
  /// With the lock. Sets `disk_problem_`, and returns whether the chunks' directory is there.
  bool look_at_disk();
  void share_out_space();

  // files.cpp
  void wait_for_room(std::uint64_t bytes);
  /// Why the locker has no room to back up `version`, if it has none.
  [[nodiscard]] std::optional<Error> shortage_for(const Version& version) const;
  /// Why `version` cannot become safe as things are, if it cannot.
  [[nodiscard]] std::optional<Error> obstacle_to(const Version& version) const;

  // upkeep.cpp
  /// Makes the chunk store agree with the ledger, and returns what the ledger has wrong.
  std::optional<Holding> review(const Secret& id);
  [[nodiscard]] bool is_worth_the_battery(const Version& version) const;
  /// The chunks to obtain now, and whether they are pinned.
  [[nodiscard]] std::pair<ChunkIndices, bool> wants(const Version& version) const;
  void run_porter();
  void run_errand(Lock& lock, const Secret& id);
  void verify(Lock& lock, const Suspect& suspect);
  void plan_scrub();

  Setting setting_;
  NodeId self_;
  Time started_ = Clock::now();
  FileCache cache_;
  Post post_;
  ChunkStore chunks_;
  std::atomic<bool> is_stopping_ = false;

  std::mutex mutex_;
  std::condition_variable changed_;  ///< The ledger has.
  std::condition_variable clerk_;
  std::condition_variable porters_;
  Ledger ledger_;
  Time caught_up_;
  std::optional<Error> problem_;
  /// The disk of the chunks is away, or the ledger's is full. The orchestrator then hears of no
  /// holdings.
  std::optional<Error> disk_problem_;
  bool is_poked_ = true;
  bool is_awake_ = true;
  bool is_attaching_ = false;
  bool is_stale_ = false;   ///< The file cache is.
  std::size_t doubts_ = 0;  ///< Wishes whose fate is unknown.
  Power told_power_;
  Power system_power_;

  std::set<Secret> touched_;    ///< To review.
  std::set<Secret> untold_;     ///< Reviewed, and the orchestrator has not heard the result.
  std::set<Secret> deferred_;   ///< To review as time passes, for the battery's sake.
  std::set<Secret> creating_;   ///< No review may touch these.
  std::set<Secret> unclaimed_;  ///< Nor these, until the ledger has had the chance to claim them.
  std::set<Secret> fresh_;      ///< To acquire ahead of use.
  std::map<Secret, Errand> errands_;
  std::set<Secret> busy_;
  std::list<Suspect> suspects_;
  Time next_scrub_;
  std::map<Secret, Error> failures_;

  // Last, as its thread wakes the clerk.
  Neighbourhood neighbourhood_;
  Gatherer gatherer_;
  ThreadGroup threads_;
};

}  // namespace ferry::detail::locker
