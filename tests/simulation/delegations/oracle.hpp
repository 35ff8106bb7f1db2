// What the users of the simulated caches may see.
#pragma once

#include <array>
#include <map>
#include <string>
#include <vector>

#include "tests/simulation/seeds.hpp"

namespace ferry::test {

/// The simulated tree is one directory. It has this many regular files, which are always there, and
/// symlinks that come and go.
inline constexpr std::size_t file_count = 2;
inline std::string file_name(std::size_t file) { return "file" + std::to_string(file); }

/// The directory's symlinks, each with a target that no other ever has.
using Links = std::map<std::string, std::string>;

inline void write_into(std::string& contents, std::uint64_t offset, const std::string& bytes) {
  contents.resize(std::max<std::size_t>(contents.size(), offset + bytes.size()));
  contents.replace(offset, bytes.size(), bytes);
}

/// The values that one object has had. A deferred change takes effect when its cache accepts it,
/// and any other when the home makes it. So all is linearizable if each read gives a value that the
/// object had while the read was under way.
template <class Value>
class Versions {
 public:
  [[nodiscard]] const Value& latest() const { return values_.back(); }
  [[nodiscard]] std::size_t latest_index() const { return values_.size() - 1; }
  /// Whether any value from `index` on satisfies `matches`.
  template <class Matches>
  [[nodiscard]] bool had_since(std::size_t index, const Matches& matches) const {
    return std::any_of(values_.begin() + static_cast<std::ptrdiff_t>(index), values_.end(),
                       matches);
  }

  void accept(std::size_t connection, Value value) {
    values_.push_back(std::move(value));
    author_ = connection;
  }
  /// The home's value is the object's.
  void follow(const Value& at_home) {
    values_.push_back(at_home);
    author_ = 0;
  }
  /// Whether the home lacks changes that `connection` has accepted.
  [[nodiscard]] bool is_ahead(std::size_t connection, const Value& at_home) const {
    return author_ == connection && latest() != at_home;
  }

 private:
  std::vector<Value> values_{Value()};
  std::size_t author_ = 0;
};

struct Oracle {
  Versions<Links> links;
  std::array<Versions<std::string>, file_count> files;
};

/// What one connection's cache has accepted and its home may never get.
struct Debt {
  bool needs_report = false;
  /// For each file, the bytes that must be stored or rescued, by their offsets.
  std::array<std::map<std::size_t, char>, file_count> bytes;

  void settle(std::size_t file, std::uint64_t offset, const std::string& safe) {
    for (std::size_t at = 0; at < safe.size(); ++at) {
      const auto owed = bytes.at(file).find(offset + at);
      if (owed != bytes.at(file).end() && owed->second == safe[at]) bytes.at(file).erase(owed);
    }
  }
};

/// How often the cases that matter have come up.
struct Coverage {
  std::size_t cached_reads = 0;
  std::size_t deferred_changes = 0;
  std::size_t failed_changes = 0;
  std::size_t recalls = 0;
  std::size_t rescued_files = 0;
  std::size_t reconnections = 0;
};

}  // namespace ferry::test
