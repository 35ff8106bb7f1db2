#pragma once

#include <cstdint>
#include <memory>
#include <optional>

struct sd_bus;
struct sd_bus_message;

namespace ferry::detail {

/// A brief connection to D-Bus, for asking the services that already run: it starts none. Each
/// answer is empty if there is no bus, no such service or no libsystemd, or if the answer is late.
class Bus {
 public:
  enum class Kind : std::uint8_t { system, session };
  struct Object {
    const char* service;
    const char* path;
    const char* interface;
  };

  explicit Bus(Kind kind);

  // These read a property of the D-Bus type b, u or d.
  std::optional<bool> truth(const Object& object, const char* property);
  std::optional<std::uint32_t> number(const Object& object, const char* property);
  std::optional<double> real(const Object& object, const char* property);
  /// Calls a method that takes nothing and returns the type t or u.
  std::optional<std::uint64_t> call(const Object& object, const char* method);

 private:
  struct Release {
    void operator()(sd_bus* bus) const;
    void operator()(sd_bus_message* message) const;
  };
  using Message = std::unique_ptr<sd_bus_message, Release>;

  Message new_call(const Object& object, const char* method);
  Message send(const Message& call);
  template <class Value>
  std::optional<Value> read(const Object& object, const char* property, const char* type);

  std::unique_ptr<sd_bus, Release> bus_;
};

}  // namespace ferry::detail
