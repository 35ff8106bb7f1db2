#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "ferry/detail/ids.hpp"

namespace ferry::detail {

class Runtime;

/// Keeps something alive on its home node for as long as any node has a remote reference on it.
struct RefTarget {
  Address address;
  std::shared_ptr<void> object;  ///< Set only on the home node.
};
using RemoteRef = std::shared_ptr<const RefTarget>;

/// A MessagePack value, and remote references on the grants that it names.
struct Payload {
  std::string bytes;
  std::vector<RemoteRef> remote_refs;
};

class Behavior;
struct ActorType;

/// The step with which a call goes on: a handler, and its arguments.
class NextStep {
 public:
  virtual ~NextStep() = default;
  [[nodiscard]] virtual const ActorType& actor_type() const = 0;
  [[nodiscard]] virtual std::string_view handler() const = 0;
  [[nodiscard]] virtual Payload pack_arguments() const = 0;
  /// Uses up the arguments. `actor` must be of the actor_type().
  virtual Payload run(Behavior& actor) = 0;
};

/// An actor's code and state, as the runtime sees them. One thread uses it at a time.
class Behavior {
 public:
  virtual ~Behavior() = default;
  virtual Payload handle(std::string_view handler, const Payload& arguments) = 0;
  virtual Payload save() = 0;
  /// The state as it is, without preparing to save it.
  virtual Payload peek() { return {}; }
  /// Rebuilds a NextStep. Null if there is no such handler.
  virtual std::unique_ptr<NextStep> unpack_step(std::string_view /*handler*/,
                                                std::string_view /*arguments*/) {
    return nullptr;
  }
};

struct ActorType {
  std::string name;
  std::uint32_t version = 0;
  /// Rebuilds what Behavior::save() wrote. Null for a type that does not move.
  std::unique_ptr<Behavior> (*restore)(const Payload& state) = nullptr;
  const char* cpp_name = "";
  /// Rebuilds what an older version wrote. Null for a type that cannot.
  std::unique_ptr<Behavior> (*upgrade)(std::uint32_t version, const Payload& state) = nullptr;
  /// Makes an actor with its default constructor.
  std::unique_ptr<Behavior> (*make)() = nullptr;
  /// The lines of its fingerprint that are about handlers.
  std::string (*describe_handlers)() = nullptr;
};

/// Ferry's own actors have their own threads and no checkpoints, and only their home sends them
/// out.
inline bool is_system_type(std::string_view name) { return name.starts_with("ferry."); }

/// Lets every node in this process receive actors of `type`, which must never be destroyed.
bool register_type(const ActorType& type);

/// Tells the files that are moved on this thread which actor is being made of them.
class Spawning {
 public:
  explicit Spawning(const Runtime& runtime);
  Spawning(const Spawning&) = delete;
  Spawning& operator=(const Spawning&) = delete;
  ~Spawning();

  /// Null outside a spawn.
  static const Spawning* current();

  [[nodiscard]] const Address& actor() const { return actor_; }

 private:
  Address actor_;
  const Spawning* outer_;
};

/// Tells references and files which node packs or unpacks them on this thread.
class Packing {
 public:
  /// A copy in a message, or an actor's state, which stays or goes on elsewhere.
  enum class Purpose : std::uint8_t { message, checkpoint, move };

  explicit Packing(Runtime& runtime, Purpose purpose = Purpose::message);
  Packing(const Packing&) = delete;
  Packing& operator=(const Packing&) = delete;
  ~Packing();

  /// Throws outside the packing of a message or of an actor's state.
  static Packing& current();

  [[nodiscard]] Runtime& runtime() const { return runtime_; }
  [[nodiscard]] Purpose purpose() const { return purpose_; }

  std::vector<RemoteRef> remote_refs;

 private:
  Runtime& runtime_;
  Purpose purpose_;
  Packing* outer_;
};

}  // namespace ferry::detail
