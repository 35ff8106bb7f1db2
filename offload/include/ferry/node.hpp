#pragma once

#include <chrono>
#include <cstdint>
#include <filesystem>
#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "ferry/actor.hpp"
#include "ferry/directory.hpp"
#include "ferry/file.hpp"
#include "ferry/function.hpp"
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
  /// Resumes the actors that an earlier run of this app left in the data directory. Their handlers
  /// may run before this returns. Other apps and commands may use that directory at the same time,
  /// but only one of them can listen, and a process can have only one Node for an app in it.
  explicit Node(NodeOptions options = {});
  Node(const Node&) = delete;
  Node& operator=(const Node&) = delete;

  /// After the messages sent so far, saves the actors spawned here that have names and stops the
  /// others, wherever they are. It collects their writes, and sends the actors of other nodes home.
  /// It gives all that 10 s, then fails what is left and waits for running handlers.
  ///
  /// It does not wait for long work of an actor with no name. One that finishes no message in 1.5
  /// s, or is too slow to finish them all in the 10 s, is cancelled with a warning, and its running
  /// handler is left to return by itself. Call stop() on an actor whose work must be finished.
  ~Node();

  /// Starts `Actor{arguments...}` here. This node is its home.
  template <class Actor, class... Arguments>
  Ref<Actor> spawn(Arguments&&... arguments) {
    return spawn_with<Actor>({}, std::forward<Arguments>(arguments)...);
  }

  /// With a name, it returns once the actor's first checkpoint is on disk.
  template <class Actor, class... Arguments>
  Ref<Actor> spawn_with(const SpawnOptions& options, Arguments&&... arguments) {
    return Ref<Actor>(
        detail::spawn<Actor>(runtime(), options, std::forward<Arguments>(arguments)...));
  }

  /// Runs `Function(arguments...)` on `node`: "home", a peer, a pool or "auto". It returns at once.
  /// If that node cannot take the function, the future fails. If it is lost later, the function
  /// runs again at home.
  template <auto Function, class... Arguments>
  auto run(std::string_view node, Arguments&&... arguments) {
    return run_with<Function>({std::string(node)}, std::forward<Arguments>(arguments)...);
  }
  template <auto Function, class... Arguments>
  auto run_with(const RunOptions& options, Arguments&&... arguments) {
    return detail::run<Function>(runtime(), options, std::forward<Arguments>(arguments)...);
  }

  /// Runs a function whose first parameter is a Yield, and returns the Stream of what it yields.
  template <auto Function, class... Arguments>
  [[nodiscard]] auto stream(std::string_view node, Arguments&&... arguments) {
    return stream_with<Function>({std::string(node)}, std::forward<Arguments>(arguments)...);
  }
  template <auto Function, class... Arguments>
  [[nodiscard]] auto stream_with(const RunOptions& options, Arguments&&... arguments) {
    return detail::stream_of<Function>(runtime(), [&](auto yield) {
      return run_with<Function>(options, std::move(yield), std::forward<Arguments>(arguments)...);
    });
  }

  /// Runs `Function(item, others...)` for each of `items`, on all cores of `node`, and returns the
  /// Stream of the results, in the order of the items. A pool or "auto" stands for several nodes.
  /// Reading an item that has failed throws, and the next read goes on after it.
  ///
  /// Ferry's threads take the items as they are needed, one at a time. A range that is not a
  /// temporary must last, unchanged, until the stream has ended or is destroyed.
  template <auto Function, class Range, class... Others>
  [[nodiscard]] auto map(std::string_view node, Range&& items, Others&&... others) {
    return map_with<Function>({std::string(node)}, std::forward<Range>(items),
                              std::forward<Others>(others)...);
  }
  template <auto Function, class Range, class... Others>
  [[nodiscard]] auto map_with(const RunOptions& options, Range&& items, Others&&... others) {
    return detail::map<Function>(runtime(), options, std::forward<Range>(items),
                                 std::forward<Others>(others)...);
  }

  /// The actor that was spawned here with `name`, in this run or an earlier one, or an empty Ref.
  /// If it could not be resumed, its calls say why, and stop() discards it.
  template <class Actor>
  Ref<Actor> find(const std::string& name) {
    return Ref<Actor>(
        detail::UntypedRef::find(runtime(), name, detail::TypedBehavior<Actor>::type()));
  }

  /// The service that the peer or pool `node` has published as `name`. It starts if it is not
  /// running. Throws if there is no such service, it is no `Actor`, or this device may not use it.
  template <class Actor>
  Ref<Actor> find(const std::string& node, const std::string& name) {
    return Ref<Actor>(find_service(node, name, detail::TypedBehavior<Actor>::type()));
  }

  /// Lets peers find an `Actor` here as `name`. The first to do so starts it from what `make`
  /// returns. From then on it is an actor with a name, which outlives the process.
  template <class Actor>
  void publish(const std::string& name, std::function<Actor()> make = [] { return Actor{}; }) {
    publish(name, detail::TypedBehavior<Actor>::type(),
            [make = std::move(make)] { return detail::make_behavior<Actor>(make()); });
  }

  /// Like move_to("auto") for an actor that was spawned here, but it can be told about the work
  /// ahead, and says what it chose and why. It first waits for the messages sent so far.
  template <class Actor>
  Decision place(const Ref<Actor>& actor, const Job& job = {}) {
    return place(actor.untyped(), job);
  }

  /// Opens a file on this node's disk, with flags as for Directory::open(). An actor that is given
  /// it reaches this file alone.
  File open(const std::filesystem::path& path, int flags = O_RDONLY,
            std::uint32_t permissions = 0666);

  /// An actor that is given the result reaches everything below `path`.
  Directory open_directory(const std::filesystem::path& path, Access access = Access::read_write);

  /// Opens ferry://NODE/SHARE, file:///DIR, memory:///DIR, locker://, a store's URL or a name from
  /// [volumes] in `ferry.toml`, any of them with /PATH after it. Nothing is percent-decoded. It
  /// waits up to 10 s for a link that is down.
  Directory open_volume(const std::string& volume);

  /// Call it for each touch or key, and memory volumes go to the disk in the pauses.
  void user_acted();
  /// For when the system warns of low memory: returns once all memory volumes are on the disk.
  void release_memory();
  /// Says what the system may not. The locker then waits less or longer to back files up, and work
  /// in steps that "auto" has placed is placed again.
  void set_power(const Power& power);

  /// A token with which one other node can join this one, once, within `lifetime`.
  std::string invite(std::chrono::seconds lifetime = std::chrono::minutes(10));

  /// Pairs with the node that made `token`, and calls it `name` from now on. `address` is its
  /// HOST:PORT, if the addresses in the token do not reach it.
  void join(const std::string& token, const std::string& name, const std::string& address = {});

  /// Ends a pairing at once. Actors that either node has on the other go on at their homes.
  void forget(const std::string& name);

  /// A pool is listed under its own name, and so is each member that this node knows.
  [[nodiscard]] std::vector<Peer> peers() const;

  /// The HOST:PORT that it listens on, or nothing.
  [[nodiscard]] std::string address() const;
  /// The same for its status page.
  [[nodiscard]] std::string http_address() const;

  [[nodiscard]] const std::filesystem::path& data_directory() const;

 private:
  friend class TestCluster;
  struct Parts;
  /// Timers and deadlines count from `virtual_time`, and only as a TestCluster advances it.
  Node(const NodeOptions& options, std::chrono::nanoseconds virtual_time);

  detail::Runtime& runtime();
  Decision place(const detail::UntypedRef& actor, const Job& job);
  detail::UntypedRef find_service(const std::string& node, const std::string& name,
                                  const detail::ActorType& type);
  void publish(const std::string& name, const detail::ActorType& type,
               std::function<std::unique_ptr<detail::Behavior>()> make);

  std::unique_ptr<Parts> parts_;
};

}  // namespace ferry
