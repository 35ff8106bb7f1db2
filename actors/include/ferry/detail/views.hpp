// How types that point at memory they do not own (std::string_view, std::span and const char*)
// travel in messages. None of it is for apps.
#pragma once

#include <array>
#include <cstddef>
#include <functional>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <type_traits>
#include <utility>
#include <vector>

#include "ferry/detail/msgpack.hpp"

namespace ferry::detail {

/// `Type` is T with each view replaced by the container that owns such elements, also inside
/// standard containers. A caller gets a handler's result as that type.
template <class T>
struct Owning {
  using Type = T;
};
template <class T>
using Owned = typename Owning<T>::Type;

template <class T>
struct Owning<const T> {
  using Type = const Owned<T>;
};
template <>
struct Owning<std::string_view> {
  using Type = std::string;
};
template <>
struct Owning<const char*> {
  using Type = std::string;
};
template <class T, std::size_t Extent>
struct Owning<std::span<T, Extent>> {
  using Type = std::vector<Owned<std::remove_cv_t<T>>>;
};
template <class T, std::size_t Size>
struct Owning<std::array<T, Size>> {
  using Type = std::array<Owned<T>, Size>;
};
template <template <class...> class Container, class... Elements>
  requires(!UnpacksItself<Container<Elements...>>)
struct Owning<Container<Elements...>> {
  using Type = Container<Owned<Elements>...>;
};

/// msgpack-cxx reads these spans in place, and no others.
template <class T>
concept ByteSpan =
    std::is_same_v<T, std::span<const char>> || std::is_same_v<T, std::span<const unsigned char>> ||
    std::is_same_v<T, std::span<const std::byte>>;

/// How a parameter or a result of type T is packed, and the `Type` that holds a parameter while its
/// handler runs.
template <class T>
struct Carrier {
  using Type = T;
  static const T& packable(const T& value) { return value; }  // NOLINT(*-const-ref-from-parameter)
  static T&& argument(T& held) { return std::move(held); }
};
template <>
struct Carrier<const char*> {
  using Type = std::optional<std::string>;
  static Type packable(const char* text) { return text != nullptr ? Type(text) : std::nullopt; }
  static const char* argument(const Type& held) { return held ? held->c_str() : nullptr; }
};
template <class T, std::size_t Extent>
  requires(!ByteSpan<std::span<T, Extent>>)
struct Carrier<std::span<T, Extent>> {
  using Type = std::vector<std::remove_cv_t<T>>;
  static Type packable(std::span<T, Extent> span) { return Type(span.begin(), span.end()); }
  static std::span<T, Extent> argument(Type& held) {
    if (Extent != std::dynamic_extent && held.size() != Extent) throw msgpack::type_error();
    return std::span<T, Extent>(held.data(), held.size());
  }
};

/// Whether a standard container holds a view that needs a Carrier, which only a whole parameter
/// can have.
template <class T>
inline constexpr bool nests_carrier = false;
template <class T>
inline constexpr bool needs_carrier =
    !std::is_same_v<typename Carrier<T>::Type, T> || nests_carrier<T>;
template <class T, std::size_t Size>
inline constexpr bool nests_carrier<std::array<T, Size>> = needs_carrier<T>;
template <template <class...> class Container, class... Elements>
  requires(!UnpacksItself<Container<Elements...>>)
inline constexpr bool nests_carrier<Container<Elements...>> =
    (needs_carrier<std::remove_cv_t<Elements>> || ...);

/// A stream for msgpack::pack that keeps nothing, and notes whether it was given part of `buffer`.
struct ViewDetector {
  std::string_view buffer;
  bool has_found = false;

  void write(const char* data, std::size_t size) {
    has_found |= size > 0 && std::greater_equal()(data, buffer.data()) &&
                 std::less()(data, buffer.data() + buffer.size());
  }
};

/// Whether `value` has a view into `buffer`. The members of an app's struct cannot be listed at
/// compile time, so this packs the value to see where its bytes are. It needs a Packing.
template <class T>
bool points_into(const T& value, std::string_view buffer) {
  ViewDetector detector{buffer};
  msgpack::pack(detector, value);
  return detector.has_found;
}

/// Whether T surely has no view, so that points_into() need not look.
template <class T>
inline constexpr bool has_no_view = std::is_arithmetic_v<T> || std::is_same_v<T, std::string>;
template <class T>
inline constexpr bool has_no_view<std::vector<T>> = has_no_view<T>;

}  // namespace ferry::detail
