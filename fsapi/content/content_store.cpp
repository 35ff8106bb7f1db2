#include "fsapi/content/content_store.hpp"

#include <fcntl.h>
#include <fmt/core.h>

#include <random>

#include "actors/identity/keys.hpp"
#include "actors/identity/node_ids.hpp"
#include "fsapi/vfs/limits.hpp"
#include "persistence/base/descriptor.hpp"
#include "persistence/base/disk_space.hpp"

namespace ferry::detail::content {
namespace {

namespace fs = std::filesystem;

constexpr unsigned bucket_count = 64;
constexpr std::uint64_t disk_block_bytes = 4096;
/// An entry's time tells when it was last used, to within this much.
constexpr std::time_t use_precision_seconds = 3600;

std::string bucket_of(const ContentHash& key) {
  return fmt::format("{:02}", static_cast<unsigned char>(key.front()) % bucket_count);
}

fs::path partition_of(const CacheDirectory& cache, const NodeId& peer) {
  return cache.path / (peer ? to_hex(device_key(peer)) : "own");
}

std::vector<fs::path> paths_in(const fs::path& directory) {
  std::vector<fs::path> paths;
  std::error_code error;
  for (fs::directory_iterator each(directory, error); !error && each != fs::directory_iterator();
       each.increment(error)) {
    paths.push_back(each->path());
  }
  return paths;
}

/// Removes the entries of one bucket that were used longest ago, until at most `kept(bytes that it
/// has)` are left.
void trim(const fs::path& top, const std::string& bucket,
          const std::function<std::uint64_t(std::uint64_t)>& kept) {
  std::vector<std::tuple<Moment, std::uint64_t, std::string>> entries;
  std::uint64_t used = 0;
  for (const auto& partition : paths_in(top)) {
    for (const auto& path : paths_in(partition / bucket)) {
      struct stat status{};
      if (::lstat(path.c_str(), &status) != 0) continue;
      const auto bytes = static_cast<std::uint64_t>(status.st_blocks) * 512;
      entries.emplace_back(Moment::of(status.st_mtim), bytes, path);
      used += bytes;
    }
  }
  const auto most = kept(used);
  if (used > most) std::ranges::sort(entries);
  for (auto entry = entries.begin(); used > most; used -= std::get<1>(*entry++))
    ::unlink(std::get<2>(*entry).c_str());
}

class DiskStore final : public ContentStore {
 public:
  DiskStore(CacheDirectory cache, fs::path partition)
      : cache_(std::move(cache)), partition_(std::move(partition)) {}

  std::vector<std::string> get(const std::vector<ContentHash>& keys) override {
    std::vector<std::string> values;
    values.reserve(keys.size());
    for (const auto& key : keys) values.push_back(is_valid(key) ? read(key) : "");
    return values;
  }

  void put(const std::vector<Entry>& entries) override {
    if (entries.empty() || cache_.capacity_bytes == 0) return;
    const bool has_room = disk_has_room();
    for (const auto& [key, value] : entries) {
      if (!is_valid(key) || value.size() > limits::cache_entry_bytes) continue;
      if (has_room) write(key, value);
      if (!is_time_to_trim(value.size())) continue;
      trim(cache_.path, bucket_of(key), [&](std::uint64_t used) {
        return has_room ? cache_.capacity_bytes / bucket_count / 16 * 13 : used / 2;
      });
    }
  }

  bool is_empty() override {
    return cache_.capacity_bytes == 0 || ::access(partition_.c_str(), F_OK) != 0;
  }

 private:
  [[nodiscard]] bool is_valid(const ContentHash& key) const {
    return key.size() == content_hash_bytes && cache_.capacity_bytes > 0;
  }
  [[nodiscard]] std::string path_of(const ContentHash& key) const {
    return fmt::format("{}/{}/{}", partition_.native(), bucket_of(key), to_hex(key));
  }

  [[nodiscard]] std::string read(const ContentHash& key) const {
    const Descriptor file(::open(path_of(key).c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
    struct stat status{};
    if (!file || ::fstat(file.get(), &status) != 0 ||
        std::cmp_greater(status.st_size, limits::cache_entry_bytes)) {
      return {};
    }
    std::string value(static_cast<std::size_t>(status.st_size), '\0');
    if (::read(file.get(), value.data(), value.size()) != status.st_size) return {};
    if (status.st_mtime < std::time(nullptr) - use_precision_seconds)
      ::futimens(file.get(), nullptr);
    return value;
  }

  // In place, as a reader checks what it gets. ext4 would flush a file that replaces another.
  void write(const ContentHash& key, const std::string& value) const {
    const auto path = path_of(key);
    const auto create = [&] {
      return Descriptor(::open(path.c_str(), O_WRONLY | O_CREAT | O_CLOEXEC | O_NONBLOCK, 0600));
    };
    auto file = create();
    if (!file && errno == ENOENT) {
      for (const auto& directory : {cache_.path, partition_, partition_ / bucket_of(key)})
        ::mkdir(directory.c_str(), 0700);
      file = create();
    }
    if (!file) return;
    const auto size = static_cast<off_t>(value.size());
    const bool is_whole =
        ::write(file.get(), value.data(), value.size()) == size &&
        (::lseek(file.get(), 0, SEEK_END) == size || ::ftruncate(file.get(), size) == 0);
    if (!is_whole) ::unlink(path.c_str());
  }

  [[nodiscard]] bool disk_has_room() const {
    const auto space = disk_space(cache_.path.parent_path());
    return space && space->free_inodes > limits::cache_free_inodes &&
           space->free_bytes > std::min(limits::cache_free_bytes, space->capacity_bytes / 4);
  }

  /// By chance, so that no process has to remember anything: on average, whenever a bucket has been
  /// given a sixteenth of what it may hold.
  [[nodiscard]] bool is_time_to_trim(std::size_t added) const {
    thread_local std::mt19937_64 random(std::random_device{}());
    return random() % (cache_.capacity_bytes / bucket_count / 16 + 1) < added + disk_block_bytes;
  }

  const CacheDirectory cache_;
  const fs::path partition_;
};

}  // namespace

std::shared_ptr<ContentStore> CacheDirectory::open_partition(const NodeId& peer) const {
  return std::make_shared<DiskStore>(*this, partition_of(*this, peer));
}

void CacheDirectory::remove_partition(const NodeId& peer) const {
  std::error_code ignored;
  fs::remove_all(partition_of(*this, peer), ignored);
}

}  // namespace ferry::detail::content
