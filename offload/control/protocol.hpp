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

#include "fsapi/vfs/exclusions.hpp"

namespace ferry::detail {

/// It is a line of JSON with a version, because older nodes read such a line and answer it with an
/// error. Keep that form in every later version.
inline constexpr std::string_view control_greeting = "{\"version\":6}\n";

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
    /// bytes: a JobRequest. From the node: the id of an exec's job, a space, and the node's name.
    job,
    /// A mount or a run has started. bytes: for run, the preload library's setting. Or a job is
    /// being followed, for the first time or again. number: 1 if it has a terminal. size: how much
    /// input it has received.
    ready,
    warning,  ///< bytes: a line for standard error.
    /// number: the stream, which from 3 on is a forwarded connection. bytes: its next bytes, or
    /// none at its end. size: for input the offset of those bytes, and for output the offset after
    /// them.
    data,
    /// number: the stream. size: up to which offset it has been passed on, or for a forwarded
    /// connection how many more bytes have.
    taken,
    /// number: a stream that nobody reads any more. In place of `done`: no node would run the job.
    refused,
    signal,  ///< bytes: the signal's name, as the numbers differ between processors.
    /// Cancels a command, or ends a job. A second one makes a job stop waiting for its stores.
    finish,
    /// number: the exit status. bytes: the failure, if any. size: how many other clients the node
    /// is serving. From a job's node, size is 1 if that node still has writes of the job.
    done,
    sibling,  ///< bytes: a SiblingRequest. Its result comes as that of a command does.
    started,  ///< A job's program has started.
    resize,   ///< number: the terminal's rows. size: its columns.
    open,     ///< number: a new stream. size: the job's port, which it is to be connected to.
    /// number: 1 while a job's node does not answer, and 0 once it does again. bytes: its name. In
    /// place of `done`: the command's own node is stopping.
    away,
    detach,    ///< The command leaves, and its job goes on. The node answers so in place of `done`.
    progress,  ///< Before a command's result. bytes: a line that takes the place of the last.
  };

  Kind kind = Kind::hello;
  std::int32_t number = 0;
  std::string bytes;
  std::uint64_t size = 0;
  FERRY_FIELDS(kind, number, bytes, size)
};

/// Sends a command's client `data` or `progress`, ahead of the result. It waits for a slow reader,
/// and throws once the command is cancelled. Any thread of the command may call it.
using ToClient = std::function<void(const ControlMessage&)>;

/// A directory at which programs find a volume.
struct DirectoryMap {
  std::string directory;  ///< Absolute, with no symlink.
  std::string volume;
  // Only for a job.
  Exclusions excluded;
  std::vector<std::string> scratch;  ///< The directories below it that stay on the job's node.
  FERRY_FIELDS(directory, volume, excluded, scratch)
};

struct TerminalSize {
  std::uint16_t rows = 0;
  std::uint16_t columns = 0;
  FERRY_FIELDS(rows, columns)
};

/// What a command wants of a job that it follows.
struct Following {
  enum class Role : std::uint8_t {
    exec,    ///< Takes part in the job, which ends with the command.
    attach,  ///< Takes part in the job.
    start,   ///< Waits until the program has started.
    logs,    ///< Reads the output that there is.
    tail,    ///< Reads all output, to its end.
    wait,
    stop,  ///< Has the program ended, and waits.
  };

  Role role = Role::exec;
  /// How much of each output stream the command has had, once it has had any.
  std::optional<std::vector<std::uint64_t>> offsets;
  FERRY_FIELDS(role, offsets)

  /// Whether it gives the job its input and its signals.
  [[nodiscard]] bool takes_part() const { return role == Role::exec || role == Role::attach; }
  [[nodiscard]] bool wants_output() const {
    return takes_part() || role == Role::logs || role == Role::tail;
  }
};

struct Program {
  std::vector<std::string> arguments;
  std::vector<std::string> environment;  ///< NAME=VALUE.
  std::string directory;
  std::uint32_t umask = 0;
  bool merges_output = false;  ///< Both streams go to one file, so they must keep their order.
  bool wants_preload = false;
  bool is_confined = false;  ///< The node that runs it may confine it anyway.
  bool prefetches = false;
  std::optional<TerminalSize> terminal;  ///< Set if it is to have one.
  FERRY_FIELDS(arguments, environment, directory, umask, merges_output, wants_preload, is_confined,
               prefetches, terminal)
};

/// A command that lasts for as long as its user wants: ferry mount, run or exec, or one that
/// follows the job of an earlier exec.
struct JobRequest {
  enum class Kind : std::uint8_t { mount, run, exec, follow };
  Kind kind = Kind::mount;
  std::vector<DirectoryMap> maps;  ///< For exec they have no volumes.
  std::string node;                ///< Where an exec runs its program.
  Program program;                 ///< For mount and run it has only the variables for stores.
  std::string job;                 ///< The id of the job to follow.
  Following following;
  bool is_forced = false;      ///< For a stop.
  bool allows_others = false;  ///< For a mount: other users may enter it.
  FERRY_FIELDS(kind, maps, node, program, job, following, is_forced, allows_others)
};

/// The commands that take a list of `paths`, and may run for long.
inline bool is_transfer(std::string_view command) {
  return command == "cp" || command == "mv" || command == "rm" || command == "mkdir" ||
         command == "cat";
}

/// Whether `command` needs a node whose services run, and not only its data directory. The string
/// arguments of such a command are written by escape_bytes().
inline bool works_on_files(std::string_view command) {
  return command == "ls" || is_transfer(command) || command == "sync" || command == "pin" ||
         command == "unpin" || command == "conflicts" || command == "mode" ||
         command == "discard" || command == "locker" || command == "accept";
}

}  // namespace ferry::detail
