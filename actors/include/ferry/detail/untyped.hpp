// What the templates of the public API call. None of it is for apps.
#pragma once

#include <chrono>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "ferry/detail/behavior.hpp"
#include "ferry/spawn_options.hpp"

namespace ferry::detail {

class Promise;

class UntypedFuture {
 public:
  UntypedFuture() = default;
  UntypedFuture(std::shared_ptr<Runtime> runtime, std::shared_ptr<Promise> promise)
      : runtime_(std::move(runtime)), promise_(std::move(promise)) {}

  [[nodiscard]] bool wait_for(std::chrono::nanoseconds timeout) const;
  [[nodiscard]] const Payload& get() const;
  void cancel() const;
  [[nodiscard]] Runtime& runtime() const { return *runtime_; }

 private:
  std::shared_ptr<Runtime> runtime_;
  std::shared_ptr<Promise> promise_;
};

class UntypedRef {
 public:
  UntypedRef() = default;
  UntypedRef(std::shared_ptr<Runtime> runtime, Address address)
      : runtime_(std::move(runtime)), address_(address) {}

  static UntypedRef spawn(Runtime& runtime, const Address& address, const ActorType& type,
                          const SpawnOptions& options, std::unique_ptr<Behavior> actor);
  /// Empty if this node has no actor of that name. Throws if it is not a `type`.
  static UntypedRef find(Runtime& runtime, const std::string& name, const ActorType& type);
  /// The actor whose handler runs on this thread. Throws if there is none, or it is not a `type`.
  static UntypedRef current(const ActorType* type = nullptr);

  [[nodiscard]] UntypedFuture call(std::string_view handler, Payload arguments) const;
  void tell(std::string_view handler, Payload arguments) const;
  void move_to(std::string_view node) const;
  [[nodiscard]] std::string where() const;
  void stop() const;
  void kill() const;
  void checkpoint() const;
  /// With a `handler`, the actor that runs on this thread gets a message too.
  [[nodiscard]] UntypedFuture monitor(std::string_view handler = {}) const;
  [[nodiscard]] UntypedRef within(std::chrono::nanoseconds timeout) const;

  [[nodiscard]] std::string pack() const;
  static UntypedRef unpack(std::string_view bytes);

  /// Throws if the reference is empty.
  [[nodiscard]] Runtime& runtime() const;
  [[nodiscard]] const Address& address() const { return address_; }

 private:
  std::shared_ptr<Runtime> runtime_;
  Address address_;
  std::optional<std::chrono::nanoseconds> timeout_;
};

std::uint64_t start_timer(std::chrono::nanoseconds delay, std::string_view handler,
                          Payload arguments);

/// Throws unless `bytes` is exactly one MessagePack value within the limits on depth and count.
/// It allocates nothing from the lengths that the bytes claim.
void check_message_pack(std::string_view bytes);

}  // namespace ferry::detail
