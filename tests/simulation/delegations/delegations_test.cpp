// The shipped ends of the delegation protocol, with delays, cut links, lost caches, lapsing leases
// and deferred changes that fail.
#include "tests/simulation/delegations/cache.hpp"

namespace ferry::test {
namespace {

using wire::Done;
using wire::Purpose;
using wire::Step;

constexpr std::size_t users_per_cache = 2;
constexpr int calls_per_user = 60;
constexpr std::size_t longest_file = 24;

struct Faults {
  std::size_t cut_percent = 0;  ///< Of calls: the link then stalls, often for longer than a lease.
  std::size_t break_percent = 0;    ///< Of calls: the connection is then lost.
  std::size_t failure_percent = 0;  ///< Of deferred changes.
};

/// Makes random calls on one cache, and checks their results against the oracle.
class Calls {
 public:
  Calls(Home& home, Cache& cache) : home_(home), cache_(cache), client_(cache.client) {
    cache.on_deferred = [this](const wire::Operation& change) { accept(change); };
  }

  void make_one(std::function<void()> done) {
    const auto file = dice_.below(file_count);
    const auto kind = dice_.below(10);
    if (kind < 3) {
      cache_.run(Purpose::look, read(file), std::move(done));
    } else if (kind < 5) {
      cache_.run(Purpose::look, dice_.percent(50) ? look_up() : list(), std::move(done));
    } else {
      cache_.run(Purpose::change, kind < 8 ? change_file(file) : change_names(), std::move(done));
    }
  }

 private:
  std::string any_name() { return {static_cast<char>('a' + dice_.below(3))}; }

  /// Opens the file, runs `use` on its handle, and closes the file unless `use` fails.
  template <class Use>
  Step<> with_file(std::size_t file, int flags, const Use& use) {
    const auto open = [this, flags, use](const FileSystem::Found& found) {
      auto& handles = client_.handles();
      const auto handle = std::make_shared<wire::OpenHandle>(handles.add(found.ino, flags));
      const auto used =
          then(handles.check_open(*handle, flags), [=](Done) { return use(*handle); });
      return then(used, [this, &handles, handle](Done) {
        // A handle that stays open leaves its bytes dirty.
        if (dice_.percent(97)) handles.close(*handle);
        return Step<>();
      });
    };
    return then(client_.names().find(root_ino, file_name(file)), open);
  }

  /// A check that a value has been one of `versions` since now.
  template <class Value>
  auto checker_of(const Versions<Value>& versions, const char* violation) {
    return [this, &versions, violation, since = cache_.oldest_visible(versions),
            was_failing = cache_.is_failing(),
            failures = home_.coverage.failed_changes](const auto& matches) {
      const bool may_see_failed =
          was_failing || cache_.is_failing() ||
          (failures != home_.coverage.failed_changes && !client_.failures().losses().empty());
      require(may_see_failed || versions.had_since(since, matches), violation);
      return Step<>();
    };
  }

  Cache::Call read(std::size_t file) {
    const auto check = checker_of(home_.oracle.files.at(file), "a read is not linearizable");
    const auto use = [this, check](wire::OpenHandle& handle) {
      const auto buffer = std::make_shared<std::string>(limits::block_bytes / 64, '\0');
      auto step = client_.handles().read(handle, 0, std::as_writable_bytes(std::span(*buffer)));
      if (!step.awaited) ++home_.coverage.cached_reads;
      return then(std::move(step), [buffer, check](std::size_t size) {
        return check([&](const std::string& value) { return value == buffer->substr(0, size); });
      });
    };
    return [this, file, use] { return with_file(file, O_RDONLY, use); };
  }

  Cache::Call look_up() {
    const auto check = checker_of(home_.oracle.links, "a lookup is not linearizable");
    return [this, check, name = any_name()] {
      return then(client_.names().find(root_ino, name), [=, this](const FileSystem::Found& found) {
        const auto target = found.ino != 0 ? client_.inodes().at(found.ino).status.target : "";
        return check([&](const Links& links) {
          return target == (links.contains(name) ? links.at(name) : "");
        });
      });
    };
  }

  Cache::Call list() {
    const auto check = checker_of(home_.oracle.links, "a listing is not linearizable");
    return [this, check] {
      return then(client_.names().list_with_status(root_ino), [this, check](const auto& entries) {
        Links seen;
        for (const auto& [name, ino, status] : entries) {
          if (S_ISLNK(status.st_mode)) seen[name] = client_.inodes().at(ino).status.target;
        }
        require(entries.size() == seen.size() + file_count, "a listing lacks a file");
        return check([&](const Links& links) { return links == seen; });
      });
    };
  }

