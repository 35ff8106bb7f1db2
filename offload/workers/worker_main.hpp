// What runs in a worker, in place of its program's main(). libferry_worker.so makes these calls.
#pragma once

extern "C" {
/// Runs before the program's own static objects are made.
void ferry_prepare_worker();
[[noreturn]] int ferry_worker_main(int count, char** arguments, char** environment);
}

namespace ferry::detail {

bool is_worker_process();

}  // namespace ferry::detail
