#include "fsapi/backends/store/store_directory.hpp"

#include <fmt/core.h>

#include <cerrno>
#include <climits>

#include "fsapi/backends/store/cache/offline_cache.hpp"
#include "fsapi/session/open_files.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {

void sync_to_store(OpenFiles& open_files, const StoreDirectory& directory, SyncedBy asker) {
  using Rewrites = OfflineCache::Rewrites;
  auto& offline_cache = *directory.offline_cache;
  const auto collected = open_files.settle_below(offline_cache.blob_of(0).parent_path());
  offline_cache.sync(directory.top, asker == SyncedBy::app ? Rewrites::send : Rewrites::leave);
  value_or_throw(collected);
}

ItemStatus settled(OpenFiles& open_files, OfflineCache& offline_cache, ItemStatus status) {
  struct stat blob{};
  if (!status.has_writers || ::stat(offline_cache.blob_of(status.id).c_str(), &blob) != 0) {
    return status;
  }
  open_files.settler_of(blob)();
  return offline_cache.status(status.id);
}

std::string path_below(const std::string& top, const std::string& path) {
  if (path.empty()) refuse(ENOENT);
  if (path.find('\0') != std::string::npos) refuse(EINVAL);
  if (path.size() >= PATH_MAX) refuse(ENAMETOOLONG);
  const auto plain = without_slash(std::filesystem::path(path).lexically_normal());
  if (path.starts_with('/') || plain == ".." || plain.starts_with("../")) {
    throw outside_the_grant();
  }
  return plain == "." ? top : join_path(top, plain);
}

std::vector<std::string> send_changes(const StoreDirectory& directory, const std::string& spelling,
                                      std::chrono::nanoseconds since) {
  std::vector<std::string> warnings;
  try {
    if (const auto why = directory.offline_cache->flush(directory.top)) {
      directory.offline_cache->sync_names();
      const auto count = directory.offline_cache->report(directory.top).changes;
      warnings.push_back(fmt::format("{} change{} to {} kept here until ferry sync: {}", count,
                                     count == 1 ? "" : "s", spelling, why->what()));
    }
  } catch (const Error& error) {
    throw Error(error.code(),
                fmt::format("cannot send {}: {}; it is kept here for ferry sync or ferry discard",
                            spelling, error.what()),
                error.os_error());
  }
  for (auto& warning : warnings_below(directory, since)) warnings.push_back(std::move(warning));
  return warnings;
}

std::vector<std::string> warnings_below(const StoreDirectory& directory,
                                        std::chrono::nanoseconds since) {
  auto warnings = directory.offline_cache->advice(directory.top);
  for (const auto& conflict : directory.offline_cache->conflicts(directory.top)) {
    if (conflict.time < since) continue;
    if (conflict.is_incomplete == true) {
      warnings.push_back(
          fmt::format("{} was not written whole, so it keeps its old version; the "
                      "part that was written is {} (see ferry conflicts)",
                      leaf_of(conflict.path), leaf_of(conflict.copy)));
      continue;
    }
    warnings.push_back(fmt::format(
        "{} was changed in the store too{} (see ferry conflicts)", leaf_of(conflict.path),
        conflict.copy.empty()
            ? ""
            : fmt::format("; {} copy is {}", conflict.has_client_won ? "the store's" : "this",
                          leaf_of(conflict.copy))));
  }
  return warnings;
}

}  // namespace ferry::detail