  Cache::Call change_file(std::size_t file) {
    const auto use = [this, file](const wire::OpenHandle& handle) {
      const auto place = dice_.below(longest_file);
      if (dice_.percent(25)) return client_.statuses().change(handle.ino, {.size = place});
      const std::string bytes(1 + dice_.below(4), static_cast<char>('A' + dice_.below(58)));
      const auto offset = dice_.percent(25) ? std::nullopt : std::optional<std::uint64_t>(place);
      auto step = client_.data().write(handle.ino, offset, std::as_bytes(std::span(bytes)), {});
      if (!step.awaited) {
        accept_change_of(file, [&](std::string& contents) {
          require(offset || step.value == contents.size(), "an append is not linearizable");
          write_into(contents, step.value, bytes);
        });
      }
      return then(std::move(step), [](std::uint64_t) { return Step<>(); });
    };
    return [this, file, use] { return with_file(file, O_RDWR, use); };
  }

  Cache::Call change_names() {
    return [this, name = any_name(), other = any_name()] {
      auto& changes = client_.name_changes();
      if (dice_.percent(50)) {
        const auto target = std::to_string(dice_.any());
        return then(changes.make(root_ino, name, S_IFLNK, target), [](Ino) { return Step<>(); });
      }
      return name == other ? changes.remove(root_ino, name, false)
                           : changes.rename(root_ino, name, root_ino, other, 0);
    };
  }

  template <class Apply>
  void accept_change_of(std::size_t file, const Apply& apply) {
    ++home_.coverage.deferred_changes;
    if (cache_.is_doomed()) return cache_.connection->debt.bytes.at(file).clear();
    auto& versions = home_.oracle.files.at(file);
    auto contents = versions.latest();
    apply(contents);
    versions.accept(cache_.connection->number, contents);
  }

  /// A write was accepted before it is sent, but any other deferred change is sent at once.
  void accept(const wire::Operation& change) {
    if (const auto* resize = std::get_if<wire::SetStatus>(&change)) {
      const auto file = home_.disk.names.at(client_.inodes().at(resize->ino).name);
      const auto size = resize->change.size.value_or(0);
      return accept_change_of(file, [&](std::string& contents) { contents.resize(size); });
    }
    if (wire::is_one_of<wire::Write>(change) || cache_.is_doomed()) return;
    auto links = home_.oracle.links.latest();
    bool is_possible = false;
    if (const auto* make = std::get_if<wire::Make>(&change)) {
      is_possible = links.emplace(make->name, make->target).second;
    } else if (const auto* remove = std::get_if<wire::Remove>(&change)) {
      is_possible = links.erase(remove->name) > 0;
    } else if (const auto moved = links.extract(std::get<wire::Rename>(change).name)) {
      is_possible = true;
      links[std::get<wire::Rename>(change).new_name] = moved.mapped();
    }
    require(is_possible, "a deferred change of names is not linearizable");
    home_.oracle.links.accept(cache_.connection->number, links);
  }

  Home& home_;
  Dice& dice_ = home_.dice;
  Cache& cache_;
  wire::DelegationClient& client_;
};

class Simulation {
 public:
  Simulation(Dice& dice, Coverage& coverage, Faults faults)
      : home_(dice, coverage), faults_(faults) {
    home_.failure_percent = faults.failure_percent;
    for (std::size_t node = 2 + dice.below(2); node > 0; --node) {
      const wire::ClientOptions options{.name = "the tree",
                                        .most_inodes = dice.percent(25) ? 6U : 1000U,
                                        .is_for_api = dice.percent(30)};
      auto& cache = caches_.emplace_back(home_, node, options);
      auto& calls = calls_.emplace_back(home_, cache);
      for (std::size_t user = 0; user < users_per_cache; ++user) {
        ++busy_users_;
        go_on(node, cache, calls, calls_per_user);
      }
    }
  }

