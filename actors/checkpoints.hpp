// The checkpoints in a node's store: one for each of its actors that has moved and not ended.
#pragma once

#include "actors/directory/effects.hpp"
#include "persistence/store.hpp"

namespace ferry::detail {

Result<> save_checkpoint(Store& store, const Checkpoint& checkpoint);
Result<> erase_checkpoint(Store& store, const Address& actor);
Result<std::vector<Checkpoint>> read_checkpoints(const Store& store);

}  // namespace ferry::detail
