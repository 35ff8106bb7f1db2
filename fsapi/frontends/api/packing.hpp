// How a File or Directory sits inside an app's MessagePack: as one binary value.
#pragma once

#include <msgpack/object_fwd_decl.hpp>

#include "actors/runtime/runtime.hpp"

namespace ferry::detail {

template <class Image>
std::string pack_image(const Runtime& owner, const Image& image) {
  auto& packing = Packing::current();
  if (&owner != &packing.runtime()) {
    throw Error(Errc::invalid_argument, "a File or Directory belongs to the Node that opened it");
  }
  auto payload = encode(image);
  packing.remote_refs.insert(packing.remote_refs.end(), payload.remote_refs.begin(),
                             payload.remote_refs.end());
  return std::move(payload.bytes);
}

std::string_view bytes_of(const msgpack::object& object);

/// Nothing, for one that was not open.
template <class Image>
std::optional<Image> unpack_image(const msgpack::object& object) {
  const auto bytes = bytes_of(object);
  if (bytes.empty()) return std::nullopt;
  auto& ref_table = Packing::current().runtime().ref_table();
  return value_or_throw(
      decode<Image>(bytes, [&](const Address& grant) { return ref_table.find(grant); }));
}

}  // namespace ferry::detail
