#pragma once

#include "fsapi/backends/store/remote_volume.hpp"

namespace ferry::detail {

struct ItemStatus;

/// `on_warning` hears of changes that have to wait at its close, and of conflicts.
std::shared_ptr<FileSystem> open_remote_tree(Runtime& runtime, RemoteTop top,
                                             std::function<void(const Error&)> on_warning);

Attributes attributes_of(const ItemStatus& status);

/// `status`, brought up to date if a task on another node has been writing the file.
ItemStatus settled(Runtime& runtime, OfflineCache& offline_cache, ItemStatus status);

}  // namespace ferry::detail
