#pragma once

#include "fsapi/frontends/preload/library/interpose.hpp"

namespace ferry::preload {

struct Run {
  const char* entry = nullptr;  ///< The whole of the variable. Null if no run is going on.
  std::array<char, 64> name{};
  std::array<std::string_view, most_maps> maps{};
  std::size_t map_count = 0;
  mode_t mask = 0;
  pid_t process = 0;
};

Run& run();

/// Between vfork and exec, all memory is still the parent's.
inline bool owns_memory() { return ::getpid() == run().process; }

/// 0 unless the node serves it.
std::uint64_t handle_of(int descriptor);

/// One request and its reply.
struct Call {
  Request request;
  std::string_view first;
  std::string_view second;
  void* buffer = nullptr;  ///< Bytes that do not fit are dropped.
  std::size_t capacity = 0;
  bool allocates = false;  ///< The buffer then comes from malloc.
  bool is_interruptible = false;
  Reply reply;
  int descriptor = -1;

  /// Returns the reply's result, or -1 with errno set.
  long perform();
  /// The same, and always by asking the node.
  long send();
};

inline long ask(const Request& request, std::string_view first = {}, std::string_view second = {}) {
  return Call{request, first, second}.perform();
}

}  // namespace ferry::preload
