// How a worker, which has no disk, uses its supervisor's content cache.
#pragma once

#include "actors/protocol/effects.hpp"
#include "fsapi/content/content_store.hpp"

namespace ferry::detail {

/// Starts an actor that gives whoever has its address the use of `store`, and of no other.
Instance serve_content_store(Runtime& runtime, std::shared_ptr<content::ContentStore> store);

/// The store behind that actor.
std::shared_ptr<content::ContentStore> content_store_at(Runtime& runtime, const Address& server);

}  // namespace ferry::detail
