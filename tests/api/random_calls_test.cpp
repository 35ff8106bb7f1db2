#include <gtest/gtest.h>
#include <sys/stat.h>

#include "ferry/node.hpp"
#include "persistence/base/descriptor.hpp"
#include "tests/simulation/seeds.hpp"
#include "tests/support/served.hpp"

namespace ferry::test {
namespace {

using detail::Descriptor;

/// Makes each call on another node's directory through the API, and on a local one through libc.
class Twins {
 public:
  Twins(Directory remote, const std::filesystem::path& local, Dice& dice)
      : remote_(std::move(remote)),
        local_(::open(local.c_str(), O_PATH | O_CLOEXEC)),
        dice_(dice) {}

  void step() {
    const auto one = path();
    const auto two = path();
    const int top = local_.get();
    struct stat status{};
    switch (dice_.below(12)) {
      case 0:
        return same("mkdir " + one, ::mkdirat(top, one.c_str(), 0777),
                    [&] { return remote_.make_directory(one), 0; });
      case 1:
        return same("remove " + one, std::remove((local_.proc_path() + "/" + one).c_str()),
                    [&] { return remote_.remove(one), 0; });
      case 2:
        return same("rename " + one + " " + two, ::renameat(top, one.c_str(), top, two.c_str()),
                    [&] { return remote_.rename(one, two), 0; });
      case 3:
        return same("stat " + one,
                    ::fstatat(top, one.c_str(), &status, 0) != 0 ? -1
                    : S_ISDIR(status.st_mode)                    ? 1 << 30
                                                                 : status.st_size,
                    [&] {
                      const auto found = remote_.stat(one);
                      return found.type == FileType::directory ? 1 << 30 : found.size;
                    });
      case 4:
      case 5:
        return open(one);
      default:
        if (!open_.empty()) use(dice_.one_of(open_));
    }
  }

 private:
  using Pair = std::pair<Descriptor, File>;

  std::string path() {
    const auto name = [&] { return std::string(1, static_cast<char>('a' + dice_.below(3))); };
    return dice_.percent(60) ? name() : name() + "/" + name();
  }

  template <class Call>
  static void same(const std::string& what, long result, Call call) {
    const long expected = result < 0 ? -errno : result;
    try {
      ASSERT_EQ(static_cast<long>(call()), expected) << what;
    } catch (const Error& error) {
      ASSERT_EQ(-error.os_error(), expected) << what << ": " << error.what();
    }
  }

  void open(const std::string& path) {
    constexpr std::array modes{O_RDONLY | O_CREAT,
                               O_WRONLY,
                               O_RDWR,
                               O_RDWR | O_CREAT,
                               O_RDWR | O_CREAT | O_EXCL,
                               O_RDWR | O_TRUNC,
                               O_RDWR | O_CREAT | O_APPEND};
    const int flags = dice_.one_of(modes);
    Descriptor local(::openat(local_.get(), path.c_str(), flags | O_CLOEXEC, 0666));
    same("open " + path, local ? 0 : -1, [&] {
      open_.emplace_back(std::move(local), remote_.open(path, flags));
      return 0;
    });
    if (open_.size() > 4) open_.erase(open_.begin());
  }

  void use(Pair& pair) {
    const int local = pair.first.get();
    auto& file = pair.second;
    const auto at = static_cast<off_t>(dice_.below(150'000));
    std::string bytes(1 + dice_.below(100'000), static_cast<char>(dice_.any()));
    const auto digest = [](const std::string& text) {
      return static_cast<long>(std::hash<std::string>()(text) / 2);
    };
    switch (dice_.below(5)) {
      case 0:
        return same("write", ::write(local, bytes.data(), bytes.size()),
                    [&] { return file.write(bytes), bytes.size(); });
      case 1:
        return same("seek", ::lseek(local, at - 100'000, SEEK_END),
                    [&] { return file.seek(at - 100'000, Seek::end); });
      case 2:
        if ((::fcntl(local, F_GETFL) & O_ACCMODE) == O_RDONLY) return;
        return same("truncate", ::ftruncate(local, at), [&] { return file.truncate(at), 0; });
      default:
        const auto count = ::read(local, bytes.data(), bytes.size());
        return same("read", count < 0 ? -1 : digest(bytes.substr(0, count)),
                    [&] { return digest(file.read(bytes.size())); });
    }
  }

  Directory remote_;
  Descriptor local_;
  Dice& dice_;
  std::vector<Pair> open_;
};

TEST(Api, RandomCallsGiveTheResultsAndErrorsOfALocalDisk) {
  const Scratch home;
  const Served cloud({"--share", "docs=" + home.path().string()});
  Node node({.temporary = true});
  node.join(cloud.invite(), "cloud");
  const auto volume = node.open_volume("ferry://cloud/docs");
  for_each_seed(8, [&](Dice& dice) {
    const Scratch disk;
    const auto name = std::to_string(dice.any());
    volume.make_directory(name);
    Twins twins(volume.subdirectory(name), disk.path(), dice);
    for (int step = 0; step < 400 && !HasFailure(); ++step) twins.step();
    volume.sync_tree();
    const auto compared = run({"diff", "-r", disk.path(), home / name});
    EXPECT_EQ(compared.status, 0) << compared.out;
  });
}

}  // namespace
}  // namespace ferry::test
