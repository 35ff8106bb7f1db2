#include "fsapi/device/bus.hpp"

#include <systemd/sd-bus.h>
#include <unistd.h>

#include <string>

#include "actors/base/clock.hpp"
#include "persistence/base/loaded_library.hpp"
#include "persistence/base/result.hpp"

namespace ferry::detail {
namespace {

/// For the bus to take the connection, and then for each answer.
constexpr std::chrono::microseconds patience = std::chrono::milliseconds(250);

struct Libsystemd {
  LoadedLibrary library{"libsystemd.so.0", "install libsystemd0"};
  FERRY_IMPORT(sd_bus_, call);
  FERRY_IMPORT(sd_bus_, close_unref);
  FERRY_IMPORT(sd_bus_, is_ready);
  FERRY_IMPORT(sd_bus_, message_append);
  FERRY_IMPORT(sd_bus_, message_new_method_call);
  FERRY_IMPORT(sd_bus_, message_read);
  FERRY_IMPORT(sd_bus_, message_set_auto_start);
  FERRY_IMPORT(sd_bus_, message_unref);
  FERRY_IMPORT(sd_bus_, open_system);
  FERRY_IMPORT(sd_bus_, open_user);
  FERRY_IMPORT(sd_bus_, process);
  FERRY_IMPORT(sd_bus_, wait);
};

const Result<Libsystemd>& libsystemd() {
  static const auto loaded = as_result([] { return Libsystemd(); });
  return loaded;
}

/// Looks where libsystemd would, so that a machine with no bus does not load that library.
bool may_exist(Bus::Kind kind) {
  if (kind == Bus::Kind::system) {
    return std::getenv("DBUS_SYSTEM_BUS_ADDRESS") != nullptr ||
           ::access("/run/dbus/system_bus_socket", F_OK) == 0;
  }
  const char* directory = std::getenv("XDG_RUNTIME_DIR");
  return std::getenv("DBUS_SESSION_BUS_ADDRESS") != nullptr ||
         (directory != nullptr && ::access((std::string(directory) + "/bus").c_str(), F_OK) == 0);
}

/// A first call would do this too, but would wait 90 s for a bus that does not answer.
bool await_greeting(sd_bus* bus) {
  for (const auto deadline = Clock::now() + patience; libsystemd()->is_ready(bus) <= 0;) {
    const int progress = libsystemd()->process(bus, nullptr);
    const auto left = std::chrono::ceil<std::chrono::microseconds>(deadline - Clock::now()).count();
    if (progress < 0 || left <= 0) return false;
    if (progress == 0) libsystemd()->wait(bus, left);
  }
  return true;
}

}  // namespace

void Bus::Release::operator()(sd_bus* bus) const { libsystemd()->close_unref(bus); }
void Bus::Release::operator()(sd_bus_message* message) const {
  libsystemd()->message_unref(message);
}

Bus::Bus(Kind kind) {
  if (!may_exist(kind) || !libsystemd()) return;
  sd_bus* opened = nullptr;
  (kind == Kind::system ? libsystemd()->open_system : libsystemd()->open_user)(&opened);
  bus_.reset(opened);
  if (bus_ && !await_greeting(opened)) bus_.reset();
}

Bus::Message Bus::new_call(const Object& object, const char* method) {
  sd_bus_message* call = nullptr;
  if (bus_ && libsystemd()->message_new_method_call(bus_.get(), &call, object.service, object.path,
                                                    object.interface, method) >= 0) {
    libsystemd()->message_set_auto_start(call, 0);
  }
  return Message(call);
}

Bus::Message Bus::send(const Message& call) {
  sd_bus_message* reply = nullptr;
  if (call) libsystemd()->call(bus_.get(), call.get(), patience.count(), nullptr, &reply);
  return Message(reply);
}

template <class Value>
std::optional<Value> Bus::read(const Object& object, const char* property, const char* type) {
  const auto call =
      new_call({object.service, object.path, "org.freedesktop.DBus.Properties"}, "Get");
  if (call) libsystemd()->message_append(call.get(), "ss", object.interface, property);
  const auto reply = send(call);
  Value value{};
  if (!reply || libsystemd()->message_read(reply.get(), "v", type, &value) <= 0) return {};
  return value;
}

std::optional<bool> Bus::truth(const Object& object, const char* property) {
  const auto value = read<int>(object, property, "b");
  return value ? std::optional(*value != 0) : std::nullopt;
}

std::optional<std::uint32_t> Bus::number(const Object& object, const char* property) {
  return read<std::uint32_t>(object, property, "u");
}

std::optional<double> Bus::real(const Object& object, const char* property) {
  return read<double>(object, property, "d");
}

std::optional<std::uint64_t> Bus::call(const Object& object, const char* method) {
  const auto reply = send(new_call(object, method));
  if (!reply) return {};
  if (std::uint64_t wide = 0; libsystemd()->message_read(reply.get(), "t", &wide) > 0) return wide;
  if (std::uint32_t narrow = 0; libsystemd()->message_read(reply.get(), "u", &narrow) > 0)
    return narrow;
  return {};
}

}  // namespace ferry::detail
