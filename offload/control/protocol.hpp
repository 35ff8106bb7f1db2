// The protocol between a ferry command and its node, and between the nodes of one device. One
// connection carries one command:
//
//   client: control_greeting, a line of text
//   node:   the same line, then a `hello` message
//   client: a `command`, a `job` or a `sibling` message
//   both:   further messages, such as the streams of a program
//   node:   `done`
//
// A client that closes its socket, or dies, has cancelled its command. The messages of a ferry exec
// also cross the link between two nodes as they are.
#pragma once

#include "actors/wire/codec.hpp"

namespace ferry::detail {

/// It is a line of JSON with a version, because older nodes read such a line and answer it with an
/// error. Keep that form in every later version.
inline constexpr std::string_view control_greeting = "{\"version\":4}\n";

/// What a command prints if its greeting is not the node's.
inline constexpr std::string_view control_version_mismatch =
    "the running node is another version of Ferry (restart it, or use its ferry)";

/// How many bytes of one stream may be unacknowledged.
inline constexpr std::size_t stream_window_bytes = std::size_t{1} << 20U;
inline constexpr std::size_t stream_piece_bytes = std::size_t{64} << 10U;

struct ControlMessage {
  enum class Kind : std::uint8_t {
    hello,
    command,  ///< bytes: {"command": NAME} and the command's arguments, in JSON.
    result,   ///< bytes: the next piece of the command's result, which is JSON.
    job,      ///< bytes: a JobRequest.
    ready,    ///< The job has started. bytes: for run, the preload library's setting.
    warning,  ///< bytes: a line for standard error.
    data,     ///< number: the stream, 0 to 2. bytes: its next bytes, or none at its end.
    taken,    ///< number: the stream. size: how many more of its bytes have been passed on.
    refused,  ///< number: a stream that nobody reads any more.
    signal,   ///< bytes: the signal's name, as the numbers differ between processors.
    /// Cancels a command, or ends a job. A second one makes a job stop waiting for its stores.
    finish,
    /// number: the exit status. bytes: the failure, if any. size: how many other clients the node
    /// is serving.
    done,
    sibling,  ///< bytes: a SiblingRequest. Its result comes as that of a command does.
  };

  Kind kind = Kind::hello;
  std::int32_t number = 0;
  std::string bytes;
  std::uint64_t size = 0;
  FERRY_FIELDS(kind, number, bytes, size)
};

/// A directory at which programs find a volume.
struct DirectoryMap {
  std::string directory;  ///< Absolute, with no symlink.
  std::string volume;
  FERRY_FIELDS(directory, volume)
};

struct Program {
  std::vector<std::string> arguments;
  std::vector<std::string> environment;  ///< NAME=VALUE.
  std::string directory;
  std::uint32_t umask = 0;
  bool merges_output = false;  ///< Both streams go to one file, so they must keep their order.
  bool wants_preload = false;
  bool is_confined = false;  ///< The node that runs it may confine it anyway.
  FERRY_FIELDS(arguments, environment, directory, umask, merges_output, wants_preload, is_confined)
};

/// A job is a command that serves files for as long as its user wants: ferry mount, run or exec.
struct JobRequest {
  enum class Kind : std::uint8_t { mount, run, exec };
  Kind kind = Kind::mount;
  std::vector<DirectoryMap> maps;  ///< For exec they have no volumes.
  std::string node;                ///< Where an exec runs its program.
  Program program;                 ///< For mount and run it has only the variables for stores.
  FERRY_FIELDS(kind, maps, node, program)
};

/// Whether `command` needs a node whose services run, and not only its data directory. The string
/// arguments of such a command are written by escape_bytes().
inline bool works_on_files(std::string_view command) {
  return command == "ls" || command == "cp" || command == "sync" || command == "pin" ||
         command == "unpin" || command == "conflicts" || command == "mode" ||
         command == "discard" || command == "locker" || command == "accept";
}

}  // namespace ferry::detail
