// What the tests of full and unplugged disks share.
#pragma once

#include "tests/remote/client.hpp"
#include "tests/support/disks/small_disk.hpp"

namespace ferry::test {

namespace fs = std::filesystem;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;

inline constexpr std::size_t kib = 1024;
inline constexpr std::size_t mib = kib * kib;

/// Mounts `disk` on `directory`, which keeps its files. No node may be using them.
class MovedOnto {
 public:
  MovedOnto(const SmallDisk& disk, fs::path directory) : directory_(std::move(directory)) {
    fs::create_directories(directory_);
    fs::remove_all(directory_ / "store/reserve");  // It was sized for a larger disk.
    fs::copy(directory_, disk.device(), fs::copy_options::recursive);
    fs::remove_all(directory_);
    fs::create_directory(directory_);
    disk.plug_in_at(directory_);
  }
  MovedOnto(const MovedOnto&) = delete;
  MovedOnto& operator=(const MovedOnto&) = delete;
  ~MovedOnto() { unplug(); }

  void unplug() const { ::umount2(directory_.c_str(), MNT_DETACH); }

 private:
  fs::path directory_;
};

/// Every file at or below `top`, with its contents.
inline Files files_below(const fs::path& top) {
  Files files;
  for (const auto& each : fs::recursive_directory_iterator(top)) {
    if (each.is_regular_file()) files[each.path().lexically_relative(top)] = read_file(each);
  }
  return files;
}

}  // namespace ferry::test
