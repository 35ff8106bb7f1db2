// Files whose descriptors their home has closed, and that other programs then change.
#include <fcntl.h>
#include <gtest/gtest.h>

#include "fsapi/session/home/disk_file.hpp"
#include "tests/support/scratch.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

class ParkedFile : public testing::Test {
 protected:
  ParkedFile() {
    test::write_file(path, "old");
    file.offer(Descriptor(::open(path.c_str(), O_RDWR | O_CLOEXEC)), O_RDWR);
    EXPECT_TRUE(file.park(scratch / "kept"));
  }

  Result<std::uint64_t> write(const std::optional<Author>& author) {
    return file.write_as(author, 0, std::as_bytes(std::span("new", 3)), false);
  }

  test::Scratch scratch;
  fs::path path = scratch / "directory/file";
  DiskFile file;
};

TEST_F(ParkedFile, ThatMissedARollbackSkipsOnlyTheWritesOfTheReplay) {
  const Author task{1, Epoch::first};
  fs::rename(scratch / "directory", scratch / "away");
  ASSERT_TRUE(file.perform(Action::undo, task.task, std::nullopt));
  fs::rename(scratch / "away", scratch / "directory");
  EXPECT_TRUE(file.is_gone()) << "or a new open would share it";
  EXPECT_TRUE(write(task));
  EXPECT_FALSE(write(std::nullopt));

  ASSERT_TRUE(file.flush());
  EXPECT_FALSE(write(task));
  EXPECT_FALSE(file.perform(Action::truncate, 0, task));
  EXPECT_EQ(test::read_file(path), "old");
}

TEST_F(ParkedFile, ThatHasBeenMadeReadOnlyCanStillBeRead) {
  constexpr uid_t nobody = 65534;
  const auto user = ::geteuid();
  fs::permissions(scratch.path(), static_cast<fs::perms>(0711));
  fs::permissions(path, static_cast<fs::perms>(0444));
  ASSERT_EQ(::seteuid(user == 0 ? nobody : user), 0);
  std::string bytes(3, '\0');
  EXPECT_TRUE(file.read(0, std::as_writable_bytes(std::span(bytes))));
  ASSERT_EQ(::seteuid(user), 0);
  EXPECT_EQ(bytes, "old");
}

}  // namespace
}  // namespace ferry::detail
