#pragma once

#include <cerrno>
#include <map>

#include "persistence/base/cancellation.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/mutex.hpp"
#include "persistence/base/paths.hpp"
#include "persistence/objects/registry.hpp"

namespace ferry::detail {

/// What a server does with names that start with a dot. nginx leaves them out of listings, and many
/// sites forbid them.
enum class DotNames : std::uint8_t { listed, hidden, forbidden };

/// A reserved name as such a server will list it.
inline std::string without_dot(const std::string& path) {
  return join_path(parent_of(path), leaf_of(path).substr(1));
}

/// Finds out how a server treats dot names, by putting such a file there. Any thread may call it.
class DotNameProbe {
 public:
  DotNameProbe(ObjectStore& store, std::string writer)
      : store_(store), writer_(std::move(writer)) {}

  /// What holds in the directory that `path` is in. One host may pass its directories on to
  /// different servers, so each directory gets a probe of its own.
  DotNames beside(const std::string& path) {
    const MutexLock lock(mutex_);
    const auto directory = parent_of(path);
    if (const auto known = found_.find(directory); known != found_.end()) return known->second;
    if (found_.size() == most_directories) found_.clear();
    const auto found = try_out(hidden_beside(path, "probe", writer_));
    if (!first_) first_ = found;
    return found_[directory] = found;
  }

  /// What the first probe of the store has found, for where a wrong answer destroys nothing.
  DotNames anywhere(const std::string& path) {
    if (const MutexLock lock(mutex_); first_) return *first_;
    beside(path);
    return anywhere(path);
  }

 private:
  static constexpr std::size_t most_directories = 1024;

  DotNames try_out(const std::string& probe) {
    if (!can_put(probe)) {
      // If a name with no dot is refused as well, the directory is the reason, and nothing is
      // known.
      const auto plain = without_dot(probe);
      store_.put(plain, upload_of(""), {});
      tidy_up([&] { store_.remove(plain, {}); });
      // Another thread may have made the directory only just now.
      if (!can_put(probe)) return DotNames::forbidden;
    }
    const Finally removed([&] { tidy_up([&] { store_.remove(probe, {}); }); });
    for (const auto& each : store_.query(parent_of(probe), leaf_of(probe))) {
      if (each.name == leaf_of(probe)) return DotNames::listed;
    }
    return DotNames::hidden;
  }

  bool can_put(const std::string& path) try {
    store_.put(path, upload_of(""), {});
    return true;
  } catch (const Error& error) {
    if (error.os_error() != EACCES && error.os_error() != ENOENT) throw;
    return false;
  }

  ObjectStore& store_;
  std::string writer_;
  Mutex mutex_;  ///< Held during a probe, so that other callers wait for its result.
  std::map<std::string, DotNames> found_ FERRY_GUARDED_BY(mutex_);
  std::optional<DotNames> first_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
