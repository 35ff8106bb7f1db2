#pragma once

#include <sys/stat.h>

#include "fsapi/ranges/messages.hpp"

namespace ferry::detail {

Attributes attributes_of(const struct stat& status);
FileStatus status_of(const Attributes& attributes);

}  // namespace ferry::detail
