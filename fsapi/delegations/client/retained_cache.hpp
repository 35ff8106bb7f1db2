#pragma once

#include "fsapi/delegations/messages.hpp"
#include "fsapi/session/cached_blocks.hpp"

namespace ferry::detail {

/// The clean bytes of trees that have been closed, kept for the next one. They stay in the node's
/// budget. Its functions need the budget's lock.
class Shelf {
 public:
  explicit Shelf(std::shared_ptr<SharedBudget> budget) : budget_(std::move(budget)) {}
  Shelf(const Shelf&) = delete;
  Shelf& operator=(const Shelf&) = delete;
  ~Shelf();

  void put(const NodeId& home, const Status& status, std::shared_ptr<BlockCache> bytes);
  /// Null unless the file is as it was.
  std::shared_ptr<BlockCache> take(const NodeId& home, const Status& status);

 private:
  struct Shelved {
    std::tuple<std::uint64_t, Moment, Moment> stamp;
    std::shared_ptr<BlockCache> bytes;
  };

  std::shared_ptr<SharedBudget> budget_;
  std::map<std::pair<NodeId, Identity>, Shelved> files_;
};

}  // namespace ferry::detail
