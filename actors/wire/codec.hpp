// Ferry's own structs as MessagePack, without msgpack-cxx's headers in every file.
//
// A struct is the array of its FERRY_FIELDS. A reader refuses too few and skips extra ones, so a
// field can be added at the end, as a Later. A variant is [index, value], so add alternatives at
// the end too. A class may instead stand for what its on_wire() returns, if it can be constructed
// from that.
#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <limits>
#include <list>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <tuple>
#include <utility>
#include <variant>
#include <vector>

#include "actors/wire/message_pack.hpp"
#include "ferry/detail/behavior.hpp"
#include "persistence/base/result.hpp"

// Templates, so that only the files that encode a struct pay to compile that.
#define FERRY_FIELDS(...)                     \
  template <class Coder>                      \
  void put_fields(Coder& field_coder) const { \
    field_coder.tuple(__VA_ARGS__);           \
  }                                           \
  template <class Coder>                      \
  void get_fields(Coder& field_coder) {       \
    field_coder.tuple(__VA_ARGS__);           \
  }

namespace ferry::detail {

template <class... Cases>
struct Overloaded : Cases... {
  using Cases::operator()...;
};

/// A field at the end of a struct that earlier releases wrote without it.
template <class T>
struct Later : std::optional<T> {
  friend bool operator==(const Later& one, const Later& other) {
    return static_cast<const std::optional<T>&>(one) == static_cast<const std::optional<T>&>(other);
  }
};

template <class T>
inline constexpr bool is_later = false;
template <class T>
inline constexpr bool is_later<Later<T>> = true;

/// Turns an address from the wire into a remote reference.
using RemoteRefSource = std::function<RemoteRef(const Address&)>;

class Encoder {
 public:
  Payload take() { return {writer_.take(), std::move(remote_refs_)}; }

  template <class... Values>
  void tuple(const Values&... values) {
    writer_.array(sizeof...(values));
    (put(values), ...);
  }

  template <class T>
  void put(const T& value) {
    if constexpr (std::is_enum_v<T> || std::is_unsigned_v<T>) {
      writer_.natural(static_cast<std::uint64_t>(value));
    } else if constexpr (std::is_integral_v<T>) {
      writer_.integer(value);
    } else if constexpr (requires { value.on_wire(); }) {
      put(value.on_wire());
    } else {
      value.put_fields(*this);
    }
  }
  template <class Rep, class Period>
  void put(const std::chrono::duration<Rep, Period>& value) {
    put(value.count());
  }
  template <class Tag>
  void put(const Id<Tag>& id) {
    tuple(id.high, id.low);
  }
  template <class T>
  void put(const std::optional<T>& value) {
    value ? put(*value) : writer_.nil();
  }
  template <class T>
  void put(const Later<T>& value) {
    put(static_cast<const std::optional<T>&>(value));
  }
  template <class T>
  void put(const std::shared_ptr<const T>& value) {
    put(*value);
  }
  template <class T>
  void put(const std::vector<T>& values) {
    writer_.array(values.size());
    for (const auto& each : values) put(each);
  }
  template <class T>
  void put(const std::list<T>& values) {
    writer_.array(values.size());
    for (const auto& each : values) put(each);
  }
  template <class Key, class Value>
  void put(const std::map<Key, Value>& entries) {
    writer_.array(entries.size());
    for (const auto& [key, value] : entries) tuple(key, value);
  }
  template <class... Alternatives>
  void put(const std::variant<Alternatives...>& value) {
    std::visit([&](const auto& held) { tuple(value.index(), held); }, value);
  }
  void put(const std::string& bytes) { writer_.binary(bytes); }
  void put(const Address& address) { tuple(address.home, address.secret); }
  void put(const Payload& payload) { tuple(payload.bytes, payload.remote_refs); }
  void put(const Error& error) { tuple(error.code(), std::string(error.what()), error.os_error()); }
  void put(const RemoteRef& remote_ref) {
    remote_refs_.push_back(remote_ref);
    put(remote_ref->address);
  }

