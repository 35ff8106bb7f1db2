#include "persistence/state/data_directory.hpp"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <cerrno>
#include <thread>

#include "persistence/state/known_mounts.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

tl::unexpected<Error> failure(int os_error, const fs::path& path) {
  return tl::unexpected(Error::from_errno(os_error, "cannot use data directory " + path.string()));
}

Result<> make_private_directory(const fs::path& path) {
  std::error_code error;
  if (fs::create_directories(path, error)) fs::permissions(path, fs::perms::owner_all, error);
  if (error) return failure(error.value(), path);
  return {};
}

Result<Descriptor> lock(const fs::path& path, std::chrono::milliseconds patience) {
  Descriptor file(::open((path / "lock").c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0600));
  if (!file) return failure(errno, path);
  const auto deadline = std::chrono::steady_clock::now() + patience;
  while (::flock(file.get(), LOCK_EX | LOCK_NB) != 0) {
    if (errno != EWOULDBLOCK) return failure(errno, path);
    if (std::chrono::steady_clock::now() >= deadline) {
      return fail(Errc::busy, fmt::format("cannot use data directory {}: another node holds it "
                                          "(stop that node, or choose another with --data)",
                                          path.string()));
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(20));
  }
  return file;
}

}  // namespace

Result<> DataDirectory::prepare(const fs::path& path) {
  // With its disk away, a new node with a new identity would appear in the bare mount point.
  if (auto mounted = as_result([&] { KnownMounts().check_and_remember(path / "store"); });
      !mounted) {
    return tl::unexpected(mounted.error().within("cannot use data directory " + path.string()));
  }
  return make_private_directory(path);
}

Result<DataDirectory> DataDirectory::open(const fs::path& path,
                                          std::chrono::milliseconds patience) {
  if (auto made = prepare(path); !made) return tl::unexpected(made.error());
  auto held = lock(path, patience);
  if (!held) return tl::unexpected(held.error());

  const auto store_path = path / "store";
  if (auto made = make_private_directory(store_path); !made) return tl::unexpected(made.error());
  if (::chmod(store_path.c_str(), 0700) != 0) return failure(errno, path);
  auto store = open_rocks_store(store_path);
  if (!store) return tl::unexpected(store.error());

  DataDirectory directory;
  directory.path_ = path;
  directory.lock_ = std::move(*held);
  directory.store_ = std::move(*store);
  return directory;
}

}  // namespace ferry::detail
