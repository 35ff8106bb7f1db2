#pragma once

// How a test says what it needs from the machine:
//
//   TEST(Disk, SaysWhenItIsFull) {
//     need(Need::user_namespace);
//     run({"unshare", "-Urm", "sh", "-c", "mount -t tmpfs -o size=1m none ..."});
//
// Each need is decided by trying it. Where the machine refuses, the test is left out, and
// `./dev test` ends by naming it with the reason. With FERRY_TEST_EVERYTHING=1, as in CI, it fails.

#include <gtest/gtest.h>
#include <sys/socket.h>

#include <array>
#include <map>
#include <mutex>

#include "tests/support/process.hpp"

namespace ferry::test {

enum class Need {
  root,               ///< Giving a file to another user, and becoming that user.
  mounts,             ///< Mounting a tmpfs with no user namespace: `unshare -m`.
  loop_device,        ///< Mounting a file system image: `unshare -m mount -o loop`.
  fuse,               ///< Mounting with FUSE, as `ferry mount` does.
  user_namespace,     ///< `unshare -Urm`, and mounting a tmpfs there.
  pid_namespace,      ///< `unshare -Urm --pid --fork --mount-proc`.
  network_namespace,  ///< `unshare -Urnm`, and making bridges and veth pairs there.
  fuse_in_namespace,  ///< Mounting with FUSE inside `unshare -Urm`, as `ferry exec` does.
  overlay,            ///< Mounting an overlay inside `unshare -Urm`.
  ipv6,               ///< Listening on ::1.
  sandbox,            ///< The namespaces that confine a worker, and Landlock.
  pure_ftpd,          ///< Pure-FTPd, which `./dev test` downloads and cannot install.
};

namespace needs {

/// Mounts through fusermount3, as libfuse does for an ordinary user, and unmounts again.
inline Finished try_fuse(const std::string& point) {
  std::array<int, 2> ends{};
  if (::socketpair(AF_UNIX, SOCK_STREAM, 0, ends.data()) != 0) return {1, "", "no socket pair"};
  auto mounted = run({"env", "_FUSE_COMMFD=" + std::to_string(ends[0]), "fusermount3", point});
  for (const int end : ends) ::close(end);
  if (mounted.status == 0) run({"fusermount3", "-uz", point});
  return mounted;
}

struct Trial {
  std::string name;  ///< Completes "it needs ...".
  Finished result;
};

inline Trial attempt(Need what) {
  const Scratch scratch;
  const auto sh = [&](std::vector<std::string> words, const std::string& script) {
    words.insert(words.end(), {"sh", "-ec", "PATH=$PATH:/usr/sbin:/sbin\n" + script});
    words.push_back(scratch.path());
    return run(words);
  };
  const std::string tmpfs = R"(mount -t tmpfs none "$0")";
  switch (what) {
    case Need::root:
      return {"root", sh({}, R"(touch "$0/file"; chown 1234:5678 "$0/file"
                                setpriv --reuid=65534 --regid=65534 --clear-groups true)")};
    case Need::mounts:
      return {"the right to mount", sh({"unshare", "-m"}, tmpfs)};
    case Need::loop_device:
      return {"a loop device", sh({"unshare", "-m"}, R"(cd "$0"; mkdir point; truncate -s 1M image
                                                        mke2fs -q image; mount -o loop image point)")};
    case Need::fuse:
      return {"FUSE", try_fuse(scratch.path())};
    case Need::user_namespace:
      return {"user namespaces", sh({"unshare", "-Urm"}, tmpfs)};
    case Need::pid_namespace:
      return {"pid namespaces", sh({"unshare", "-Urm", "--pid", "--fork", "--mount-proc"}, "true")};
    case Need::network_namespace:
      return {
          "network namespaces",
          sh({"unshare", "-Urnm"}, tmpfs + "; ip link add lan up type bridge\n"
                                           "ip link add one master lan type veth peer name two")};
    case Need::fuse_in_namespace:
      return {"FUSE in a user namespace", sh({"unshare", "-Urm"}, R"(exec 3<>/dev/fuse
          mount -ni -t fuse -o fd=3,rootmode=40000,user_id=0,group_id=0 probe "$0")")};
    case Need::sandbox:
      // 444 is landlock_create_ruleset, which is here asked for its version.
      return {"namespaces and Landlock", sh({"unshare", "-Urmnp", "--fork"}, tmpfs + R"(
          python3 -c 'import ctypes; exit(ctypes.CDLL(None).syscall(444, 0, 0, 1) < 1)')")};
    case Need::pure_ftpd:
      return {"Pure-FTPd",
              run({std::filesystem::path(__FILE__).replace_filename("servers/unpack-pure-ftpd"),
                   "--find"})};
    case Need::overlay:
      return {"overlays in a user namespace", sh({"unshare", "-Urm"}, R"(cd "$0"; mkdir a b point
          mount -t overlay -o lowerdir=a:b none point)")};
    case Need::ipv6:
      return {
          "IPv6 on loopback",
          run({"python3", "-c", "import socket; socket.socket(socket.AF_INET6).bind(('::1', 0))"})};
  }
  throw std::logic_error("an unknown need");
}

/// Says what the machine lacks and how it refused, or nothing if it has it. Each is tried once.
inline std::string lack(Need what) {
  static std::mutex mutex;
  static std::map<Need, std::string> known;
  const std::lock_guard lock(mutex);
  if (const auto found = known.find(what); found != known.end()) return found->second;
  const auto [name, result] = attempt(what);
  if (result.status == 0) return known[what];
  // The last part of the last line is the cause, free of the names of scratch files.
  auto cause = result.err.substr(0, result.err.find("\n       dmesg"));
  cause.erase(cause.find_last_not_of(".\n") + 1);
  if (const auto colon = cause.rfind(": "); colon != std::string::npos) cause.erase(0, colon + 2);
  if (cause.empty()) cause = "a trial ended with status " + std::to_string(result.status);
  return known[what] = name + " (" + cause.substr(0, cause.find('\n')) + ")";
}

/// Fails the running test if nothing may be left out. Otherwise adds a line to the file that
/// FERRY_LEFT_OUT names, from which `./dev test` makes its summary.
inline void leave_out(const std::string& lacking, const std::string& part) {
  const char* everything = std::getenv("FERRY_TEST_EVERYTHING");
  if (everything != nullptr && std::string_view(everything) == "1") {
    GTEST_FAIL() << "FERRY_TEST_EVERYTHING is set, and this test needs " << lacking;
  }
  const auto* test = testing::UnitTest::GetInstance()->current_test_info();
  if (const char* list = std::getenv("FERRY_LEFT_OUT"); list != nullptr && test != nullptr) {
    std::ofstream(list, std::ios::app) << lacking + '\t' + test->test_suite_name() + '.' +
                                              test->name() + (part.empty() ? "" : ": " + part) +
                                              '\n';
  }
  if (part.empty()) GTEST_SKIP() << "it needs " << lacking;
}

}  // namespace needs

/// Ends the running test here unless the machine has `what`. It may be called from the test's
/// body, a fixture's constructor or a helper, on the test's own thread.
inline void need(Need what) {
  const auto lacking = needs::lack(what);
  if (lacking.empty()) return;
  needs::leave_out(lacking, "");
  // GoogleTest takes this exception to mean that the result has been reported already.
  throw testing::AssertionException(
      {testing::TestPartResult::kSkip, __FILE__, __LINE__, ("it needs " + lacking).c_str()});
}

/// For a test of which only one part needs `what`: `if (can(Need::fuse, "through a mount")) ...`.
inline bool can(Need what, const std::string& part) {
  const auto lacking = needs::lack(what);
  if (!lacking.empty()) needs::leave_out(lacking, part);
  return lacking.empty();
}

}  // namespace ferry::test
