#pragma once

#include "ferry/object_store.hpp"

namespace ferry::detail {

/// Fills in the keys, region and endpoint that `settings` lack, from a profile in
/// ~/.aws/credentials and ~/.aws/config. The profile is the one that the option "profile" or
/// AWS_PROFILE names, or else "default". Throws if a profile is named, and is missing or has keys
/// that Ferry cannot get.
void fill_in_from_aws_profile(StoreSettings& settings);

}  // namespace ferry::detail
