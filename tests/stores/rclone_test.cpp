#include "tests/stores/plugin.hpp"

namespace ferry::test {
namespace {

TEST(Rclone, AnUploadThatFailsLeavesTheOldVersion) {
  const StoreServer server("rclone");
  plant(server, {{"file", "old"}});
  const Upload failing{4U << 20U, [](std::uint64_t offset, std::span<char>) {
                         if (offset > 3U << 20U) throw store_error(EIO, "the disk has failed");
                       }};
  const Plugin store(server);
  EXPECT_FAILS(store->put("file", failing, {}), io, "the disk has failed");
  EXPECT_EQ(store.get("file"), "old");
}

TEST(Rclone, ItsOwnTimeLimitsAndVariablesDoNotEndOrSkipAChange) {
  const StoreServer server("rclone");
  // A limit this short ends every request, as the usual hour ends a long one.
  const Scratch programs;
  write_file(programs / "rclone",
             "#!/bin/sh\nshift\nPATH=${PATH#*:} exec rclone rcd "
             "--rc-server-read-timeout=1ns --rc-server-write-timeout=1ns \"$@\"\n");
  std::filesystem::permissions(programs / "rclone", std::filesystem::perms::owner_all);
  plant(server, {{"file", "old"}});
  const Client client(server.table("v", ""));
  write_file(client.here / "file", "newer");
  const auto path = fmt::format("PATH={}:{}", programs.path().string(), std::getenv("PATH"));
  EXPECT_TRUE(
      ends_with(run(Words{"env", path, "RCLONE_DRY_RUN=true", "RCLONE_IGNORE_EXISTING=true"} +
                    client.command({"cp", "file", "v"})),
                0));
  EXPECT_EQ(files_below(server.files()), (Files{{"file", "newer"}}));
}

TEST(Rclone, ADirectoryThatItCannotReadIsNotAnEmptyOne) {
  need(Need::user_namespace);
  const StoreServer server("rclone");
  plant(server, {{"shut/file", "x"}});
  const Client client(server.table("v", ""));
  std::filesystem::permissions(server.files() / "shut", std::filesystem::perms::none);
  // In a user namespace with no users, not even root may read it.
  const auto listed = run(Words{"unshare", "-U"} + client.command({"ls", "v/shut"}));
  std::filesystem::permissions(server.files() / "shut", std::filesystem::perms::owner_all);
  EXPECT_TRUE(ends_with(listed, 1, "permission denied"));
}

TEST(Rclone, LeavesADirectoryOnAServerThatHidesDotNames) {
  const StoreServer server("nginx");
  plant(server, {{"folder/.env", "settings"}});
  auto password = run({"rclone", "obscure", "secret-pw"}).out;
  password.pop_back();
  const Plugin store({.scheme = "rclone",
                      .host = "far",
                      .environment = {{"RCLONE_CONFIG", "/dev/null"},
                                      {"RCLONE_CONFIG_FAR_TYPE", "webdav"},
                                      {"RCLONE_CONFIG_FAR_URL", "http://" + server.address()},
                                      {"RCLONE_CONFIG_FAR_USER", "tester"},
                                      {"RCLONE_CONFIG_FAR_PASS", password}},
                      .writer = "b0"});
  EXPECT_EQ(errno_from([&] { store->remove("folder/", {}); }), ENOTEMPTY);
  EXPECT_EQ(files_below(server.files()), (Files{{"folder/.env", "settings"}}));
}

}  // namespace
}  // namespace ferry::test
