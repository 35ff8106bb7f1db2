#pragma once

#include <string>

#include "fsapi/ranges/authority.hpp"

namespace ferry::detail {

/// How long the leases on the files of this node last.
Duration file_lease(const Runtime& runtime);

/// Starts a `ferry.file` actor: the adapter around one file's Authority. It takes ToFile messages.
/// `irreplaceable` is as in ReclaimState.
///
/// The actor moves by itself to a node that may read and write the file and is its only user, and
/// comes back when that ends. On that node it answers what needs no disk without a round trip.
Address spawn_file_actor(Runtime& runtime, const std::string& name, Authority authority,
                         std::vector<Address> irreplaceable);

}  // namespace ferry::detail
