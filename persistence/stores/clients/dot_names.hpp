#pragma once

#include <cerrno>
#include <mutex>

#include "persistence/stores/registry.hpp"
#include "persistence/system/finally.hpp"
#include "persistence/system/paths.hpp"
#include "persistence/system/threads.hpp"

namespace ferry::detail {

/// What a server does with names that start with a dot. nginx leaves them out of listings, and many
/// sites forbid them.
enum class DotNames : std::uint8_t { listed, hidden, forbidden };

/// A reserved name as such a server will list it.
inline std::string without_dot(const std::string& path) {
  return join_path(parent_of(path), leaf_of(path).substr(1));
}

/// Finds that out once for a store, by putting such a file there. Any thread may call it.
class DotNameProbe {
 public:
  DotNameProbe(ObjectStore& store, std::string writer)
      : store_(store), writer_(std::move(writer)) {}

  /// The first call writes to the directory that `path` is in.
  DotNames beside(const std::string& path) {
    const std::lock_guard lock(mutex_);
    if (!found_) found_ = try_out(hidden_beside(path, "probe", writer_));
    return *found_;
  }

 private:
  DotNames try_out(const std::string& probe) {
    if (!can_put(probe)) {
      // If a name with no dot is refused as well, the directory is the reason, and nothing is
      // known.
      const auto plain = without_dot(probe);
      store_.put(plain, upload_of(""), {});
      tidy_up([&] { store_.remove(plain, {}); });
      return DotNames::forbidden;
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
  std::mutex mutex_;  ///< Guards found_, and makes other callers wait for the probe.
  std::optional<DotNames> found_;
};

}  // namespace ferry::detail
