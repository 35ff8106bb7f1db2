#pragma once

#include <filesystem>
#include <functional>

#include "ferry/error.hpp"

namespace ferry::detail {

/// Whether the one who asked for some work no longer wants it. Any thread may call it.
using Interrupted = std::function<bool()>;

/// On whose behalf a node works: its own app, or a ferry command in another process.
struct Caller {
  /// Where relative paths start. Empty if they are not allowed.
  std::filesystem::path directory;
  Interrupted interrupted = [] { return false; };

  void throw_if_interrupted() const {
    if (interrupted()) throw Error(Errc::shut_down, "it was interrupted");
  }
};

}  // namespace ferry::detail
