#pragma once

#include "offload/workers/worker_state.hpp"

namespace ferry::detail {

/// From now on, a fatal signal, a call of exit() or a failed `new` in this process leaves in
/// `state` which thread it was, and that thread's backtrace.
void record_crashes_in(WorkerState& state);

/// Call it once the program's static objects exist. exit() then skips their destructors, which
/// would run under the feet of other actors.
void intercept_exit();

}  // namespace ferry::detail
