// usage: ferry-test-operations SEED COUNT
// Makes random calls in the current directory, and prints each with its result.
#include <dirent.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <array>
#include <cstring>
#include <functional>
#include <iostream>
#include <set>
#include <utility>
#include <vector>

#include "tests/simulation/dice.hpp"

namespace {

class Operations {
 public:
  explicit Operations(std::uint64_t seed) : dice_(seed) { open_.fill(-1); }

  void perform_one() {
    const auto which = dice_.below(100);
    errno = 0;
    const auto result = which < 45 ? on_names() : which < 60 ? open() : on_descriptors();
    std::cout << " = " << (result < 0 ? std::strerror(errno) : std::to_string(result)) << '\n';
  }

 private:
  /// No symlink that it makes can lead out of the directory, where the answers would differ.
  std::string path() {
    std::string text(1, static_cast<char>('a' + dice_.below(4)));
    if (dice_.percent(40)) text += std::string("/") + static_cast<char>('a' + dice_.below(4));
    if (dice_.percent(3)) text += dice_.percent(50) ? "/" : "/" + std::string(256, 'x');
    return noted(dice_.percent(5) ? "./" + text : text);
  }

  template <class T>
  static T noted(T value) {
    std::cout << ' ' << value;
    return value;
  }
  off_t offset() {
    return noted(static_cast<off_t>(dice_.below(dice_.percent(70) ? 9000 : 400'000)));
  }

  std::string bytes() {
    std::string data(static_cast<std::size_t>(offset()), '\0');
    for (std::size_t i = 0, first = dice_.below(256); i < data.size(); ++i) {
      data[i] = static_cast<char>(first + i + i / 251);
    }
    return data;
  }

  static long described(int result, const struct stat& status) {
    if (result != 0) return result;
    std::cout << " mode " << std::oct << status.st_mode << std::dec << " links " << status.st_nlink;
    if (!S_ISDIR(status.st_mode)) std::cout << " size " << status.st_size;
    if (status.st_mtime < 2000)
      std::cout << " time " << status.st_mtime << '.' << status.st_mtim.tv_nsec;
    return 0;
  }

  static long digested(long count, const std::string& buffer) {
    if (count > 0)
      noted(std::hash<std::string>()(buffer.substr(0, static_cast<std::size_t>(count))));
    return count;
  }

  static long list(const std::string& path) {
    DIR* stream = ::opendir(path.c_str());
    if (stream == nullptr) return -1;
    std::set<std::string> names;
    while (const auto* entry = ::readdir(stream))
      names.insert(entry->d_name + (":" + std::to_string(entry->d_type)));
    for (const auto& name : names) noted(name);
    return ::closedir(stream);
  }

  long on_names() {
    const auto first = path();
    const auto second = path();
    const char* one = first.c_str();
    const char* two = second.c_str();
    std::string buffer(300, '\0');
    struct stat status{};
    const timespec time{static_cast<time_t>(dice_.below(2000)),
                        static_cast<long>(dice_.below(999))};
    const std::array times{time, time};
    const std::vector<std::pair<const char*, std::function<long()>>> calls{
        {"mkdir", [&] { return ::mkdir(one, 0775); }},
        {"rmdir", [&] { return ::rmdir(one); }},
        {"unlink", [&] { return ::unlink(one); }},
        {"unlink", [&] { return ::unlink(one); }},
        {"rename", [&] { return ::rename(one, two); }},
        {"noreplace", [&] { return ::renameat2(AT_FDCWD, one, AT_FDCWD, two, RENAME_NOREPLACE); }},
        {"exchange", [&] { return ::renameat2(AT_FDCWD, one, AT_FDCWD, two, RENAME_EXCHANGE); }},
        {"link", [&] { return ::link(one, two); }},
        {"symlink", [&] { return ::symlink(two, one); }},
        {"readlink",
         [&] { return digested(::readlink(one, buffer.data(), buffer.size()), buffer); }},
        {"stat", [&] { return described(::stat(one, &status), status); }},
        {"lstat", [&] { return described(::lstat(one, &status), status); }},
        {"list", [&] { return list(dice_.percent(30) ? "." : first); }},
        {"access", [&] { return ::access(one, noted(static_cast<int>(dice_.below(8)))); }},
        {"chmod",
         [&] {
           return ::chmod(one, noted(static_cast<mode_t>(dice_.below(0100) |
                                                         (dice_.percent(80) ? 0700 : 0500))));
         }},
        {"truncate", [&] { return ::truncate(one, offset()); }},
        {"times", [&] { return ::utimensat(AT_FDCWD, one, times.data(), AT_SYMLINK_NOFOLLOW); }},
        {"setxattr",
         [&] {
           return ::setxattr(one, "user.a", two, second.size(),
                             noted(static_cast<int>(dice_.below(3))));
         }},
        {"getxattr",
         [&] {
           return digested(::getxattr(one, "user.a", buffer.data(), noted(dice_.below(5))), buffer);
         }},
        {"removexattr", [&] { return ::removexattr(one, "user.a"); }},
    };
    const auto& [name, call] = dice_.one_of(calls);
    noted(name);
    return call();
  }

  long open() {
    noted("open");
    constexpr std::array modes{O_RDONLY, O_WRONLY, O_RDWR, O_RDWR};
    int flags = dice_.one_of(modes) | (dice_.percent(60) ? O_CREAT : 0);
    if ((flags & O_CREAT) != 0 && dice_.percent(20)) flags |= O_EXCL;
    if ((flags & O_CREAT) == 0 && dice_.percent(10)) flags |= O_DIRECTORY;
    if ((flags & O_ACCMODE) != O_RDONLY && dice_.percent(40))
      flags |= dice_.percent(50) ? O_TRUNC : O_APPEND;
    if (dice_.percent(10)) flags |= O_NOFOLLOW;
    const auto name = path();
    const int opened = ::open(name.c_str(), noted(flags), 0666);
    if (opened < 0) return -1;
    ::close(std::exchange(open_.at(noted(dice_.below(open_.size()))), opened));
    return 0;
  }

  long on_descriptors() {
    int& file = open_.at(noted(dice_.below(open_.size())));
    const int other = open_.at(noted(dice_.below(open_.size())));
    auto data = bytes();
    const auto at = offset();
    struct stat status{};
    // A directory's offsets mean something else on each file system.
    const bool seeks = ::fstat(file, &status) != 0 || !S_ISDIR(status.st_mode);
    const std::array<iovec, 2> halves{
        {{data.data(), data.size() / 2}, {data.data(), data.size() / 3}}};
    const std::vector<std::pair<const char*, std::function<long()>>> calls{
        {"read", [&] { return digested(::read(file, data.data(), data.size()), data); }},
        {"pread", [&] { return digested(::pread(file, data.data(), data.size(), at), data); }},
        {"pread", [&] { return digested(::pread(file, data.data(), data.size(), at / 8), data); }},
        {"write", [&] { return ::write(file, data.data(), data.size()); }},
        {"writev", [&] { return ::writev(file, halves.data(), halves.size()); }},
        {"pwrite", [&] { return ::pwrite(file, data.data(), data.size(), at); }},
        {"seek",
         [&] {
           return seeks ? ::lseek(file, at - 4000, noted(static_cast<int>(dice_.below(3)))) : 0;
         }},
        {"ftruncate", [&] { return ::ftruncate(file, at); }},
        {"fstat", [&] { return described(::fstat(file, &status), status); }},
        {"punch",
         [&] {
           return seeks ? ::fallocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, at, 5000)
                        : 0;
         }},
        {"dup", [&] { return other < 0 ? 0 : ::close(std::exchange(file, ::dup(other))); }},
        {"close",
         [&] { return dice_.percent(10) ? ::fsync(file) : ::close(std::exchange(file, -1)); }},
    };
    const auto& [name, call] = dice_.one_of(calls);
    noted(name);
    return call();
  }

  ferry::test::Dice dice_;
  std::array<int, 4> open_{};
};

}  // namespace

int main(int count, char** arguments) try {
  if (count != 3) return 2;
  Operations operations(std::stoull(arguments[1]));
  for (auto left = std::stoul(arguments[2]); left > 0; --left) operations.perform_one();
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
