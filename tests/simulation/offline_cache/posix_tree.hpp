#pragma once

#include <sys/stat.h>

#include "fsapi/backends/store/posix_store.hpp"
#include "persistence/base/paths.hpp"
#include "tests/simulation/offline_cache/simulated_store.hpp"

namespace ferry::test {

/// A share in memory. With `faults` set, it loses requests and answers, and cuts appends short.
class PosixTree final : public PosixStore {
 public:
  struct Node {
    std::uint64_t number = 0;
    std::uint32_t mode = 0;
    std::chrono::nanoseconds modified{};
    std::string bytes;
    std::map<std::string, std::shared_ptr<Node>> entries;
  };
  using NodePtr = std::shared_ptr<Node>;

  PosixTree() { features = {.conditions = true, .atomic_put = true, .moves_directories = true}; }

  NodePtr make_node(std::uint32_t mode, std::chrono::nanoseconds modified, std::string bytes = {}) {
    return std::make_shared<Node>(Node{++last_number_, mode, modified, std::move(bytes)});
  }
  /// Null if there is none.
  [[nodiscard]] NodePtr at(const std::string& path) const {
    if (path.empty()) return root;
    const auto parent = at(parent_of(path));
    return parent && parent->entries.contains(leaf_of(path)) ? parent->entries.at(leaf_of(path))
                                                             : nullptr;
  }
  /// Makes the directories above `path` too. A null `node` removes the name.
  void set(const std::string& path, const NodePtr& node) {
    if (!at(parent_of(path))) set(parent_of(path), make_node(S_IFDIR | 0755, {}));
    const auto parent = at(parent_of(path));
    if (!S_ISDIR(parent->mode)) refuse(ENOTDIR);
    parent->entries.erase(leaf_of(path));
    if (node) parent->entries[leaf_of(path)] = node;
  }
  [[nodiscard]] std::map<std::string, NodePtr> all(const std::string& top = {}) const {
    std::map<std::string, NodePtr> found;
    for (const auto& [name, node] : at(top)->entries) {
      found[join_path(top, name)] = node;
      found.merge(all(join_path(top, name)));
    }
    return found;
  }

  std::vector<EntryInfo> entries_in(const std::string& directory) override {
    std::vector<EntryInfo> entries;
    for (const auto& [name, node] : existing(directory, {})->entries)
      entries.push_back(info_of(name, *node));
    return entries;
  }
  std::optional<EntryInfo> entry_at(const std::string& path) override {
    const auto node = at(path);
    return node ? std::optional(info_of(leaf_of(path), *node)) : std::nullopt;
  }
  void get(const std::string& path, const std::string& version, std::uint64_t offset,
           std::uint64_t length, const Sink& sink) override {
    const auto& bytes = existing(path, version.empty() ? Expected() : version)->bytes;
    sink(bytes.substr(std::min(offset, bytes.size()), length));
  }
  std::string put_with(const std::string& path, const Upload& upload, const Expected& expected,
                       const PosixAttributes& attributes) override {
    may_fail();
    check(path, expected);
    const bool is_directory = S_ISDIR(attributes.mode);
    std::string bytes(upload.size, '\0');
    if (!is_directory) upload.read_at(0, bytes);
    if (!is_directory || !at(without_slash(path)))
      set(without_slash(path), make_node(attributes.mode, attributes.modified, bytes));
    may_fail();
    return version_of(attributes.modified, upload.size);
  }
  std::string patch(const std::string& path, const Upload& upload, const RangeSet& unchanged,
                    const std::string& expected, std::chrono::nanoseconds modified) override {
    may_fail();
    const auto node = existing(path, expected);
    const bool only_appends = unchanged.count() == 1 && unchanged.bytes() == node->bytes.size();
    for (const auto& range : unchanged.outside({0, upload.size})) {
      node->bytes.resize(std::max<std::uint64_t>(node->bytes.size(), range.end));
      upload.read_at(range.begin, std::span(node->bytes).subspan(range.begin, range.size()));
      node->modified = std::chrono::nanoseconds(-static_cast<std::int64_t>(++last_number_));
      if (only_appends) may_fail();
    }
    node->bytes.resize(upload.size);
    node->modified = modified;
    may_fail();
    return version_of(modified, upload.size);
  }
  void set_attributes(const std::string& path, std::uint32_t permissions,
                      std::optional<std::chrono::nanoseconds> modified) override {
    may_fail();
    const auto node = existing(path, {});
    node->mode = (node->mode & S_IFMT) | permissions;
    node->modified = modified.value_or(node->modified);
  }
  void remove_part_of(const std::string& /*path*/) override {}
  void remove(const std::string& path, const Expected& expected) override {
    may_fail();
    const auto node = existing(without_slash(path), expected);
    if (path.ends_with('/') && !S_ISDIR(node->mode)) refuse(ENOTDIR);
    if (!node->entries.empty()) refuse(ENOTEMPTY);
    set(without_slash(path), nullptr);
    may_fail();
  }
  std::string rename(const std::string& from, const std::string& to, const Expected& expected_from,
                     const Expected& expected_to) override {
    may_fail();
    const auto node = existing(without_slash(from), expected_from);
    check(without_slash(to), expected_to);
    set(without_slash(to), node);
    set(without_slash(from), nullptr);
    may_fail();
    return info_of("", *node).version;
  }

 private:
  static EntryInfo info_of(const std::string& name, const Node& node) {
    const bool is_directory = S_ISDIR(node.mode);
    return {{name, is_directory, node.bytes.size(),
             std::chrono::system_clock::time_point(node.modified),
             is_directory ? "" : version_of(node.modified, node.bytes.size())},
            node.mode,
            node.number};
  }
  void check(const std::string& path, const Expected& expected) const {
    const auto node = at(without_slash(path));
    if (expected &&
        (expected->empty() ? node != nullptr : !node || info_of("", *node).version != *expected))
      refuse(ESTALE);
  }
  [[nodiscard]] NodePtr existing(const std::string& path, const Expected& expected) const {
    if (!at(path)) refuse(ENOENT);
    check(path, expected);
    return at(path);
  }
  void may_fail() const {
    if (faults != nullptr && faults->below(12) == 0)
      throw store_error(EHOSTUNREACH, "the link broke");
  }

  std::uint64_t last_number_ = 0;

 public:
  NodePtr root = make_node(S_IFDIR | 0755, {});
  Dice* faults = nullptr;
};

}  // namespace ferry::test
