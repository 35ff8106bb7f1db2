// Brings one change to a store, and settles what conflicts it meets. It knows nothing of the cache.
#pragma once

#include "ferry/object_store.hpp"
#include "fsapi/remote/records.hpp"

namespace ferry::detail {

struct Shipment {
  Shipping kind{};
  std::string path;              ///< Where it is to be, or to be no more.
  std::optional<Origin> origin;  ///< Where it is.
  Winner winner{};
  std::chrono::nanoseconds modified{};
  Attempt attempt;  ///< For an inquiry: what may or may not have happened.
  bool is_torn = false;
  Upload contents;
  std::string digest;
  /// Whether a conflict's copy may go to a path, as far as this node knows.
  std::function<bool(const std::string&)> is_free;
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
};

/// Failures throw. An inquiry then tells whether the change was made all the same.
Receipt deliver(ObjectStore& store, const Shipment& shipment);

Origin origin_of(const std::string& path, const ObjectInfo& info);

/// dir/name_conflict_01.ext for 1.
std::string conflict_path(const std::string& path, int number, bool is_directory = false);

}  // namespace ferry::detail
