// Finds the members of an actor that its state leaves out. C++20 cannot list a struct's members, so
// this counts those of an aggregate, and looks for gaps in the layout of any struct. It may miss a
// member, but reports none that is not there. None of it is for apps.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <utility>

#include "ferry/detail/fingerprint.hpp"

namespace ferry::detail {

/// Logs that the actor type `name` has such a member.
void warn_of_unsaved_member(const std::string& name);

/// Takes the place of the packer in msgpack_pack(), and is told of the members in FERRY_TRANSIENT.
template <class A>
class ListedMembers {
 public:
  explicit ListedMembers(const A& actor) : begin_(address_of(actor)) {
    actor.msgpack_pack(*this);
    if constexpr (requires { actor.ferry_transient(*this); }) actor.ferry_transient(*this);
  }

  template <class... Members>
  void add(const Members&... members) {
    (pack(members), ...);
  }

  template <class T>
  ListedMembers& pack(const T& value) {
    // A member's name is packed too, and lies outside the actor.
    if (const auto offset = address_of(value) - begin_; offset < sizeof(A)) {
      extents_.emplace_back(offset, offset + sizeof value);  // NOLINT(bugprone-sizeof-expression)
      count_ += sizeof value / sizeof(std::remove_all_extents_t<T>);  // NOLINT(bugprone-sizeof-*)
    }
    return *this;
  }
  ListedMembers& pack_map(std::uint32_t /*size*/) { return *this; }
  ListedMembers& pack_array(std::uint32_t /*size*/) { return *this; }

  /// Counts each element of a built-in array, as an aggregate's initializers do.
  [[nodiscard]] std::size_t count() const { return count_; }

  /// Whether some bytes between the listed members are too many to be padding.
  [[nodiscard]] bool has_gap() {
    extents_.emplace_back(sizeof(A), sizeof(A));
    std::sort(extents_.begin(), extents_.end());
    std::uintptr_t covered = 0;
    for (const auto& [from, to] : extents_) {
      if (from >= covered + alignof(A)) return true;
      covered = std::max(covered, to);
    }
    return false;
  }

 private:
  template <class T>
  static std::uintptr_t address_of(const T& value) {
    return reinterpret_cast<std::uintptr_t>(std::addressof(value));
  }

  std::uintptr_t begin_;
  std::vector<std::pair<std::uintptr_t, std::uintptr_t>> extents_;
  std::size_t count_ = 0;
};

// These stand for an initializer, in expressions that are never evaluated.
// NOLINTBEGIN(google-explicit-constructor)
template <std::size_t Index>
struct AnyInitializer {
  template <class T>
  operator T() const;
};
template <class A>
struct BaseInitializer {
  template <class T>
    requires(std::is_base_of_v<T, A> && !std::is_same_v<T, A>)
  operator T() const;
};
// NOLINTEND(google-explicit-constructor)

/// How many initializers the aggregate takes, or at least takes.
template <class A, std::size_t... Taken>
constexpr std::size_t count_initializers() {
  constexpr std::size_t most = 32;
  constexpr auto count = sizeof...(Taken);
  if constexpr (count < most &&
                requires { A{AnyInitializer<Taken>()..., AnyInitializer<count>()}; }) {
    return count_initializers<A, Taken..., count>();
  } else {
    return count;
  }
}

template <class A>
bool has_unsaved_member([[maybe_unused]] const A& actor) {
  if constexpr (ListsMembers<A> && !std::is_polymorphic_v<A> && !std::is_empty_v<A>) {
    ListedMembers<A> listed(actor);
    // A base takes an initializer even if it has no members.
    if constexpr (std::is_aggregate_v<A> && !requires { A{BaseInitializer<A>()}; }) {
      if (count_initializers<A>() > listed.count()) return true;
    }
    return listed.has_gap();
  } else {
    return false;
  }
}

}  // namespace ferry::detail
