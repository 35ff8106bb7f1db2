#pragma once

#include <thread>

#include "fsapi/backends/memory/memory_fs.hpp"
#include "persistence/state/known_mounts.hpp"

namespace ferry::detail {

/// A node's memory volumes, and the one thread that takes them to the disk. While all are saved it
/// never wakes. Any thread may call it. Failures throw.
class Checkpointer {
 public:
  /// The limits in `options` must be set.
  Checkpointer(Store& store, MemoryOptions options, KnownMounts mounts);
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
  /// What volumes can reach, even after the node has gone.
  struct Inbox {
    std::mutex mutex;
    std::condition_variable bell;
    std::set<std::shared_ptr<MemoryFs>> unsaved;
    bool has_news = false;
    bool is_closed = false;
  };
  using Reports = std::vector<std::pair<std::shared_ptr<MemoryFs>, MemoryFs::Report>>;

  /// Returns false if another directory has taken the name.
  bool finish_stored(const std::string& directory, bool drops_foreign);
  /// Returns when to try again.
  Time retry_leftovers();
  void run();
  Reports gather();
  /// Returns when to look again.
  Time work();
  Time work_if_idle(const Reports& reports);
  void checkpoint(MemoryFs& volume, std::optional<std::size_t> count);

  Store& store_;
  MemoryOptions options_;
  KnownMounts mounts_;
  std::shared_ptr<Inbox> inbox_ = std::make_shared<Inbox>();
  std::mutex predicting_;
  std::mutex mutex_;  ///< Guards the next three.
  std::map<std::filesystem::path, std::weak_ptr<MemoryFs>> volumes_;
  std::set<std::string> leftovers_;  ///< Directories whose stored checkpoint recover() left.
  std::thread thread_;
  double bytes_per_second_ = 20e6;
  Time retry_at_;
  Time leftovers_due_;
};

}  // namespace ferry::detail