 private:
  Writer writer_;
  std::vector<RemoteRef> remote_refs_;
};

/// Throws Errc::corrupt at anything that is not what it expects.
class Decoder {
 public:
  Decoder(std::string_view bytes, RemoteRefSource remote_refs)
      : reader_(bytes), remote_refs_(std::move(remote_refs)) {}

  template <class... Values>
  void tuple(Values&... values) {
    auto left = reader_.array();
    if (left < (0U + ... + (is_later<Values> ? 0U : 1U))) malformed("a field is missing");
    ((left > 0 ? (--left, get(values)) : void()), ...);
    reader_.skip(left);
  }

  template <class T>
  void get(T& value) {
    if constexpr (std::is_enum_v<T>) {
      std::underlying_type_t<T> number{};
      get(number);
      value = static_cast<T>(number);
    } else if constexpr (std::is_unsigned_v<T>) {
      value = static_cast<T>(reader_.natural(std::numeric_limits<T>::max()));
    } else if constexpr (std::is_integral_v<T>) {
      value = static_cast<T>(
          reader_.integer(std::numeric_limits<T>::min(), std::numeric_limits<T>::max()));
    } else if constexpr (requires { value.on_wire(); }) {
      decltype(value.on_wire()) on_wire{};
      get(on_wire);
      value = T(on_wire);
    } else {
      value.get_fields(*this);
    }
  }
  template <class Rep, class Period>
  void get(std::chrono::duration<Rep, Period>& value) {
    Rep count{};
    get(count);
    value = std::chrono::duration<Rep, Period>(count);
  }
  template <class Tag>
  void get(Id<Tag>& id) {
    tuple(id.high, id.low);
  }
  template <class T>
  void get(std::optional<T>& value) {
    if (!reader_.nil()) get(value.emplace());
  }
  template <class T>
  void get(Later<T>& value) {
    get(static_cast<std::optional<T>&>(value));
  }
  template <class T>
  void get(std::shared_ptr<const T>& value) {
    auto made = std::make_shared<T>();
    get(*made);
    value = std::move(made);
  }
  template <class T>
  void get(std::vector<T>& values) {
    for (auto left = reader_.array(); left > 0; --left) get(values.emplace_back());
  }
  template <class T>
  void get(std::list<T>& values) {
    for (auto left = reader_.array(); left > 0; --left) get(values.emplace_back());
  }
  template <class Key, class Value>
  void get(std::map<Key, Value>& entries) {
    for (auto left = reader_.array(); left > 0; --left) {
      std::pair<Key, Value> entry;
      tuple(entry.first, entry.second);
      entries.insert(std::move(entry));
    }
  }
  template <class... Alternatives>
  void get(std::variant<Alternatives...>& value) {
    if (reader_.array() != 2) malformed("a kind and a value were expected");
    const auto index = reader_.natural(sizeof...(Alternatives) - 1);
    std::uint64_t each = 0;
    ((each++ == index ? get(value.template emplace<Alternatives>()) : void()), ...);
  }
  void get(std::string& bytes) { bytes = reader_.binary(); }
  void get(Address& address) { tuple(address.home, address.secret); }
  void get(Payload& payload) { tuple(payload.bytes, payload.remote_refs); }
  void get(std::optional<Error>& error);
  void get(RemoteRef& remote_ref);

 private:
  Reader reader_;
  RemoteRefSource remote_refs_;
};

template <class T>
Payload encode(const T& value) {
  Encoder encoder;
  encoder.put(value);
  return encoder.take();
}

/// Without a source, remote references come back with their addresses but hold nothing.
template <class T>
Result<T> decode(std::string_view bytes, RemoteRefSource remote_refs = {}) {
  try {
    T value{};
    Decoder(bytes, std::move(remote_refs)).get(value);
    return value;
  } catch (const Error& error) {
    return tl::unexpected(error);
  }
}

}  // namespace ferry::detail
