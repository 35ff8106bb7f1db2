#include "persistence/state/known_directories.hpp"

#include <fcntl.h>
#include <fmt/core.h>

#include "persistence/base/directory_identity.hpp"
#include "persistence/base/paths.hpp"
#include "persistence/base/shell_word.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

const std::string key_prefix = "directory/";

Descriptor open_directory(const fs::path& path) {
  // Some parts of an identity can be asked only through a descriptor that is open for reading.
  const int number = ::open(path.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  return Descriptor(number >= 0 || errno != EACCES
                        ? number
                        : ::open(path.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC));
}

Error refusal(const fs::path& path, const char* why) {
  return {Errc::io,
          fmt::format("{0} {1} (mount its disk, or to use it as it is now, run ferry accept {2})",
                      path.string(), why, shell_word(path.string())),
          ENODEV};
}

}  // namespace

Error another_directory_at(const fs::path& path) {
  return refusal(path, "is not the directory that was there before");
}

KnownDirectories::Record KnownDirectories::record_of(const fs::path& path) {
  const MutexLock lock(mutex_);
  if (const auto found = records_.find(path); found != records_.end()) return found->second;
  const auto stored =
      store_ != nullptr ? value_or_throw(store_->get(key_prefix + path.string())) : std::nullopt;
  return records_[path] = {stored.value_or(""), stored.has_value()};
}

/// If the store refuses it, the identity still holds for this run.
Result<> KnownDirectories::remember(const fs::path& path, const std::string& identity) {
  auto stored =
      store_ != nullptr ? store_->commit({{key_prefix + path.string(), identity}}) : Result<>();
  const MutexLock lock(mutex_);
  records_[path] = {identity, stored.has_value()};
  return stored;
}

Descriptor KnownDirectories::open(const fs::path& path, Use use) {
  auto directory = open_directory(path);
  if (!directory) {
    const int cause = errno;
    const bool is_missing = cause == ENOENT || cause == ENOTDIR;
    throw Error(
        Errc::io,
        fmt::format("cannot reach {}: {}", path.string(),
                    is_missing ? "it is not there" : std::generic_category().message(cause)),
        cause == EACCES || cause == EMFILE || cause == ENFILE ? cause : ENODEV);
  }
  const auto identity = identity_of(directory);
  const auto known = record_of(path);
  if (!known.identity.empty()) {
    if (!is_same_directory(known.identity, identity)) {
      mounts_.check(path);
      throw another_directory_at(path);
    }
    if (!known.is_stored) std::ignore = remember(path, identity);
    return directory;
  }
  mounts_.check_and_remember(path);
  const bool is_empty = holds_nothing(directory.proc_path());
  if (is_empty && known.expects_files) throw refusal(path, "had files, and is empty");
  if (!is_empty || use == Use::write || is_mount_point(real_path(path))) {
    std::ignore = remember(path, identity);
  }
  return directory;
}

bool KnownDirectories::knows(const fs::path& path) { return !record_of(path).identity.empty(); }

void KnownDirectories::expect_files(const fs::path& path) {
  std::ignore = record_of(path);
  const MutexLock lock(mutex_);
  records_[path].expects_files = true;
}

std::set<fs::path> KnownDirectories::accept(const fs::path& path) {
  const auto top = real_path(path);
  std::set<fs::path> accepted;
  for (const auto& point : mounts_.forget(top)) accepted.insert(point);

  if (store_ != nullptr) {
    for (const auto& key : value_or_throw(store_->keys(key_prefix))) {
      std::ignore = record_of(key.substr(key_prefix.size()));
    }
  }
  MutexLock lock(mutex_);
  const auto records = records_;
  lock.unlock();
  for (const auto& [given, known] : records) {
    const auto directory = is_at_or_below(real_path(given).native(), without_slash(top))
                               ? open_directory(given)
                               : Descriptor();
    if (!directory) continue;
    const auto identity = identity_of(directory);
    if (known.identity.empty() ? !known.expects_files
                               : is_same_directory(known.identity, identity)) {
      continue;
    }
    value_or_throw(remember(given, identity));
    accepted.insert(given);
  }
  return accepted;
}

}  // namespace ferry::detail
