// How ferry mount, run and exec talk to their node, for as long as they last. The notes of an exec
// also cross the link as they are.
#pragma once

#include <mutex>

#include "actors/wire/codec.hpp"
#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

/// The request on the control socket that starts one.
inline constexpr std::string_view conversation_request = "converse 1\n";

/// Bytes of one stream that may be on their way.
inline constexpr std::size_t stream_window_bytes = std::size_t{1} << 20U;
inline constexpr std::size_t stream_piece_bytes = std::size_t{64} << 10U;

struct Note {
  enum class Kind : std::uint8_t {
    hello,    ///< From the node.
    job,      ///< bytes: a JobOrder.
    ready,    ///< bytes: for run, the preload library's setting.
    warning,  ///< bytes
    data,     ///< number: the stream, 0 to 2. No bytes is its end.
    taken,    ///< number: the stream. size: how many bytes have been passed on.
    refused,  ///< number: a stream that nobody reads any more.
    signal,   ///< bytes: its name, as the numbers differ between processors.
    finish,   ///< From the command. A second one means that it will wait for no store.
    /// number: the exit status. bytes: a failure, if any. size: the node's other commands.
    done,
  };

  Kind kind = Kind::hello;
  std::int32_t number = 0;
  std::string bytes;
  std::uint64_t size = 0;
  FERRY_FIELDS(kind, number, bytes, size)
};

struct MapOrder {
  std::string directory;  ///< Absolute, with no symlink.
  std::string volume;
  FERRY_FIELDS(directory, volume)
};

struct Program {
  std::vector<std::string> arguments;
  std::vector<std::string> environment;  ///< NAME=VALUE.
  std::string directory;
  std::uint32_t umask = 0;
  bool merges_output = false;  ///< Both streams go to one place, so they must keep their order.
  bool wants_preload = false;
  FERRY_FIELDS(arguments, environment, directory, umask, merges_output, wants_preload)
};

struct JobOrder {
  enum class Kind : std::uint8_t { mount, run, exec };
  Kind kind = Kind::mount;
  std::vector<MapOrder> maps;  ///< For exec they have no volumes.
  std::string node;
  Program program;  ///< For mount and run it has only the variables for stores.
  FERRY_FIELDS(kind, maps, node, program)
};

class Conversation {
 public:
  explicit Conversation(const Descriptor& socket) : socket_(socket) {}

  /// Any thread may call it. Returns false if the other side has gone.
  bool say(const Note& note);
  /// Nothing, if the other side has gone.
  std::optional<Note> hear();
  [[nodiscard]] const Descriptor& socket() const { return socket_; }

 private:
  const Descriptor& socket_;
  std::mutex saying_;
};

/// The first of `descriptors` that is readable, once one is.
std::size_t wait_for_any(std::initializer_list<const Descriptor*> descriptors);

}  // namespace ferry::detail
