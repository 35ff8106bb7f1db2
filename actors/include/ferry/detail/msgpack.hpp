// msgpack-cxx, in a way that needs no compiler flag, and with more types. None of it is for apps.
#pragma once

// By default msgpack-cxx asks for Boost.
#if !defined(MSGPACK_NO_BOOST) && !__has_include(<boost/version.hpp>)
#define MSGPACK_NO_BOOST
#endif

#include <chrono>
#include <filesystem>
#include <msgpack.hpp>  // IWYU pragma: export
#include <string>
#include <type_traits>

namespace ferry::detail {

/// A type with its own MessagePack form. Its template arguments say nothing of what it holds.
template <class T>
concept UnpacksItself =
    requires(T& value, const msgpack::object& object) { value.msgpack_unpack(object); };

template <class T>
inline constexpr bool is_duration = false;
template <class Rep, class Period>
inline constexpr bool is_duration<std::chrono::duration<Rep, Period>> = true;

template <class T>
inline constexpr bool always_false = false;

/// A class, so that the compiler complains once about each type, however often it is used.
template <class T>
struct CannotBePacked {
  static_assert(always_false<T>,
                "Ferry cannot pack this type: give it MSGPACK_DEFINE_MAP(its, members) and a "
                "default constructor, or pass something else");
};

}  // namespace ferry::detail

// These two take the place of msgpack-cxx's last resort. They are less specialised than any other
// adaptor, so one that an app has written, for an enum say, still wins.
namespace msgpack::v1::adaptor {

template <class T, class Enabler>
  requires(!ferry::detail::UnpacksItself<T>)
struct pack<T, Enabler> {
  template <class Stream>
  msgpack::packer<Stream>& operator()(msgpack::packer<Stream>& packer, const T& value) const {
    if constexpr (std::is_enum_v<T>) {
      packer.pack(+static_cast<std::underlying_type_t<T>>(value));
    } else if constexpr (std::is_same_v<T, std::filesystem::path>) {
      packer.pack(value.native());
    } else if constexpr (ferry::detail::is_duration<T>) {
      packer.pack(value.count());
    } else if constexpr (requires { value.msgpack_pack(packer); }) {
      value.msgpack_pack(packer);
    } else {
      static_cast<void>(ferry::detail::CannotBePacked<T>());
    }
    return packer;
  }
};

template <class T, class Enabler>
  requires(!ferry::detail::UnpacksItself<T>)
struct convert<T, Enabler> {
  const msgpack::object& operator()(const msgpack::object& object, T& value) const {
    if constexpr (std::is_enum_v<T>) {
      value = static_cast<T>(object.as<decltype(+std::underlying_type_t<T>())>());
    } else if constexpr (std::is_same_v<T, std::filesystem::path>) {
      value = object.as<std::string>();
    } else if constexpr (ferry::detail::is_duration<T>) {
      value = T(object.as<typename T::rep>());
    } else if constexpr (requires { value.msgpack_unpack(object.convert()); }) {
      value.msgpack_unpack(object.convert());
    } else {
      static_cast<void>(ferry::detail::CannotBePacked<T>());
    }
    return object;  // NOLINT(bugprone-return-const-ref-from-parameter): as all adaptors do
  }
};

}  // namespace msgpack::v1::adaptor

// A char and a wchar_t are signed on x86 and unsigned on ARM, and msgpack-cxx would refuse the
// other processor's numbers. A char is packed as signed everywhere, and both are read in either
// form.
namespace msgpack::v2::adaptor {

template <>
struct pack<char> {
  template <class Stream>
  msgpack::packer<Stream>& operator()(msgpack::packer<Stream>& packer, char value) const {
    return packer.pack_signed_char(static_cast<signed char>(value));
  }
};

template <class Character>
  requires(std::is_same_v<Character, char> || std::is_same_v<Character, wchar_t>)
struct convert<Character> {
  const msgpack::object& operator()(const msgpack::object& object, Character& value) const {
    value = object.type == msgpack::type::NEGATIVE_INTEGER
                ? static_cast<Character>(object.as<std::make_signed_t<Character>>())
                : static_cast<Character>(object.as<std::make_unsigned_t<Character>>());
    return object;  // NOLINT(bugprone-return-const-ref-from-parameter): as all adaptors do
  }
};

}  // namespace msgpack::v2::adaptor
