#pragma once

#include <chrono>
#include <cstdint>
#include <filesystem>
#include <memory>
#include <string>
#include <vector>

#include "ferry/actor.hpp"
#include "ferry/directory.hpp"
#include "ferry/file.hpp"
#include "ferry/node_options.hpp"

namespace ferry {

struct Peer {
  std::string name;
  std::string id;
  std::string address;  ///< Empty for a peer that dials this node.
  bool connected = false;
  std::string problem;  ///< Why it is not connected, if that is known.
  std::uint64_t bytes_sent = 0;
  std::uint64_t bytes_received = 0;
};

/// Makes this process a Ferry node, which the `ferry` command can inspect while it runs.
/// Any thread may use it. Failures throw ferry::Error.
class Node {
 public:
  explicit Node(NodeOptions options = {});
  Node(const Node&) = delete;
  Node& operator=(const Node&) = delete;

  /// Stops the actors spawned here, wherever they are, after the messages sent so far, collects
  /// their writes, and sends the actors of other nodes home. It gives all that 10 s, then fails
  /// what is left and waits for running handlers.
  ~Node();

  /// Starts `Actor{arguments...}` here. This node is its home.
  template <class Actor, class... Arguments>
  Ref<Actor> spawn(Arguments&&... arguments) {
    return Ref<Actor>(detail::spawn<Actor>(runtime(), std::forward<Arguments>(arguments)...));
  }

  /// Opens a file on this node's disk, with flags as for Directory::open(). An actor that is given
  /// it reaches this file alone.
  File open(const std::filesystem::path& path, int flags = O_RDONLY,
            std::uint32_t permissions = 0666);

  /// An actor that is given the result reaches everything below `path`.
  Directory open_directory(const std::filesystem::path& path, Access access = Access::read_write);

  /// Opens ferry://NODE/SHARE, file:///DIR or a name from [volumes] in `ferry.toml`, any of them
  /// with /PATH after it. Nothing is percent-decoded. It waits up to 10 s for a link that is down.
  Directory open_volume(const std::string& volume);

  /// A token with which one other node can join this one, once, within `lifetime`.
  std::string invite(std::chrono::seconds lifetime = std::chrono::minutes(10));

  /// Pairs with the node that made `token`, and calls it `name` from now on. `address` is its
  /// HOST:PORT, if the addresses in the token do not reach it.
  void join(const std::string& token, const std::string& name, const std::string& address = {});

  /// Ends a pairing at once. Actors that either node has on the other are lost.
  void forget(const std::string& name);

  [[nodiscard]] std::vector<Peer> peers() const;

  /// The HOST:PORT that it listens on, or nothing.
  [[nodiscard]] std::string address() const;

  [[nodiscard]] const std::filesystem::path& data_directory() const;

 private:
  struct Parts;
  detail::Runtime& runtime();

  std::unique_ptr<Parts> parts_;
};

}  // namespace ferry
