// usage: ferry-test-fast-path-operations SEED COUNT DIR
// Makes random calls, nearly all of the kinds that a fast path takes, and prints each result. At
// the end it says on standard error how often it found a fast path in its memory.
#include <fcntl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <fstream>
#include <iostream>
#include <map>
#include <utility>

#include "bench/noise.hpp"
#include "tests/simulation/dice.hpp"

namespace {

class Operations {
 public:
  Operations(std::uint64_t seed, std::string directory)
      : dice_(seed), directory_(std::move(directory)) {
    open_.fill(-1);
  }

  void perform_one() {
    const auto result = dice_.below(600) == 0 ? unusual()
                        : dice_.percent(25)   ? on_names()
                                              : on_descriptors();
    std::cout << (result < 0 ? -errno : result) << '\n';
  }

 private:
  /// A call that fails, or is odd, ends the fast path.
  bool rarely() { return dice_.below(150) == 0; }

  std::string path() {
    return directory_ + (dice_.percent(20) ? "/d/" : "/") + "abce"[dice_.below(4)];
  }

  static long described(int result, const struct stat& status) {
    return result < 0 ? result
                      : (status.st_size * 2 + static_cast<long>(status.st_nlink)) * 01000000 +
                            status.st_mode;
  }

  long on_names() {
    const auto name = path();
    struct stat status{};
    auto& slot = dice_.one_of(open_);
    int flags = (rarely() ? O_RDONLY : O_RDWR) | O_CLOEXEC;
    flags |= rarely() ? 0 : O_CREAT;
    flags |= rarely() ? O_EXCL : 0;
    for (const int flag : {O_TRUNC, O_APPEND}) flags |= dice_.percent(20) ? flag : 0;
    switch (dice_.below(8)) {
      case 0:
        return remove(name);
      case 1:
        return described(::stat(name.c_str(), &status), status);
      case 2:
        return ::access(name.c_str(), R_OK | W_OK);
      default:
        ::close(slot);
        slot = ::open(name.c_str(), flags, 0640);
        names_[slot] = name;
        return std::min(slot, 0);
    }
  }

  long remove(const std::string& name) {
    if (!rarely()) {
      if (::access(name.c_str(), F_OK) != 0) return 0;
      for (auto& slot : open_) {
        if (names_[slot] == name) ::close(std::exchange(slot, -1));
      }
    }
    return ::unlink(name.c_str());
  }

  long on_descriptors() {
    const int descriptor = dice_.one_of(open_);
    const auto at =
        static_cast<off_t>(dice_.percent(40) ? dice_.below(6) * 4096 : dice_.below(25'000));
    auto bytes =
        ferry::bench::Noise(dice_.any())
            .take(dice_.percent(30) ? 4096 : 1 + dice_.below(dice_.percent(80) ? 600 : 30'000));
    if (rarely()) bytes.clear();
    const auto hashed = [&](ssize_t count) {
      return count < 0 ? count
                       : static_cast<long>(std::hash<std::string>()(bytes.substr(0, count)) >> 1U);
    };
    struct stat status{};
    struct flock lock{static_cast<short>(dice_.below(3)), SEEK_SET, at, 10};
    switch (dice_.below(12)) {
      case 0:
      case 1:
        return ::pwrite(descriptor, bytes.data(), bytes.size(), at);
      case 2:
        return ::write(descriptor, bytes.data(), bytes.size());
      case 3:
      case 4:
        return hashed(::pread(descriptor, bytes.data(), bytes.size(), at));
      case 5:
        return hashed(::read(descriptor, bytes.data(), bytes.size()));
      case 6:
        return ::lseek(descriptor, rarely() ? -at : at / 4, static_cast<int>(dice_.below(3)));
      case 7:
        return dice_.percent(40) ? ::ftruncate(descriptor, at) : ::fsync(descriptor);
      case 8:
        return ::fcntl(descriptor, F_SETLK, &lock);
      default:
        return described(::fstat(descriptor, &status), status);
    }
  }

  long unusual() {
    const auto from = path();
    const auto to = path();
    if (dice_.percent(30)) return ::rename(from.c_str(), to.c_str());
    if (dice_.percent(50)) {
      const int copy = ::dup(dice_.one_of(open_));
      return ::close(std::exchange(dice_.one_of(open_), copy));
    }
    // The child sees the parent's locks, and moves its offsets.
    std::cout.flush();
    dice_.any();
    if (::fork() != 0) return std::min(::wait(nullptr), 0);
    for (const int descriptor : open_) {
      struct flock lock{F_WRLCK, SEEK_SET, 0, 0};
      std::cout << ::fcntl(descriptor, F_GETLK, &lock) << (lock.l_type == F_UNLCK)
                << ::write(descriptor, "child", 5) << '\n';
    }
    std::cout.flush();
    ::_exit(0);
  }

  ferry::test::Dice dice_;
  std::string directory_;
  std::array<int, 5> open_{};
  std::map<int, std::string> names_;
};

bool has_fast_path() {
  std::ifstream maps("/proc/self/maps");
  for (std::string line; std::getline(maps, line);) {
    if (line.find("ferry-fast-path") != std::string::npos) return true;
  }
  return false;
}

}  // namespace

int main(int count, char** arguments) {
  if (count != 4) return 2;
  Operations operations(std::strtoull(arguments[1], nullptr, 10), arguments[3]);
  int fast_paths = 0;
  for (auto left = std::strtol(arguments[2], nullptr, 10); left > 0; --left) {
    operations.perform_one();
    if (left % 100 == 0 && has_fast_path()) ++fast_paths;
  }
  std::cerr << fast_paths;
}
