#pragma once

#include "photo/program/batch.hpp"

namespace photo {

/// Gives the photos to `peer`, which enhances them while this device is away. Returns how many it
/// has taken, and complains about each of the others.
std::size_t hand_over(ferry::Node& node, const std::string& peer, const Options& options,
                      const std::vector<Photo>& photos);

/// Waits for all that was handed over, and puts the results into their folders. A photo that fails
/// for any cause but its own contents stays, for another try.
BatchResult collect(ferry::Node& node);

}  // namespace photo
