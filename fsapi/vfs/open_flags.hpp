// What a caller may ask for when it opens a file.
#pragma once

#include <functional>
#include <string>

#include "ferry/consistency.hpp"
#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

/// Throws unless `flags` is something that Directory::open() takes. `name` is for the message.
void check_open_flags(int flags, const std::string& name);

/// What to give the system for `flags`. Ferry appends and truncates by itself, in step with other
/// nodes, and must not hang on a FIFO.
int system_open_flags(int flags);

/// Calls `open`, which uses O_NONBLOCK, again for a short while if a kernel lease is in its way. A
/// node takes one for a moment, to see whether a file has writers.
Descriptor open_past_lease(const std::function<Descriptor()>& open);

/// The permissions, of R_OK and W_OK, that opening with `flags` needs.
int access_needed_by(int flags);

/// Throws unless the relaxation is within its limit.
void check_relaxation(std::optional<std::chrono::milliseconds> relaxation);

/// `chosen`, with what it leaves empty taken from `otherwise`.
Consistency or_else(const Consistency& chosen, const Consistency& otherwise);

}  // namespace ferry::detail
