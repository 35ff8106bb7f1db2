#pragma once

#include <ferry/node.hpp>
#include <string>
#include <vector>

#include "photo/imaging/survey.hpp"
#include "photo/program/options.hpp"
#include "photo/program/photo_list.hpp"
#include "photo/program/report.hpp"

namespace photo {

struct BatchResult {
  std::vector<Outcome> outcomes;  ///< In the order of the photos.
  std::string stopped_by;         ///< A signal or a node's failure, if one ended the batch early.
};

/// Reads only as much of the photo as its format needs for that.
Survey survey(const ferry::File& photo);

/// Enhances the photos, several at a time, on `peer`, which may be `automatic`, or here if that is
/// empty. Photos that a lost peer had, or cannot be sent, are enhanced here.
BatchResult run_batch(ferry::Node& node, const std::string& peer, const Options& options,
                      const std::vector<Photo>& photos);

/// The folder for the results, which is made if it is missing.
ferry::Directory open_output(ferry::Node& node, const std::filesystem::path& path);

}  // namespace photo