  void run() {
    auto& timeline = home_.timeline;
    timeline.run_until([&] { return busy_users_ == 0; });
    bool has_settled = false;
    timeline.at(timeline.now() + 20 * lease, [&] { has_settled = true; });
    timeline.run_until([&] { return has_settled; });

    require(home_.oracle.links.latest() == home_.disk.links(), "a change of names was lost");
    for (std::size_t file = 0; file < file_count; ++file) {
      const auto& stored = home_.disk.inodes[file].contents;
      require(home_.oracle.files.at(file).latest() == stored, "an accepted write was lost");
      for (const auto& each : home_.exports) {
        require(!each->debt.needs_report, "a loss was not reported");
        require(each->debt.bytes.at(file).empty(), "a write was neither stored nor rescued");
      }
    }
  }

 private:
  void go_on(std::size_t node, Cache& cache, Calls& calls, int calls_left) {
    if (calls_left == 0) {
      --busy_users_;
      return;
    }
    // Bursts let one cache work on its own delegations, and long pauses let leases lapse.
    auto& dice = home_.dice;
    const Duration longest = dice.percent(70) ? 1ms : dice.percent(80) ? 200ms : 3000ms;
    home_.timeline.at(home_.timeline.now() + dice.up_to(longest), [=, this, &cache, &calls, &dice] {
      if (dice.percent(faults_.cut_percent)) home_.timeline.cut_off(node, dice.up_to(3 * lease));
      if (dice.percent(faults_.break_percent)) cache.break_link();
      calls.make_one([=, this, &cache, &calls] { go_on(node, cache, calls, calls_left - 1); });
    });
  }

  Home home_;
  Faults faults_;
  std::list<Cache> caches_;
  std::list<Calls> calls_;
  std::size_t busy_users_ = 0;
};

Coverage simulate(Faults faults) {
  Coverage coverage;
  for_each_seed(70, [&](Dice& dice) { Simulation(dice, coverage, faults).run(); });
  return coverage;
}

TEST(SimulatedDelegations, AreLinearizableOverLinksThatStall) {
  const auto coverage = simulate({.cut_percent = 3});
  if (is_replay()) return;
  EXPECT_GT(coverage.cached_reads, 1000U);
  EXPECT_GT(coverage.deferred_changes, 1000U);
  EXPECT_GT(coverage.recalls, 1000U);
}

TEST(SimulatedDelegations, RescueWhatALostHomeLacks) {
  const auto coverage = simulate({.cut_percent = 1, .break_percent = 2});
  if (is_replay()) return;
  EXPECT_GT(coverage.reconnections, 100U);
  EXPECT_GT(coverage.rescued_files, 10U);
}

TEST(SimulatedDelegations, RescueWhatTheHomeCannotStore) {
  const auto coverage = simulate({.cut_percent = 1, .break_percent = 1, .failure_percent = 8});
  if (is_replay()) return;
  EXPECT_GT(coverage.failed_changes, 50U);
  EXPECT_GT(coverage.rescued_files, 10U);
}

/// How long a writer waits for a cache that has written, has been idle, and is then cut off.
Duration wait_for_an_absent_cache(bool is_for_api, Duration absence) {
  Dice dice(1);
  Coverage coverage;
  Home home(dice, coverage);
  auto& timeline = home.timeline;
  Cache absent(home, 2, {.is_for_api = is_for_api});
  Cache writer(home, 4, {});
  const auto make = [&](Cache& cache, const std::string& name) {
    cache.on_deferred = [](const wire::Operation&) {};
    bool is_done = false;
    const auto call = [&] {
      auto made = cache.client.name_changes().make(root_ino, name, S_IFLNK, name);
      return then(std::move(made), [](Ino) { return Step<>(); });
    };
    cache.run(Purpose::change, call, [&] { is_done = true; });
    timeline.run_until([&] { return is_done; });
  };
  make(absent, "a");
  bool has_been_idle = false;
  timeline.at(timeline.now() + 2 * limits::exclusive_idle_time, [&] { has_been_idle = true; });
  timeline.run_until([&] { return has_been_idle; });
  home.oracle.links.follow(home.disk.links());

  const auto start = timeline.now();
  timeline.cut_off(2, absence);
  make(writer, "b");
  return timeline.now() - start;
}

TEST(SimulatedDelegations, OfAnIdleApiCacheBlockNobodyForLongerThanALease) {
  constexpr Duration absence = 60s;
  EXPECT_LT(wait_for_an_absent_cache(/*is_for_api=*/true, absence), 2 * lease);
  EXPECT_GE(wait_for_an_absent_cache(/*is_for_api=*/false, absence), absence);
}

}  // namespace
}  // namespace ferry::test
