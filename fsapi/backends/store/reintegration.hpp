// Reintegration, as Coda calls it: applies one local change to a store, and resolves the conflicts
// that the change meets there. It knows nothing of the cache.
#pragma once

#include "ferry/object_store.hpp"
#include "fsapi/backends/store/operations.hpp"

namespace ferry::detail {

/// What reintegrate() needs besides the operation.
struct ReintegrationContext {
  Winner winner{};
  Upload contents;     ///< For a put, and for an inquiry about one.
  std::string digest;  ///< Of `contents`. Empty if this node lacks a part of them.
  /// Set if only the rest of `contents` is to be written, into the file that the store has.
  std::optional<RangeSet> unchanged;
  bool is_incomplete = false;  ///< The contents must not take the place of another version.
  /// Whether a conflict's copy may go to a path, as far as this node knows.
  std::function<bool(const std::string&)> is_free;
  /// The path of a file with this version that this node is about to move or remove, or "".
  std::function<std::string(const std::string& version)> path_being_vacated;
  /// For a conflict in which the store's file has been moved aside. The rest may still fail.
  std::function<void(Conflict)> on_conflict;
};

/// Failures throw. An inquiry then tells whether the change was made all the same.
OperationResult reintegrate(ObjectStore& store, const StoreOperation& operation,
                            const ReintegrationContext& context);

Origin origin_of(const std::string& path, const ObjectInfo& info);

/// A name in `directory` for what is at `path`, while other changes need that path. The time of day
/// `now` makes the name unique.
std::string temporary_path(const std::string& directory, const std::string& path,
                           std::chrono::nanoseconds now);

/// dir/name_conflict_01.ext for 1.
std::string conflict_path(const std::string& path, int number, bool is_directory = false);

}  // namespace ferry::detail
