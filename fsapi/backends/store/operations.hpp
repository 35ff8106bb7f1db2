// What the UploadPlanner asks of a store, and what it is told in return.
#pragma once

#include <variant>

#include "fsapi/backends/store/posix_store.hpp"
#include "fsapi/backends/store/records.hpp"

namespace ferry::detail {

namespace store_op {

struct Put {
  PosixAttributes attributes;
};
struct Move {
  std::chrono::nanoseconds modified{};
  std::optional<Origin> replaced;  ///< The file that the store has at the new path.
};
struct Remove {};
struct MakeDirectory {
  PosixAttributes attributes;
};
struct RemoveDirectory {};
/// Asks the store how an interrupted attempt ended.
struct Inquire {
  Attempt attempt;
  std::optional<Origin> replaced;  ///< As for Move, if the attempt was one.
};
struct MoveDirectory {};
/// Learns what is in a directory that has to be moved entry by entry.
struct List {};
struct SetAttributes {
  PosixAttributes attributes;
};

/// In the order of OperationKind.
using Action = std::variant<Put, Move, Remove, MakeDirectory, RemoveDirectory, Inquire,
                            MoveDirectory, List, SetAttributes>;

}  // namespace store_op

struct StoreOperation {
  store_op::Action action;
  std::string path;              ///< The path that the action writes, removes or asks about.
  std::optional<Origin> origin;  ///< What the store has of the item before the action.

  [[nodiscard]] OperationKind kind() const { return static_cast<OperationKind>(action.index()); }
};

struct OperationResult {
  /// What the store now has of the item, if anything.
  std::optional<Origin> origin;
  /// A conflict that the operation met. If it names a copy, the item must go to that path instead.
  std::optional<Conflict> conflict;
  /// If set, nothing was done: the store has a file in place of this directory above the item.
  std::string obstacle;
  /// If set, nothing was done: what is at the item's new path may be the very file or directory at
  /// this path, in a store that ignores case. That one must be moved away first.
  std::string alias;
  /// Nothing was done: the store cannot move the directory as a whole.
  bool must_move_entries = false;
};

}  // namespace ferry::detail
