#pragma once

#include <atomic>
#include <mutex>

#include "ferry/object_store.hpp"
#include "persistence/base/paths.hpp"
#include "tests/simulation/seeds.hpp"

namespace ferry::test {

using namespace detail;

using Files = std::map<std::string, std::string>;

/// A store in memory that can lose requests and answers. It keeps all of ObjectStore's promises by
/// itself.
class SimulatedStore final : public ObjectStore {
 public:
  enum class Kind : std::uint8_t {
    flat,               ///< As S3: a directory exists while it has a marker or a file.
    moves_files,        ///< It has directories, and cannot rename them.
    moves_directories,  ///< As WebDAV.
  };

  explicit SimulatedStore(Kind kind, std::uint64_t seed = 1) : dice_(seed) {
    features = {.atomic_put = true,
                .implicit_directories = kind == Kind::flat,
                .moves_directories = kind == Kind::moves_directories};
  }
  explicit SimulatedStore(Dice& dice)
      : SimulatedStore(static_cast<Kind>(dice.below(3)), dice.any()) {}

  std::string put(const std::string& path, const Upload& upload,
                  const Expected& expected) override {
    std::string bytes(upload.size, '\0');
    if (!bytes.empty()) upload.read_at(0, bytes);
    return change([&] {
      check(path, expected);
      if (!path.ends_with('/') && dice_.percent(full_percent)) throw store_error(ENOSPC, "full");
      return set(path, bytes);
    });
  }
  void get(const std::string& path, const std::string& version, std::uint64_t offset,
           std::uint64_t length, const Sink& sink) override {
    std::unique_lock lock(mutex_);
    check(path, version);
    const auto bytes = objects_.at(path).first.substr(offset, length);
    lock.unlock();
    sink(bytes);
  }
  void remove(const std::string& path, const Expected& expected) override {
    change([&] {
      check(path, expected);
      if (path.ends_with('/') && has_any_below(path)) {
        throw store_error(ENOTEMPTY, "not empty");
      }
      return objects_.erase(path), "";
    });
  }
  std::string rename(const std::string& from, const std::string& to, const Expected& expected_from,
                     const Expected& expected_to) override {
    return change([&] {
      if (from.ends_with('/')) return move_directory(from, to), std::string();
      check(from, expected_from);
      check(to, expected_to);
      auto version = set(to, objects_.at(from).first);
      if (renames_keep_versions) version = objects_.at(to).second = objects_.at(from).second;
      objects_.erase(from);
      return version;
    });
  }
  std::vector<ObjectInfo> query(const std::string& directory, const std::string&) override {
    const std::lock_guard lock(mutex_);
    std::map<std::string, ObjectInfo> named;
    for (const auto& [path, object] : objects_) {
      if (!is_at_or_below(path, directory) || without_slash(path) == directory) continue;
      const auto rest = path.substr(directory.empty() ? 0 : directory.size() + 1);
      const auto name = rest.substr(0, rest.find('/'));
      named.emplace(name, ObjectInfo{name, name != rest, object.first.size(), {}, object.second});
    }
    std::vector<ObjectInfo> found;
    found.reserve(named.size());
    for (const auto& [name, info] : named) found.push_back(info);
    return found;
  }

  Files files() {
    const std::lock_guard lock(mutex_);
    return contents();
  }

  std::atomic<std::size_t> failure_percent = 0;  ///< Of requests lost, and of answers lost.
  std::atomic<std::size_t> full_percent = 0;     ///< Of files that find no room.
  std::atomic<bool> renames_keep_versions = false;
  std::function<void(const Files&)> after_each_change;

 private:
  [[nodiscard]] Files contents() const {
    Files all;
    for (const auto& [path, object] : objects_) {
      all[path] = object.first;
      for (auto above = parent_of(path); !above.empty(); above = parent_of(above)) all[above + '/'];
    }
    return all;
  }

  void move_directory(const std::string& from, const std::string& to) {
    if (!objects_.contains(from)) throw store_error(ENOENT, "there is no such directory");
    check(without_slash(to), "");
    set(to, "");
    for (const auto& [path, object] : std::map(objects_)) {
      if (!path.starts_with(from)) continue;
      objects_.erase(path);
      objects_[to + path.substr(from.size())] = object;
    }
  }

  std::string change(const std::function<std::string()>& act) {
    const std::lock_guard lock(mutex_);
    if (dice_.percent(failure_percent)) throw store_error(EHOSTUNREACH, "the request was lost");
    auto version = act();
    if (after_each_change) after_each_change(contents());
    if (dice_.percent(failure_percent)) throw store_error(EHOSTUNREACH, "the answer was lost");
    return version;
  }

  [[nodiscard]] bool has_any_below(const std::string& directory) const {
    const auto next = objects_.upper_bound(directory);
    return next != objects_.end() && next->first.starts_with(directory);
  }

  void check(const std::string& path, const Expected& expected) const {
    const auto found = objects_.find(path);
    if (expected && ((found != objects_.end() ? found->second.second : "") != *expected ||
                     objects_.contains(path + '/') || has_any_below(path + '/'))) {
      throw store_error(ESTALE, "it has changed");
    }
  }

  std::string set(const std::string& path, const std::string& bytes) {
    for (auto above = parent_of(path); !above.empty(); above = parent_of(above)) {
      if (objects_.contains(above)) throw store_error(ENOTDIR, "a file is in the way");
    }
    for (auto above = parent_of(path); !above.empty(); above = parent_of(above)) {
      if (!features.implicit_directories) objects_.try_emplace(above + '/', "", "0");
    }
    return (objects_[path] = {bytes, std::to_string(++versions_)}).second;
  }

  std::mutex mutex_;
  Dice dice_;
  std::map<std::string, std::pair<std::string, std::string>> objects_;
  std::uint64_t versions_ = 0;
};

inline std::string any_path(Dice& dice) {
  std::string path(1, static_cast<char>('a' + dice.below(3)));
  return dice.percent(40) ? join_path(any_path(dice), path) : path;
}

}  // namespace ferry::test
