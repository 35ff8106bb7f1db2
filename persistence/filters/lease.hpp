#pragma once

#include <atomic>
#include <thread>

#include "persistence/base/mutex.hpp"
#include "persistence/objects/registry.hpp"

namespace ferry::detail {

/// The right to change one path of a store. It is renewed until it ends, and runs out by itself if
/// its holder dies.
class Lease {
 public:
  enum class Kind : bool { server_lock, lock_file };

  /// Long enough for a server that lists times only to the minute.
  static constexpr std::chrono::seconds lifetime{90};
  static constexpr std::chrono::seconds renewal{15};

  /// Fails with EBUSY if another writer keeps it.
  Lease(ObjectStore& store, std::string path, Kind kind, const std::string& writer);
  Lease(const Lease&) = delete;
  Lease& operator=(const Lease&) = delete;
  ~Lease();

  /// Throws if the lease may have run out.
  void check() const;

 private:
  void take();
  void check_for_other_writers();
  void claim();
  void put_file();
  void release();
  void keep_renewed();

  ObjectStore& store_;
  std::string path_;
  Kind kind_;
  std::string file_;
  std::atomic<std::chrono::system_clock::time_point> renewed_;  ///< This clock runs in a suspend.
  Mutex mutex_;  ///< Held to set `has_ended_`, so that the renewer cannot miss it.
  CondVar ended_;
  std::atomic<bool> has_ended_ = false;
  std::thread renewer_;  ///< A thread of its own, because this layer lies below CAF.
};

}  // namespace ferry::detail
