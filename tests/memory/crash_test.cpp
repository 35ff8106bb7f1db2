// Random work on a memory volume and on a plain directory, with power cuts in its checkpoints.
#include <gmock/gmock.h>

#include "bench/noise.hpp"
#include "fsapi/backends/memory/memory_fs.hpp"
#include "persistence/base/paths.hpp"
#include "tests/simulation/seeds.hpp"
#include "tests/support/scratch.hpp"

namespace ferry::test {
namespace {

using namespace detail;
namespace fs = std::filesystem;
using Kind = DiskStep::Kind;
using Moment = std::map<std::string, std::string>;

struct PowerCut {};

Moment moment_of(const fs::path& top) {
  Moment all;
  for (const auto& entry : fs::recursive_directory_iterator(top)) {
    const auto mode = std::to_string(static_cast<int>(entry.symlink_status().permissions()));
    all[entry.path().lexically_relative(top)] =
        entry.is_symlink() ? "to " + fs::read_symlink(entry.path()).string()
        : entry.is_directory()
            ? mode
            : mode + " " + std::to_string(std::hash<std::string>()(read_file(entry.path())));
  }
  return all;
}

Descriptor open_directory(const fs::path& path) {
  return Descriptor(::open(path.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
}

/// The node's store and the volume's disk. After a cut the disk has changes of names up to some
/// point, as a journaling file system does, and any of the other changes that were not synced.
class Machine final : public Store {
 public:
  explicit Machine(Dice& dice) : dice_(dice) {}

  std::size_t events_left = 0;

  void perform(const Descriptor& top, const DiskStep& step) {
    tick();
    if (step.kind != Kind::sync) {
      detail::perform(top, step);
      return history_.emplace_back(step, false), void();
    }
    for (auto& [done, is_synced] : history_) {
      const auto is_in = [&](const std::string& path) {
        return parent_of(path) == (step.path == "." ? "" : step.path);
      };
      is_synced |= step.path.empty() ||
                   (done.kind > Kind::make
                        ? done.path == step.path
                        : is_in(done.path) || (done.kind == Kind::move && is_in(done.text)));
    }
  }

  /// Puts what survives into `top`, which is as the disk was at first.
  void restore(const Descriptor& top) {
    std::size_t names = 0;
    for (std::size_t at = 0; at < history_.size(); ++at) {
      if (history_[at].second && history_[at].first.kind <= Kind::make) names = at + 1;
    }
    names += dice_.below(history_.size() - names + 1);
    auto old = std::exchange(history_, {});
    for (std::size_t at = 0; at < old.size(); ++at) {
      const auto& [step, is_synced] = old[at];
      if (step.kind <= Kind::make ? at >= names : !is_synced && dice_.percent(50)) continue;
      try {
        detail::perform(top, step);
        history_.emplace_back(step, true);
      } catch (const Error&) {  // NOLINT(bugprone-empty-catch): its file has not survived.
      }
    }
  }

  [[nodiscard]] Result<std::optional<std::string>> get(const std::string& key) const override {
    return entries_.contains(key) ? std::optional(entries_.at(key)) : std::nullopt;
  }
  [[nodiscard]] Result<std::vector<Entry>> scan(const std::string& /*prefix*/) const override {
    return {};
  }
  [[nodiscard]] Result<std::vector<std::string>> keys(
      const std::string& /*prefix*/) const override {
    return {};
  }

 private:
  void tick() {
    if (--events_left == 0) throw PowerCut();
  }

  Result<> write(const std::vector<Change>& changes, Survives survives) override {
    EXPECT_EQ(survives, Survives::power_cut);
    tick();
    for (const auto& [key, value, until] : changes)
      value ? void(entries_[key] = *value) : void(entries_.erase(key));
    tick();
    return {};
  }

  Dice& dice_;
  std::map<std::string, std::string> entries_;
  std::vector<std::pair<DiskStep, bool>> history_;
};

class AnyPoint final : public ClosingPolicy {
 public:
  explicit AnyPoint(Dice& dice) : dice_(dice) {}
  bool should_close(std::uint64_t /*written*/, std::uint64_t /*overwritten*/) override {
    return dice_.percent(20);
  }

 private:
  Dice& dice_;
};

void lay_out(const fs::path& top) {
  write_file(top / "a/a", bench::Noise(1).take(20'000));
  write_file(top / "a/b/c", "small");
  write_file(top / "b", bench::Noise(2).take(9000));
}

class Twins {
 public:
  explicit Twins(Dice& dice) : dice_(dice), machine_(dice) {
    for (const auto* each : {&live_, &plain_}) lay_out(each->path());
    const auto closing = [this] {
      moments_.push_back(moment_of(plain_.path()));
      return std::make_unique<AnyPoint>(dice_);
    };
    fs_ = std::make_shared<MemoryFs>(
        machine_, MemoryFs::Setup{live_.path(),
                                  {1U << 30U, {}, 1U << 30U, closing},
                                  [](const auto&) {},
                                  [this](const DiskStep& step) { perform(step); }});
  }

  void work_until_the_cut() {
    machine_.events_left = 1 + dice_.below(90);
    try {
      while (!testing::Test::HasFailure()) {
        for (auto count = dice_.below(25); count > 0; --count) step();
        const auto closed = fs_->report().closed_bytes.size();
        const auto count =
            closed > 0 && dice_.percent(50) ? std::optional(1 + dice_.below(closed)) : std::nullopt;
        is_rearranging_ = false;
        fs_->checkpoint(count);
        durable_ = moments_.size() - 1 - fs_->report().closed_bytes.size();
        ASSERT_EQ(moment_of(live_.path()), moments_.at(durable_));
      }
    } catch (const PowerCut&) {  // NOLINT(bugprone-empty-catch): it is what the loop waits for.
    }
  }

  /// Returns whether the checkpoint that was under way has been finished.
  bool recover_and_check() {
    struct stat status{};
    ::stat(live_.path().c_str(), &status);
    for (;;) {
      const Scratch disk;
      lay_out(disk.path());
      const auto top = open_directory(disk.path());
      machine_.restore(top);
      machine_.events_left = dice_.percent(30) ? 1 + dice_.below(15) : SIZE_MAX;
      try {
        DiskJournal(machine_, live_.path(), status.st_ino, [&](const auto& step) {
          machine_.perform(top, step);
        }).recover(false);
      } catch (const PowerCut&) {
        continue;
      }
      const auto found = moment_of(disk.path());
      EXPECT_THAT(std::vector(moments_.begin() + static_cast<long>(durable_), moments_.end()),
                  testing::Contains(found));
      return found != moments_.at(durable_);
    }
  }

 private:
  /// The app goes on working during a checkpoint, unless it might have to wait for it.
  void perform(const DiskStep& done) {
    is_rearranging_ |= done.kind <= Kind::move || done.path == staging_name;
    if (!is_rearranging_ && dice_.percent(30)) step();
    machine_.perform(top_, done);
  }

  std::string any_path() {
    const std::string name(1, static_cast<char>('a' + dice_.below(3)));
    return dice_.percent(40) ? any_path() + "/" + name : name;
  }

  template <class Operation>
  void same(bool has_worked, const Operation& operation) {
    const int expected = has_worked ? 0 : errno;
    try {
      operation();
      EXPECT_EQ(expected, 0);
    } catch (const Error& error) {
      EXPECT_NE(expected, 0) << error.what();
    }
  }

  /// 0 if nothing is there. All symlinks of this test lead nowhere.
  Ino ino_at(const std::string& path) {
    if (path.empty()) return root_ino;
    const auto [ino, type] = fs_->find_with_type(ino_at(parent_of(path)), leaf_of(path));
    return S_ISLNK(type) ? 0 : ino;
  }

  struct Entry {
    Ino directory = 0;
    std::string name;
  };
  Entry entry(const std::string& path) { return {ino_at(parent_of(path)), leaf_of(path)}; }

  // The plain directory goes first, so that it is at the right moment when a transaction closes.
  void step() {
    const auto path = any_path();
    const auto other = any_path();
    const auto make = [&](std::uint32_t mode, const std::string& target) {
      fs_->make(entry(path).directory, entry(path).name, mode, target);
    };
    const auto there = plain_ / path;
    const unsigned flags = dice_.percent(20) ? RENAME_EXCHANGE : 0;
    switch (dice_.below(14)) {
      case 0:
      case 1:
        return same(::mkdir(there.c_str(), 0700) == 0, [&] { make(S_IFDIR | 0700, ""); });
      case 2:
      case 3:
        return same(::mknod(there.c_str(), S_IFREG | 0600, 0) == 0,
                    [&] { make(S_IFREG | 0600, ""); });
      case 4:
        return same(std::remove(there.c_str()) == 0,
                    [&] { fs_->remove(entry(path).directory, entry(path).name, {}); });
      case 5:
      case 6:
        return same(
            ::renameat2(AT_FDCWD, there.c_str(), AT_FDCWD, (plain_ / other).c_str(), flags) == 0,
            [&] {
              fs_->rename(entry(path).directory, entry(path).name, entry(other).directory,
                          entry(other).name, flags);
            });
      case 7:
        if (dice_.percent(30))
          return same(::symlink("nowhere", there.c_str()) == 0,
                      [&] { make(S_IFLNK | 0777, "nowhere"); });
        return same(::chmod(there.c_str(), 0750) == 0,
                    [&] { fs_->change(ino_at(path), {.mode = 0750}); });
      default:
        return use_contents(path);
    }
  }

  void use_contents(const std::string& path) {
    if (fs::is_regular_file(plain_ / path) && dice_.percent(70)) {
      if (open_) fs_->close(*open_, by);
      open_ = fs_->open(ino_at(path), by);
      open_plain_ = Descriptor(::open((plain_ / path).c_str(), O_RDWR | O_CLOEXEC));
    }
    if (!open_) return;
    const auto at = dice_.percent(30) ? dice_.below(5) * page_bytes : dice_.below(20'000);
    const auto bytes =
        bench::Noise(dice_.any()).take(1 + dice_.below(dice_.percent(50) ? 100 : 9000));
    if (dice_.percent(25)) {
      same(::ftruncate(open_plain_.get(), static_cast<off_t>(at)) == 0,
           [&] { fs_->resize(open_, at, by); });
    } else {
      same(::pwrite(open_plain_.get(), bytes.data(), bytes.size(), static_cast<off_t>(at)) > 0,
           [&] { fs_->write(open_, at, bytes, by); });
    }
    std::string seen(40'000, '\0');
    seen.resize(*fs_->read(*open_, 0, seen, by));
    EXPECT_TRUE(seen == read_file(open_plain_.proc_path()));
  }

  static constexpr auto by = MemoryFs::By::anyone;

  Dice& dice_;
  Machine machine_;
  Scratch live_;
  Scratch plain_;
  Descriptor top_ = open_directory(live_.path());
  std::vector<Moment> moments_;
  std::size_t durable_ = 0;
  bool is_rearranging_ = false;
  std::shared_ptr<MemoryFs> fs_;
  NodePtr open_;
  Descriptor open_plain_;
};

TEST(MemoryCrash, AnyPowerCutLeavesOneMomentOfTheHistory) {
  ::setenv("TMPDIR", "/dev/shm", 0);
  std::size_t finished = 0;
  for_each_seed(1000, [&](Dice& dice) {
    Twins twins(dice);
    twins.work_until_the_cut();
    finished += twins.recover_and_check() ? 1 : 0;
  });
  EXPECT_TRUE(finished > 500 || is_replay()) << finished;
}

}  // namespace
}  // namespace ferry::test
