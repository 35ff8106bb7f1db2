#pragma once

#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <thread>

#include "persistence/base/descriptor.hpp"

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
    /// For the inotify `events`. `on_event` gets the name in a directory, if any, and the event, or
    /// 0 if anything may have happened.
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

  ~Watcher();

  /// Acts on all that the kernel has reported so far.
  void read_events();

  /// No callback runs after this returns.
  void stop();

 private:
  void start();
  void run();
  void drain();
  void report(int number, std::uint32_t mask, std::string_view name = {});

  std::mutex mutex_;
  Descriptor inotify_;
  Descriptor wake_;
  std::multimap<int, Watch*> watches_;
  bool stopped_ = false;
  std::thread thread_;
};

}  // namespace ferry::detail
