#include "fsapi/backends/store/posix_store.hpp"

#include <sys/stat.h>

#include "fsapi/backends/store/records.hpp"

namespace ferry::detail {

std::string PosixStore::put(const std::string& path, const Upload& upload,
                            const Expected& expected) {
  const std::uint32_t mode = path.ends_with('/') ? S_IFDIR | 0755 : S_IFREG | 0644;
  return put_with(path, upload, expected, {mode, wall_clock()});
}

std::vector<ObjectInfo> PosixStore::query(const std::string& directory,
                                          const std::string& /*prefix*/) {
  const auto entries = entries_in(directory);
  return {entries.begin(), entries.end()};
}

std::vector<EntryInfo> entries_in(ObjectStore& store, const std::string& directory) {
  if (auto* posix = dynamic_cast<PosixStore*>(&store)) return posix->entries_in(directory);
  std::vector<EntryInfo> entries;
  for (auto& info : store.query(directory, "")) entries.push_back({std::move(info)});
  return entries;
}

std::optional<EntryInfo> entry_at(ObjectStore& store, const std::string& path) {
  if (auto* posix = dynamic_cast<PosixStore*>(&store)) return posix->entry_at(path);
  auto info = store.stat(path);
  return info ? std::optional(EntryInfo{std::move(*info)}) : std::nullopt;
}

}  // namespace ferry::detail
