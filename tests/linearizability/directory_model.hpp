#pragma once

#include <fmt/core.h>

#include <array>
#include <map>
#include <string>

#include "tests/simulation/dice.hpp"

namespace ferry::test {

/// One call on a directory whose names are single messages, with its result. A file's permissions
/// tell it from the others, as they are set in the same step that creates it.
struct DirectoryCall {
  using State = std::map<char, std::uint32_t>;
  enum class Kind : std::uint8_t { create, rename, rename_if_free, remove, exists, list };
  enum class Outcome : std::uint8_t { done, missing, taken };

  Kind kind = Kind::list;
  char name = 'a';
  Outcome outcome = Outcome::done;
  char new_name = 'b';
  std::uint32_t permissions = 0600;
  State listing;

  static DirectoryCall random(Dice& dice) {
    constexpr std::size_t names = 3;
    const auto kind = dice.percent(15) ? Kind::create : static_cast<Kind>(dice.below(6));
    const auto first = dice.below(names);
    const auto second = (first + 1 + dice.below(names - 1)) % names;
    return {kind, static_cast<char>('a' + first), Outcome::done, static_cast<char>('a' + second),
            static_cast<std::uint32_t>(0600 + dice.below(0200))};
  }

  bool explains(State& directory) const {
    if (kind == Kind::list) return outcome == Outcome::done && listing == directory;
    return outcome == apply(directory);
  }

  [[nodiscard]] std::string text() const {
    constexpr std::array kinds{"create", "rename", "rename_if_free", "remove", "exists", "list"};
    constexpr std::array outcomes{"done", "missing", "taken"};
    auto text =
        fmt::format("{} {} (to {}, as {}): {}", kinds.at(static_cast<std::size_t>(kind)), name,
                    new_name, permissions, outcomes.at(static_cast<std::size_t>(outcome)));
    for (const auto& [entry, mode] : listing) text += fmt::format(" {}={}", entry, mode);
    return text;
  }

 private:
  Outcome apply(State& directory) const {
    if (kind == Kind::create) {
      return directory.emplace(name, permissions).second ? Outcome::done : Outcome::taken;
    }
    if (!directory.contains(name)) return Outcome::missing;
    if (kind == Kind::rename_if_free && directory.contains(new_name)) return Outcome::taken;
    if (kind == Kind::exists) return Outcome::done;
    const auto file = directory.extract(name).mapped();
    if (kind != Kind::remove) directory[new_name] = file;
    return Outcome::done;
  }
};

}  // namespace ferry::test
