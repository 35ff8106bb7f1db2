// Brings one change to a store, and settles what conflicts it meets. It knows nothing of the cache.
#pragma once

#include "ferry/object_store.hpp"
#include "fsapi/backends/store/records.hpp"

namespace ferry::detail {

struct Shipment {
  Shipping kind{};
  std::string path;                ///< Where it is to be, or to be no more.
  std::optional<Origin> origin;    ///< Where it is.
  std::optional<Origin> replaced;  ///< For a move: the file at `path` that it is to replace.
  Winner winner{};
  std::chrono::nanoseconds modified{};
  Attempt attempt;             ///< For an inquiry: what may or may not have happened.
  bool is_incomplete = false;  ///< The contents must not take the place of another version.
  Upload contents;
  std::string digest;
  /// Whether a conflict's copy may go to a path, as far as this node knows.
  std::function<bool(const std::string&)> is_free;
  /// The path of a file with this version that this node is about to move or remove, or "".
  std::function<std::string(const std::string& version)> path_being_vacated;
  /// For a conflict in which the store's file has been moved aside. The rest may still fail.
  std::function<void(Conflict)> on_conflict;
};

struct Receipt {
  /// What the item now has in the store, if anything.
  std::optional<Origin> origin;
  /// It takes effect with the receipt. If it has a copy, the item must go there instead.
  std::optional<Conflict> conflict;
  /// If set, nothing was done: the store has a file in place of this directory above the item.
  std::string obstacle;
  /// If set, nothing was done: what is at the item's new path may be the very file or directory at
  /// this path, in a store that ignores case. That one must be moved away first.
  std::string alias;
  /// Nothing was done: the store cannot move the directory as a whole.
  bool must_move_entries = false;
};

/// Failures throw. An inquiry then tells whether the change was made all the same.
Receipt deliver(ObjectStore& store, const Shipment& shipment);

Origin origin_of(const std::string& path, const ObjectInfo& info);

/// A new name in `directory` for what is at `path`, while other changes need that path.
std::string temporary_path(const std::string& directory, const std::string& path);

/// dir/name_conflict_01.ext for 1.
std::string conflict_path(const std::string& path, int number, bool is_directory = false);

}  // namespace ferry::detail
