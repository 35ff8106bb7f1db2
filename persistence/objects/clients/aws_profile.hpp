#pragma once

#include "ferry/object_store.hpp"

namespace ferry::detail {

/// Options that fill_in_from_aws_profile() sets. The first is there if the keys are those of a
/// profile that nobody has named. The second says why the environment's profile has given no keys.
inline constexpr const char* default_keys_option = "ferry.default_keys";
inline constexpr const char* profile_problem_option = "ferry.profile_problem";

/// Fills in the keys, region and endpoint that `settings` lack, from a profile in
/// ~/.aws/credentials and ~/.aws/config. The profile is the one that the option "profile" or
/// AWS_PROFILE names, or else "default". Throws if the option names a profile that is missing or
/// has keys that Ferry cannot get.
void fill_in_from_aws_profile(StoreSettings& settings);

}  // namespace ferry::detail
