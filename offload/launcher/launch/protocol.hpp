// How ferry-launch is started, and what it says to its node.
//
//   ferry-launch run PROGRAM...
//     Becomes the program, once the preload library serves it.
//   ferry-launch [SANDBOX] [OPTIONS] exec UMASK DIRECTORY COUNT MOUNT... PROGRAM...
//     Mounts FUSE on each of COUNT directories in a new namespace, or with none relies on the
//     library. It then runs the program, and sends it each signal whose number comes as a byte on
//     the socket. When the program ends, or the socket does, it kills all that the program started.
//   ferry-launch [SANDBOX] worker UMASK DIRECTORY 0 PROGRAM...
//     The same with no files of Ferry's. The program inherits two more descriptors. In a sandbox it
//     also gets a socket to a relay, which mounts when it is sent a byte, and reports as below.
//   ferry-launch relay DIRECTORY
//     Mounts FUSE, and reports a socket as the device: see relay.hpp. At its end it unmounts, and
//     removes the directory.
//
// SANDBOX is `confine SCRATCH_BYTES`, followed by any of `network`, `read FROM TO` and `hide PATH`.
// An empty PROGRAM then ends as soon as it is confined.
//
// OPTIONS are any of these:
//   scratch FROM TO   Shows this machine's directory FROM at TO, which is in a mount.
//   terminal          The program leads a session, which its standard input controls.
//   on NAME           Messages call this machine NAME.
#pragma once

#include <array>
#include <cstdint>
#include <string_view>

namespace ferry::launch {

inline constexpr int node_socket = 3;
inline constexpr std::array worker_descriptors{4, 5};
inline constexpr int sandbox_relay_descriptor = 6;
inline constexpr const char* sandbox_relay_directory = "/paths/mount";

/// Put before each variable of a worker or a confined program, which must not act on ferry-launch
/// itself.
inline constexpr std::string_view deferred_prefix = "FERRY_DEFERRED_";

/// In place of a signal's number, these ask for a TCP socket in the program's network.
inline constexpr char ask_for_ipv4 = 126;
inline constexpr char ask_for_ipv6 = 127;

struct Report {
  enum class Kind : std::uint8_t {
    device,      ///< The next mount's, which comes with it.
    no_fuse,     ///< number: errno, of `step` for a relay. Nothing has run.
    no_sandbox,  ///< number: errno of `step`. Nothing has run.
    started,     ///< Only for a worker. number: its process id outside the sandbox.
    ended,       ///< number: the exit status, or 128 and the signal.
    socket,      ///< The socket that was asked for comes with it, if there is one.
    discarded,   ///< Before `ended`. step: a path that the program has made, and that is not kept.
  };
  Kind kind = Kind::ended;
  int number = 0;
  bool is_signal = false;
  std::array<char, 127> step{};
};

}  // namespace ferry::launch
