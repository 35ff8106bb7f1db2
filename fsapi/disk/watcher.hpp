#pragma once

#include <atomic>
#include <filesystem>
#include <functional>
#include <map>
#include <memory>
#include <set>
#include <string>
#include <thread>

#include "fsapi/vfs/status.hpp"
#include "persistence/base/descriptor.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// Notices, by inotify, when a program outside Ferry writes to a file that other nodes cache.
/// Any thread may call it. It takes no thread and no descriptor until the first watch.
class Watcher {
 public:
  class Watch {
   public:
    /// `on_change` runs under the watcher's lock, and must not block.
    Watch(std::shared_ptr<Watcher> watcher, const std::string& path,
          std::function<void()> on_change);
    /// Gets the name in the watched directory, if any, and the inotify event. The event is 0 if
    /// anything may have happened.
    using OnEvent = std::function<void(std::string_view name, std::uint32_t event)>;
    Watch(std::shared_ptr<Watcher> watcher, const std::string& path, std::uint32_t events,
          OnEvent on_event);
    Watch(const Watch&) = delete;
    Watch& operator=(const Watch&) = delete;
    ~Watch();

    /// Whether changes can go unreported, so that the owner must poll for them. That is so if the
    /// kernel had no watch to give, and on any file system that is not known to be local.
    [[nodiscard]] bool needs_polling() const { return needs_polling_; }

   private:
    friend class Watcher;
    std::shared_ptr<Watcher> watcher_;
    std::uint32_t events_;
    OnEvent on_event_;
    bool needs_polling_;
    int number_ = -1;
    // How many OwnChanges of each kind exist. The watcher's lock guards both.
    int own_writes_ = 0;
    int own_closes_ = 0;
  };

  /// inotify does not say who wrote, so what it reports while one of these exists counts as Ferry's
  /// own. Another program's write in that very moment is noticed at its next write, or its close.
  class OwnChange {
   public:
    enum Kind : bool { write, close };

    /// `watch` may be null.
    OwnChange(Watch* watch, Kind kind);
    OwnChange(const OwnChange&) = delete;
    OwnChange& operator=(const OwnChange&) = delete;
    ~OwnChange() { count(-1); }

   private:
    void count(int step);
    Watch* watch_;
    Kind kind_;
  };

  /// Ferry's own rename of a directory. inotify tells where a directory has gone only if its new
  /// parent is watched.
  struct Move {
    Identity directory;
    std::filesystem::path path;   ///< The new one, from the machine's root.
    const void* mover = nullptr;  ///< Lets a listener tell its own renames from others'.
  };
  class MoveWatch {
   public:
    /// `on_move` runs under the watcher's lock, and must not block.
    MoveWatch(std::shared_ptr<Watcher> watcher, std::function<void(const Move&)> on_move);
    MoveWatch(const MoveWatch&) = delete;
    MoveWatch& operator=(const MoveWatch&) = delete;
    ~MoveWatch();

   private:
    friend class Watcher;
    std::shared_ptr<Watcher> watcher_;
    std::function<void(const Move&)> on_move_;
  };

  ~Watcher();

  void report_move(const Move& move);

  /// Acts on all that the kernel has reported so far. Returns the version() that this covers.
  std::uint64_t read_events();
  /// A number that rises with each batch of events, or 0 while some have not been read. It takes no
  /// lock.
  [[nodiscard]] std::uint64_t version() const;

  /// No callback runs after this returns.
  void stop();

 private:
  void start() FERRY_REQUIRES(mutex_);
  void run();
  void drain() FERRY_REQUIRES(mutex_);
  void report(int number, std::uint32_t mask, std::string_view name) FERRY_REQUIRES(mutex_);

  Mutex mutex_;
  Descriptor inotify_ FERRY_GUARDED_BY(mutex_);
  Descriptor wake_ FERRY_GUARDED_BY(mutex_);
  std::multimap<int, Watch*> watches_ FERRY_GUARDED_BY(mutex_);  ///< By inotify's number.
  std::set<const MoveWatch*> move_watches_ FERRY_GUARDED_BY(mutex_);
  std::atomic<int> started_inotify_ = -1;  ///< The number of `inotify_`, once it is there to stay.
  std::atomic<std::uint64_t> version_ = 1;
  bool stopped_ FERRY_GUARDED_BY(mutex_) = false;
  /// A thread of its own, because it blocks on the inotify descriptor.
  std::thread thread_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
