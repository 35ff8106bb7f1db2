// Describes an actor type's members and handlers by their MessagePack forms, so that two builds can
// tell whether they agree. The words are the same on every compiler and processor. None of it is
// for apps.
#pragma once

#include <algorithm>
#include <memory>
#include <tuple>
#include <typeindex>

#include "ferry/detail/views.hpp"

namespace ferry {
class Directory;
class File;
template <class Actor>
class Ref;
template <class T>
class Future;
template <class T>
class Postponed;
template <class T>
class Yield;
template <class T>
class Step;
}  // namespace ferry

namespace ferry::detail {

/// Keeps `fingerprint` for the actor type `name`. It has one line for each member and handler.
bool register_fingerprint(const std::string& name, const std::string& fingerprint);

/// A struct with MSGPACK_DEFINE_MAP or one of its siblings. Only those make this a template.
template <class T>
concept ListsMembers = requires(const T& value, std::type_identity<T>* anything,
                                msgpack::zone& zone) { value.msgpack_object(anything, zone); };

/// A JSON value, say, is a range of its own kind, and no list.
template <class T>
concept IsList = requires(const T& range) { range.begin(); } &&
                 !std::is_same_v<std::remove_cv_t<typename T::value_type>, T>;

template <class T>
inline constexpr bool is_ref = false;
template <class Actor>
inline constexpr bool is_ref<Ref<Actor>> = true;
template <class T>
inline constexpr bool is_optional = false;
template <class T>
inline constexpr bool is_optional<std::optional<T>> = true;

/// The words for one of Ferry's own types that stands for values of its `Value` type. Empty for
/// others.
template <class T>
inline constexpr std::string_view wrapper_words;
template <class T>
inline constexpr std::string_view wrapper_words<Future<T>> = "reply of ";
template <class T>
inline constexpr std::string_view wrapper_words<Postponed<T>> = "postponed ";
template <class T>
inline constexpr std::string_view wrapper_words<Yield<T>> = "yield of ";

class Shapes {
 public:
  /// "NAME: SHAPE" for each member. Members that have no names are numbered.
  template <ListsMembers T>
  std::vector<std::string> members_of(const T& value) {
    enclosing_.emplace_back(typeid(T));
    Discard discard;
    MemberLister lister(discard, *this);
    value.msgpack_pack(lister);
    enclosing_.pop_back();
    if (lister.is_map) std::sort(lister.members.begin(), lister.members.end());
    return std::move(lister.members);
  }

  /// A struct shows its members only through an object, so one is made unless `value` is given.
  template <class T>
  std::string of(const T* value = nullptr) {
    if constexpr (ListsMembers<T> && std::is_default_constructible_v<T>) {
      if (std::find(enclosing_.begin(), enclosing_.end(), typeid(T)) != enclosing_.end())
        return "itself";
      return "{" + joined(members_of(value != nullptr ? *value : *std::make_unique<T>())) + "}";
    } else if constexpr (std::is_same_v<T, File> || std::is_same_v<T, Directory>) {
      return std::is_same_v<T, File> ? "File" : "Directory";
    } else if constexpr (is_ref<T>) {
      return "Ref";
    } else if constexpr (!wrapper_words<T>.empty()) {
      return std::string(wrapper_words<T>) +
             of<std::conditional_t<std::is_void_v<typename T::Value>, std::tuple<>,
                                   Owned<typename T::Value>>>();
    } else if constexpr (UnpacksItself<T>) {
      return "custom";
    } else {
      return of_plain<T>();
    }
  }

  template <class... Elements>
  std::string of_all(std::type_identity<std::tuple<Elements...>> /*tuple*/) {
    return "(" + joined({of<std::remove_cv_t<Elements>>()...}) + ")";
  }

 private:
  struct Discard {
    void write(const char* /*data*/, std::size_t /*size*/) {}
  };

  /// Takes the place of the packer in msgpack_pack(), where it is told each member's type.
  struct MemberLister : msgpack::packer<Discard> {
    MemberLister(Discard& discard, Shapes& owner) : packer(discard), shapes(owner) {}

    // NOLINTNEXTLINE(bugprone-derived-method-shadowing-base-method): msgpack_pack() is a template
    MemberLister& pack_map(std::uint32_t /*size*/) {
      is_map = true;
      return *this;
    }

    template <class T>
    MemberLister& pack(const T& value) {
      if (is_map && !name) {
        if constexpr (std::is_convertible_v<const T&, std::string_view>) {
          name = std::string_view(value);
        } else {
          name = std::to_string(members.size());
        }
        return *this;
      }
      members.push_back(name.value_or(std::to_string(members.size())) + ": " +
                        shapes.of(std::addressof(value)));
      name.reset();
      return *this;
    }

    Shapes& shapes;
    bool is_map = false;
    std::optional<std::string> name;  ///< Of the member that comes next.
    std::vector<std::string> members;
  };

  static std::string joined(const std::vector<std::string>& parts) {
    std::string text;
    for (const auto& part : parts) text.append(text.empty() ? "" : ", ").append(part);
    return text;
  }

  // What depends on the processor is left out: the width of an integer, and a character's sign.
  template <class T>
  std::string of_plain() {
    if constexpr (std::is_same_v<T, bool>) {
      return "bool";
    } else if constexpr (std::is_floating_point_v<T>) {
      return std::is_same_v<T, float> ? "float" : "double";
    } else if constexpr (std::is_integral_v<T> || std::is_enum_v<T>) {
      constexpr bool is_character = std::is_same_v<T, char> || std::is_same_v<T, wchar_t>;
      return std::is_unsigned_v<T> && !is_character ? "unsigned" : "integer";
    } else if constexpr (std::is_same_v<Owned<T>, std::string>) {
      return "string";
    } else if constexpr (std::is_same_v<T, std::filesystem::path>) {
      return "path";
    } else if constexpr (is_duration<T>) {
      return of<typename T::rep>() + " times " + std::to_string(T::period::num) + "/" +
             std::to_string(T::period::den) + " s";
    } else if constexpr (is_optional<T>) {
      return "optional " + of<std::remove_cv_t<typename T::value_type>>();
    } else if constexpr (requires { typename T::mapped_type; }) {
      return "map of " + of<std::remove_cv_t<typename T::key_type>>() + " to " +
             of<std::remove_cv_t<typename T::mapped_type>>();
    } else if constexpr (IsList<T>) {
      return "list of " + of<std::remove_cv_t<typename T::value_type>>();
    } else {
      return of_tuple(std::type_identity<T>());
    }
  }

  template <class... Elements>
  std::string of_tuple(std::type_identity<std::tuple<Elements...>> tuple) {
    return of_all(tuple);
  }
  template <class First, class Second>
  std::string of_tuple(std::type_identity<std::pair<First, Second>> /*pair*/) {
    return of_all(std::type_identity<std::tuple<First, Second>>());
  }
  template <class Other>
  std::string of_tuple(std::type_identity<Other> /*other*/) {
    return "custom";
  }

  std::vector<std::type_index> enclosing_;  ///< The structs whose members are being listed.
};

}  // namespace ferry::detail
