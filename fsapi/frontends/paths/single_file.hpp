#pragma once

#include "fsapi/vfs/file_system.hpp"

namespace ferry::detail {

/// A file system whose root has one entry, called `name`: the file of a session like `image`. Its
/// names cannot be changed. Its locks are those of the session's grant.
std::shared_ptr<FileSystem> single_file_system(Runtime& runtime, SessionImage image,
                                               std::string name);

}  // namespace ferry::detail
