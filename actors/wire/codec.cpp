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

void Decoder::get(RemoteRef& remote_ref) {
  Address address;
  get(address);
  remote_ref = remote_refs_ ? remote_refs_(address)
                            : std::make_shared<const RefTarget>(RefTarget{address, nullptr});
}

}  // namespace ferry::detail
