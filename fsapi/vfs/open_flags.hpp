// What a caller may ask for when it opens a file.
#pragma once

#include <string>

#include "ferry/consistency.hpp"

namespace ferry::detail {

/// Throws unless `flags` is something that Directory::open() takes. `name` is for the message.
void check_open_flags(int flags, const std::string& name);

/// What to give the system for `flags`. Ferry appends and truncates by itself, in step with other
/// nodes, and must not hang on a FIFO.
int system_open_flags(int flags);

/// The permissions, of R_OK and W_OK, that opening with `flags` needs.
int access_needed_by(int flags);

/// Throws unless the relaxation is within its limit.
void check_relaxation(std::optional<std::chrono::milliseconds> relaxation);

/// `chosen`, with what it leaves empty taken from `otherwise`.
Consistency or_else(const Consistency& chosen, const Consistency& otherwise);

}  // namespace ferry::detail
