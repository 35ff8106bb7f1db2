#include "fsapi/vfs/file_system.hpp"

#include <system_error>
#include <thread>

#include "actors/hosting/elastic_pool.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {

void retry_lock(const std::function<bool()>& attempt) {
  Duration pause = std::chrono::milliseconds(1);
  while (!attempt()) {
    const ElasticPool::Waiting waiting;
    std::this_thread::sleep_for(pause);
    pause = std::min<Duration>(2 * pause, limits::lock_retry);
    throw_if_cancelled();
  }
}

void FileHandle::lock(const FileLock& lock) {
  retry_lock([&] { return try_lock(lock); });
}

std::string FileSystem::get_xattr(Ino /*ino*/, const std::string& /*name*/) { refuse(ENOTSUP); }

void FileSystem::set_xattr(Ino /*ino*/, const std::string& /*name*/,
                           const std::optional<std::string>& /*value*/, int /*flags*/) {
  refuse(ENOTSUP);
}

void refuse(int os_error) {
  throw Error(Error::from_errno(os_error, "").code(), std::generic_category().message(os_error),
              os_error);
}

}  // namespace ferry::detail
