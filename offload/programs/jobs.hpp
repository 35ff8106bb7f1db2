// The node's side of ferry mount, run and exec.
#pragma once

#include "offload/control/conversation.hpp"

namespace ferry::detail {

class Station;

/// Hears a job, and carries it out until it ends, its command goes, or `stop` is readable. Returns
/// the note that says how it went, and never throws.
Note serve_job(const Station& station, Conversation& command, const Descriptor& stop);

/// The part of that for an exec. Failures throw.
Note call_exec(const Station& station, const JobOrder& order, Conversation& command,
               const Descriptor& stop);

}  // namespace ferry::detail
