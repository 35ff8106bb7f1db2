// Random work on Hoards, over a store that fails before and after it acts, with restarts.
#include <shared_mutex>

#include "fsapi/remote/hoard/hoard.hpp"
#include "persistence/layers/layers.hpp"
#include "persistence/system/file_io.hpp"
#include "persistence/system/paths.hpp"
#include "tests/remote/client.hpp"
#include "tests/simulation/seeds.hpp"

namespace ferry::test {
namespace {

using namespace detail;
namespace fs = std::filesystem;

/// Keeps all of ObjectStore's promises by itself.
class MemoryStore final : public ObjectStore {
 public:
  MemoryStore(std::uint64_t seed, bool is_flat) : dice_(seed) {
    features = {.atomic_put = true, .implicit_directories = is_flat};
  }

  std::string put(const std::string& path, const Upload& upload,
                  const Expected& expected) override {
    std::string bytes(upload.size, '\0');
    if (!bytes.empty()) upload.read_at(0, bytes);
    return change([&] {
      check(path, expected);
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
      check(from, expected_from);
      check(to, expected_to);
      auto version = set(to, objects_.at(from).first);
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
    Files all;
    for (const auto& [path, object] : objects_) {
      all[path] = object.first;
      for (auto above = parent_of(path); !above.empty(); above = parent_of(above)) all[above + '/'];
    }
    return all;
  }

  std::atomic<std::size_t> failure_percent = 0;

 private:
  std::string change(const std::function<std::string()>& act) {
    const std::lock_guard lock(mutex_);
    if (dice_.percent(failure_percent)) throw store_error(EHOSTUNREACH, "the request was lost");
    auto version = act();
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

class User {
 public:
  User(StorePtr store, Winner winner) : store_(std::move(store)), winner_(winner) { restart(); }
  User(const User&) = delete;
  User& operator=(const User&) = delete;
  ~User() { hoard->stop(); }

  /// A stop sends nothing more, and records no more than a kill would have left.
  void restart() {
    if (hoard) hoard->stop();
    hoard = std::make_shared<Hoard>(*log_, "remote/1/", scratch_ / "blobs",
                                    std::make_shared<CacheSpace>(1 << 20, ""));
    hoard->connect({store_, {.winner = winner_}});
  }

  std::string read(const std::string& path) const {
    const auto file = hoard->open(hoard->resolve(path), O_RDONLY);
    std::string bytes;
    value_or_throw(file.backed.backing->read(everything, [&] {
      bytes.resize(size_of(file.blob));
      read_fully(file.blob, 0, bytes);
      return Result<std::size_t>(0);
    }));
    return bytes;
  }

  void append(const std::string& path, const std::string& bytes, bool empties) const {
    const auto directory = hoard->resolve(parent_of(path));
    const auto found = hoard->find(directory, leaf_of(path));
    const auto file = hoard->open(
        found != 0 ? found : hoard->make(directory, leaf_of(path), false, 0644), O_RDWR);
    auto& backing = *file.backed.backing;
    const auto empty = [&] {
      return ::ftruncate(file.blob.get(), 0) == 0 ? Result<>() : fail(Errc::io, "");
    };
    value_or_throw(empties ? backing.change({0, true}, empty) : backing.prepare(everything));
    const auto end = size_of(file.blob);
    value_or_throw(backing.change({end + bytes.size()},
                                  [&] { return write_fully(file.blob, end, bytes), Result<>(); }));
  }

  void rename(const std::string& from, const std::string& to) const {
    const auto directory = hoard->resolve(parent_of(from));
    hoard->rename(directory, leaf_of(from), hoard->resolve(parent_of(to)), leaf_of(to), true);
  }

  Files files(const std::string& directory = {}) const {
    Files all;
    for (const auto& each : hoard->list(hoard->resolve(directory), true)) {
      const auto path = join_path(directory, each.name);
      if (each.is_directory) all.merge(files(path));
      all[each.is_directory ? path + '/' : path] = each.is_directory ? "" : read(path);
    }
    return all;
  }

  std::shared_ptr<Hoard> hoard;

 private:
  Scratch scratch_;
  std::unique_ptr<Store> log_ = value_or_throw(open_rocks_store(scratch_ / "store"));
  StorePtr store_;
  Winner winner_;
};

std::string any_path(Dice& dice) {
  std::string path(1, static_cast<char>('a' + dice.below(3)));
  return dice.percent(40) ? join_path(any_path(dice), path) : path;
}

Files files_on_disk(const fs::path& top) {
  Files all;
  for (const auto& entry : fs::recursive_directory_iterator(top)) {
    const std::string path = entry.path().lexically_relative(top);
    all[entry.is_directory() ? path + '/' : path] =
        entry.is_directory() ? "" : read_file(entry.path());
  }
  return all;
}

/// Does one thing to both, and expects both to take it or both to refuse it.
void step_with_disk(Dice& dice, User& user, const fs::path& disk, const std::string& mark) {
  const auto path = any_path(dice);
  const auto other = any_path(dice);
  const auto same = [&](bool has_worked, const std::function<void()>& operation) {
    ASSERT_EQ(errno_from(operation) == 0, has_worked) << path << " " << other;
  };
  const auto kind = dice.below(10);
  if (kind < 3) {
    std::ofstream file(disk / path, kind == 0 ? std::ios::app : std::ios::trunc);
    same((file << mark).good(), [&] { user.append(path, mark, kind != 0); });
  } else if (kind < 5) {
    same(::mkdir((disk / path).c_str(), 0755) == 0, [&] {
      user.hoard->make(user.hoard->resolve(parent_of(path)), leaf_of(path), true, 0755);
    });
  } else if (kind < 6) {
    same(std::remove((disk / path).c_str()) == 0,
         [&] { user.hoard->remove(user.hoard->resolve(parent_of(path)), leaf_of(path), {}); });
  } else {
    same(::rename((disk / path).c_str(), (disk / other).c_str()) == 0,
         [&] { user.rename(path, other); });
  }
}

TEST(RandomRemote, OneClientsStoreEndsAsADiskWouldWithNoConflict) {
  for_each_seed(40, [](Dice& dice) {
    const auto store = std::make_shared<MemoryStore>(dice.any(), dice.percent(50));
    const Scratch disk;
    User user(store, Winner::server);
    user.files();
    for (int round = 0; round < 8; ++round) {
      store->failure_percent = dice.percent(50) ? 0 : 15;
      for (auto step = dice.below(30); step > 0; --step) {
        step_with_disk(dice, user, disk.path(), fmt::format("{}.{} ", round, step));
      }
      if (dice.percent(30)) user.restart();
      const int failure = errno_from([&] { user.hoard->sync(""); });
      ASSERT_THAT(failure, testing::AnyOf(0, EHOSTUNREACH));
      if (failure == 0) {
        ASSERT_EQ(store->files(), files_on_disk(disk.path()));
      }
      if (dice.percent(30)) user.hoard->expire();
      if (dice.percent(50)) {
        ASSERT_EQ(user.files(), files_on_disk(disk.path()));
      }
    }
    store->failure_percent = 0;
    user.hoard->sync("");
    EXPECT_EQ(store->files(), files_on_disk(disk.path()));
    EXPECT_TRUE(user.hoard->conflicts("").empty());
  });
}

/// Each write is a new mark. One may vanish only if somebody who had read it removed or replaced
/// it.
void step_with_marks(Dice& dice, User& user, std::set<std::string>& marks,
                     const std::string& mark) {
  const auto path = any_path(dice);
  const auto other = any_path(dice);
  const auto destroy = [&](const std::string& victim, const std::function<void()>& operation) {
    std::string seen;
    const int failure = errno_from([&] { seen = user.read(victim); });
    if (failure == ESTALE) return;
    operation();
    std::erase_if(marks, [&](const auto& each) { return seen.find(each) != std::string::npos; });
  };
  errno_from([&, kind = dice.below(10)] {
    if (kind < 4) {
      kind < 2 ? user.append(path, mark, false)
               : destroy(path, [&] { user.append(path, mark, true); });
      if (user.read(path).ends_with(mark)) marks.insert(mark);
    } else if (kind < 6) {
      user.hoard->make(user.hoard->resolve(parent_of(path)), leaf_of(path), true, 0755);
    } else if (kind < 7) {
      destroy(path,
              [&] { user.hoard->remove(user.hoard->resolve(parent_of(path)), leaf_of(path), {}); });
    } else if (path != other) {
      destroy(other, [&] { user.rename(path, other); });
    }
  });
}

TEST(RandomRemote, TwoClientsLoseNoUpdateAndAgreeInTheEnd) {
  std::size_t conflicts = 0;
  const auto run = [&](Dice& dice) {
    const auto store = std::make_shared<MemoryStore>(dice.any(), dice.percent(50));
    std::array users{User(store, Winner::server), User(store, static_cast<Winner>(dice.below(3)))};
    for (auto& user : users) user.hoard->set_mode(LinkMode::weak), user.files();
    std::set<std::string> marks;
    store->failure_percent = dice.percent(50) ? 0 : 10;
    for (int step = 0; step < 150; ++step) {
      auto& user = dice.one_of(users);
      step_with_marks(dice, user, marks, fmt::format("<{}>", step));
      if (dice.percent(12)) errno_from([&] { user.hoard->sync(""); });
      if (dice.percent(5)) user.hoard->expire();
      if (dice.percent(2)) user.restart();
    }
    store->failure_percent = 0;
    for (int round = 0; round < 2; ++round) {
      for (auto& user : users) user.hoard->sync(""), user.hoard->expire();
    }
    std::string all;
    for (const auto& [path, bytes] : store->files()) all += bytes;
    for (const auto& mark : marks) EXPECT_THAT(all, testing::HasSubstr(mark));
    for (auto& user : users) {
      EXPECT_EQ(user.files(), store->files());
      conflicts += user.hoard->conflicts("").size();
    }
  };
  for_each_seed(30, run);
  // In these, a directory with a changed file in it becomes a file in the store.
  for (const std::uint64_t seed : {166, 293}) {
    Dice dice(seed);
    run(dice);
  }
  EXPECT_TRUE(conflicts > 50 || is_replay());
}

}  // namespace
}  // namespace ferry::test
