#include "actors/wire/codec.hpp"

namespace ferry::detail {

void Decoder::get(std::optional<Error>& error) {
  if (reader_.nil()) return;
  Errc code{};
  std::string message;
  int os_error = 0;
  tuple(code, message, os_error);
  error.emplace(code, message, os_error);
}

void Decoder::get(Pin& pin) {
  Address address;
  get(address);
  pin = pins_ ? pins_(address) : std::make_shared<const Anchor>(Anchor{address, nullptr});
}

}  // namespace ferry::detail
