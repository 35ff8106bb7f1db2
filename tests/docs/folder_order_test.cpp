// The part of the lint that keeps the folders of each layer in order.
#include <gmock/gmock.h>

#include "tests/support/served.hpp"

namespace ferry::test {
namespace {

using testing::HasSubstr;

/// What the lint says of a `file` that includes `header`. Empty if it passes.
std::string findings(const std::string& file, const std::string& header) {
  const Scratch scratch;
  write_file(scratch / file, "#include \"" + header + "\"\n");
  const std::string script = FERRY_SOURCE_DIR "/.ci/folder_order.py";
  const auto finished = run({"env", "-C", scratch.path(), "python3", script, file});
  EXPECT_EQ(finished.status, finished.err.empty() ? 0 : 1);
  return finished.err;
}

TEST(FolderOrder, AllowsAFolderItselfAndThoseBeforeIt) {
  EXPECT_EQ(findings("offload/cli/a.cpp", "offload/config/b.hpp"), "");
  EXPECT_EQ(findings("offload/pool/a.cpp", "offload/pool/member/b.hpp"), "");
}

TEST(FolderOrder, RefusesALaterFolder) {
  EXPECT_THAT(findings("offload/config/a.cpp", "offload/cli/b.hpp"), HasSubstr("a.cpp:1: config/"));
  EXPECT_THAT(findings("fsapi/backends/disk/a.cpp", "fsapi/backends/locker/b.hpp"),
              HasSubstr("only the folders before it"));
  EXPECT_THAT(findings("offload/config/a.cpp", "../cli/b.hpp"), HasSubstr("from the top"));
}

TEST(FolderOrder, RefusesAFolderThatIsNotListed) {
  for (const auto* file : {"offload/new/a.cpp", "offload/a.cpp", "fsapi/backends/new/a.cpp"}) {
    EXPECT_THAT(findings(file, "ferry/error.hpp"), HasSubstr("is not in the order"));
  }
}

}  // namespace
}  // namespace ferry::test
