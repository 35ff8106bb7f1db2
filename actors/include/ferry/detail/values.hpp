// Packs and unpacks an app's values. None of it is for apps.
#pragma once

#include <algorithm>
#include <tuple>
#include <variant>

#include "ferry/detail/behavior.hpp"
#include "ferry/detail/views.hpp"
#include "ferry/error.hpp"

namespace ferry::detail {

/// Throws unless `bytes` is exactly one MessagePack value within the limits on depth and count.
/// It allocates nothing from the lengths that the bytes claim.
void check_message_pack(std::string_view bytes);

struct ByteSink {
  std::string& bytes;
  void write(const char* data, std::size_t size) { bytes.append(data, size); }
};

/// Packs the values one after another. It needs a Packing on this thread, and takes the remote
/// references that that has gathered.
template <class... Values>
Payload pack_value(const Values&... values) {
  Payload payload;
  [[maybe_unused]] ByteSink sink{payload.bytes};
  (msgpack::pack(sink, values), ...);
  payload.remote_refs.swap(Packing::current().remote_refs);
  return payload;
}

/// For a type that Ferry's library turns into bytes.
template <class Packer>
void pack_bytes(Packer& packer, std::string_view bytes) {
  packer.pack(msgpack::type::raw_ref(bytes.data(), static_cast<std::uint32_t>(bytes.size())));
}

/// MessagePack bytes, parsed. Views that are made from it point into `bytes` or into this object.
class Parsed {
 public:
  // The default zone starts with 8 KiB, which costs more than all the rest of a small call.
  explicit Parsed(std::string_view bytes)
      : zone_(std::clamp<std::size_t>(bytes.size(), 256, 8192)) {
    check_message_pack(bytes);
    const auto in_place = [](msgpack::type::object_type, std::size_t, void*) { return true; };
    object_ = msgpack::unpack(zone_, bytes.data(), bytes.size(), +in_place);
  }

  [[nodiscard]] const msgpack::object& object() const { return object_; }

 private:
  msgpack::zone zone_;
  msgpack::object object_;
};

template <class T>
void unpack_value(const Parsed& parsed, T& value, std::string_view what) {
  const auto& object = parsed.object();
  try {
    if constexpr (requires { std::tuple_size<T>::value; }) {
      // msgpack-cxx would fill a short tuple with defaults.
      if (object.type != msgpack::type::ARRAY || object.via.array.size != std::tuple_size_v<T>) {
        throw msgpack::type_error();
      }
    }
    object.convert(value);
  } catch (const msgpack::type_error&) {
    throw Error(Errc::corrupt, "cannot read " + std::string(what) +
                                   ": the types differ between the nodes (run one build on both)");
  }
}

/// Unpacks a handler's result, or a value of a stream, so that it outlives `payload`.
template <class T>
T unpack_result([[maybe_unused]] Runtime* runtime, [[maybe_unused]] const Payload& payload) {
  if constexpr (std::is_void_v<T> || std::is_same_v<T, std::monostate>) {
    return T();
  } else if constexpr (!std::is_default_constructible_v<T>) {
    static_cast<void>(CannotBePacked<T>());
    throw msgpack::type_error();
  } else {
    const Packing packing(*runtime);
    T value{};
    unpack_value(Parsed(payload.bytes), value, "the result");
    if constexpr (!has_no_view<T>) {
      if (points_into(value, payload.bytes)) {
        throw Error(Errc::invalid_argument,
                    "cannot read the result: it is a struct with a view in it, which would "
                    "outlive its bytes (make that member a std::string or a std::vector)");
      }
    }
    return value;
  }
}

}  // namespace ferry::detail
