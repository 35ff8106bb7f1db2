// How ferry-launch is started, and what it says to its node.
//
//   ferry-launch run PROGRAM...
//     Becomes the program, once the preload library serves it.
//   ferry-launch exec UMASK DIRECTORY COUNT MOUNT... PROGRAM...
//     Mounts FUSE on each of COUNT directories in a new namespace, or with none relies on the
//     library. It then runs the program, and sends it each signal whose number comes as a byte on
//     the socket. When the program ends, or the socket does, it kills all that the program started.
#pragma once

#include <cstdint>

namespace ferry::launch {

inline constexpr int node_socket = 3;

struct Report {
  enum class Kind : std::uint8_t {
    device,   ///< The next mount's, which comes with it.
    no_fuse,  ///< number: errno. Nothing has run.
    ended,    ///< number: the exit status, or 128 and the signal.
  };
  Kind kind = Kind::ended;
  int number = 0;
};

}  // namespace ferry::launch
