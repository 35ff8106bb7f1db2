#pragma once

#include "actors/hosting/background.hpp"
#include "fsapi/backends/memory/memory_fs.hpp"
#include "persistence/state/known_mounts.hpp"

namespace ferry::detail {

/// A node's memory volumes, and the job that saves them to the disk. While all are saved, the job
/// does not run. Any thread may call it. Failures throw.
class Checkpointer {
 public:
  /// Says how long ago the user last acted, if that is known. It may wait.
  using IdleTime = std::function<std::optional<Duration>()>;

  /// The limits in `options` must be set. `idle_time` stands in for an app that never calls
  /// user_acted().
  Checkpointer(Store& store, MemoryOptions options, KnownMounts mounts, IdleTime idle_time);
  Checkpointer(const Checkpointer&) = delete;
  Checkpointer& operator=(const Checkpointer&) = delete;
  ~Checkpointer() { stop(); }

  /// Finishes the checkpoints that an earlier process has left in the store. Those whose disk is
  /// full or away are tried again in the background.
  void recover();
  /// Gives up the stored checkpoints at or below `top` whose directory has been replaced or
  /// removed. Returns their paths.
  std::vector<std::filesystem::path> give_up_replaced(const std::filesystem::path& top);
  /// The volume that has `path`, and the way there in it. Unless one is open, its top is `path`, or
  /// the directory above if that is none.
  std::pair<std::shared_ptr<MemoryFs>, std::string> open(const std::filesystem::path& path);
  std::vector<std::shared_ptr<MemoryFs>> volumes();

  void user_acted();
  /// Returns once all volumes are on the disk.
  void sync_all();
  /// Saves all. Nothing works afterwards.
  void stop();

 private:
  /// Where volumes announce unsaved changes. A volume may outlast the Checkpointer.
  struct Inbox {
    Mutex mutex;
    std::set<std::shared_ptr<MemoryFs>> unsaved FERRY_GUARDED_BY(mutex);
    RecurringJob* job FERRY_GUARDED_BY(mutex) = nullptr;  ///< Null after stop().
  };
  using Reports = std::vector<std::pair<std::shared_ptr<MemoryFs>, MemoryFs::Report>>;

  /// Returns false if another directory has taken the name.
  bool finish_stored(const std::string& directory, bool drops_foreign);
  /// Returns when to try again.
  Time retry_leftovers();
  [[nodiscard]] bool has_stopped() const;
  /// Of the volumes with unsaved changes. The others announce their next change.
  Reports gather();
  /// Returns when to look again.
  Time work();
  /// Tells the predictor of the user's last action, if that is a new one.
  void ask_about_user();
  Time work_if_idle(const Reports& reports);
  void checkpoint(MemoryFs& volume, std::optional<std::size_t> count);

  Store& store_;
  MemoryOptions options_;
  KnownMounts mounts_;
  IdleTime idle_time_;
  std::shared_ptr<Inbox> inbox_ = std::make_shared<Inbox>();
  Mutex predictor_mutex_;  ///< Held for each call of `options_.predictor`.
  bool does_app_tell_ FERRY_GUARDED_BY(predictor_mutex_) = false;  ///< When the user acts.
  Mutex mutex_;
  std::map<std::filesystem::path, std::weak_ptr<MemoryFs>> volumes_ FERRY_GUARDED_BY(mutex_);
  /// Directories whose stored checkpoint recover() could not finish.
  std::set<std::string> leftovers_ FERRY_GUARDED_BY(mutex_);
  Time leftovers_due_ FERRY_GUARDED_BY(mutex_);
  // Only the job uses these three.
  std::optional<IdlePredictor::Time> last_action_;
  double bytes_per_second_ = 20e6;
  Time retry_at_;
  RecurringJob job_;
};

}  // namespace ferry::detail
