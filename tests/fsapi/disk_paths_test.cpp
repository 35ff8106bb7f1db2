#include "fsapi/disk/disk_paths.hpp"

#include <fcntl.h>
#include <gtest/gtest.h>

#include "tests/support/scratch.hpp"

namespace ferry::test {
namespace {

using namespace detail;

/// The file that was opened, or the number of the error.
std::string outcome_of(const Descriptor& opened) {
  return opened ? absolute_path_of(opened).string() : std::to_string(errno);
}

TEST(DiskPaths, WithoutOpenat2EachPathHasTheSameOutcome) {
  const Scratch top;
  write_file(top / "folder/file", "");
  std::filesystem::create_directory_symlink("folder", top / "link");
  std::filesystem::create_symlink("file", top / "folder/link");
  std::filesystem::create_symlink("nowhere", top / "broken");
  const Descriptor root(::open(top.path().c_str(), O_PATH | O_CLOEXEC));
  for (const auto* path :
       {"", ".", "folder", "folder/", "./folder//file", "folder/file/x", "folder/link", "link",
        "link/file", "broken", "missing", "missing/file", "..", "../x", "/etc"}) {
    for (const int flags :
         {O_RDONLY, O_RDWR, O_PATH, O_PATH | O_NOFOLLOW, O_RDONLY | O_NOFOLLOW,
          O_PATH | O_DIRECTORY, O_RDONLY | O_DIRECTORY, O_RDONLY | O_DIRECTORY | O_NOFOLLOW}) {
      const auto expected = outcome_of(open_beneath(root, path, flags));
      EXPECT_EQ(outcome_of(open_name_by_name(root, path, flags)), expected) << path << ' ' << flags;
    }
  }
  EXPECT_EQ(outcome_of(open_name_by_name(root, "link/file", O_RDONLY)), std::to_string(ELOOP));
}

}  // namespace
}  // namespace ferry::test
