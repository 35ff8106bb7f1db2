#pragma once

#include "photo/program/batch.hpp"

namespace photo {

/// Runs a batch for the photos that have come to rest in the folders, again and again, until a
/// signal comes. Returns whether any photo that is still there has failed.
bool watch(ferry::Node& node, const Options& options,
           const std::function<BatchResult(const std::vector<Photo>&)>& run_batch);

}  // namespace photo
