#pragma once

#include "fsapi/delegations/messages.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {

/// A cache of the tree that `connect` gives. That is called again after its home has been lost.
/// `name` is for messages. `on_loss` hears of changes that the home could not make, and must not
/// call the tree. Past `most_inodes`, those that are not in use are forgotten.
std::shared_ptr<FileSystem> open_tree(Runtime& runtime, std::string name,
                                      std::function<TreeImage()> connect,
                                      std::function<void(const Error&)> on_loss = nullptr,
                                      std::size_t most_inodes = limits::cached_inodes);

}  // namespace ferry::detail
