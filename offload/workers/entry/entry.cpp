// libferry_worker.so turns any program that is linked to Ferry into a worker. It is preloaded, and
// takes the place of the function through which the C library calls main(). So the program's static
// objects are made and its actor types registered, but its main() never runs.
#include <dlfcn.h>

#include "offload/workers/worker_main.hpp"

using Main = int(int, char**, char**);
using Hook = void();

// NOLINTNEXTLINE(*-reserved-identifier, *-naming): the C library has chosen the name
extern "C" int __libc_start_main(Main* /*main*/, int count, char** arguments, Main* init,
                                 Hook* fini, Hook* loader_fini, void* stack_end) {
  auto* start =
      reinterpret_cast<decltype(&__libc_start_main)>(::dlsym(RTLD_NEXT, "__libc_start_main"));
  ferry_prepare_worker();
  return start(ferry_worker_main, count, arguments, init, fini, loader_fini, stack_end);
}
