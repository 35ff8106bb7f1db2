#pragma once

#include "persistence/objects/registry.hpp"
#include "persistence/state/known_directories.hpp"

namespace ferry::detail {

/// The plug-in for file://, which is offline while `directories` refuses its directory. The one
/// from open_plugin() remembers its directory only for as long as it lasts.
StorePtr open_disk_store(const StoreSettings& settings,
                         std::shared_ptr<KnownDirectories> directories);

}  // namespace ferry::detail
