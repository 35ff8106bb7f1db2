#pragma once

#include <malloc.h>

namespace ferry::detail {

/// Gives the heap's free pages back to the kernel. It takes time in proportion to the whole heap.
inline void return_free_memory() {
#ifdef __GLIBC__
  ::malloc_trim(0);
#endif
}

}  // namespace ferry::detail
