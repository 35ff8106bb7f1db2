// ferry-test-version-N DATA: prints the actor that an earlier run left, or else a new one.
// Version 2 can read the state of version 1. Version 3 can read none but its own.
#include <ferry/ferry.hpp>
#include <iostream>
#include <map>

struct Thermometer {
#if VERSION == 1
  int celsius = 20;
  [[nodiscard]] std::string read() const { return std::to_string(celsius) + " C"; }
  MSGPACK_DEFINE_MAP(celsius);
#else
  int kelvin = 0;
  [[nodiscard]] std::string read() const { return std::to_string(kelvin) + " K"; }
  MSGPACK_DEFINE_MAP(kelvin);
#endif
#if VERSION == 2
  void upgrade(std::uint32_t version, const msgpack::object& state) {
    if (version == 1) kelvin = state.as<std::map<std::string, int>>().at("celsius") + 273;
  }
#endif
};
FERRY_ACTOR(Thermometer, "test.thermometer", VERSION, read);

int main(int /*count*/, char** arguments) try {
  ferry::Node node({.data = arguments[1]});
  auto thermometer = node.find<Thermometer>("kitchen");
  if (!thermometer) thermometer = node.spawn_with<Thermometer>({"kitchen"});
  std::cout << thermometer.call<&Thermometer::read>().get();
} catch (const std::exception& error) {
  std::cout << error.what();
  return 1;
}
