#pragma once

#include <filesystem>

#include "fsapi/cache/cached_blocks.hpp"
#include "fsapi/tree/messages.hpp"

namespace ferry::detail {

/// What outlasts a node's trees: clean bytes for the next one, which stay in the node's budget, and
/// bytes that their home could not store. Its functions need the budget's lock.
class Shelf {
 public:
  Shelf(std::shared_ptr<SharedBudget> budget, std::filesystem::path rescued)
      : budget_(std::move(budget)), rescued_(std::move(rescued)) {}
  Shelf(const Shelf&) = delete;
  Shelf& operator=(const Shelf&) = delete;
  ~Shelf();

  void put(const NodeId& home, const Status& status, std::shared_ptr<BlockCache> bytes);
  /// Null unless the file is as it was.
  std::shared_ptr<BlockCache> take(const NodeId& home, const Status& status);

  /// Writes all that `bytes` has to a new file, and says where that is or why it could not.
  [[nodiscard]] std::string rescue(const std::string& name, BlockCache& bytes) const;

  void note_loss(const Error& loss) { unreported_loss_ = loss; }
  /// Throws the last loss, once. It takes the lock itself.
  void report_loss();

 private:
  struct Shelved {
    std::tuple<std::uint64_t, Moment, Moment> stamp;
    std::shared_ptr<BlockCache> bytes;
  };

  std::shared_ptr<SharedBudget> budget_;
  std::filesystem::path rescued_;
  std::optional<Error> unreported_loss_;
  std::map<std::pair<NodeId, Identity>, Shelved> files_;
};

}  // namespace ferry::detail
