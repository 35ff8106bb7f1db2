#include "fsapi/frontends/paths/local_paths.hpp"

#include "actors/runtime/runtime.hpp"
#include "fsapi/backends/disk/disk_file_system.hpp"
#include "fsapi/frontends/paths/single_file.hpp"
#include "fsapi/session/home/home_file.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

class RealPath final : public LocalPath {
 public:
  explicit RealPath(fs::path path) : path_(std::move(path)) {}
  fs::path use(const std::shared_ptr<Incarnation>& /*task*/) override { return path_; }

 private:
  fs::path path_;
};

std::unique_ptr<LocalPath> real_path_or(const Error& no_mount,
                                        const std::optional<fs::path>& path) {
  if (path) return std::make_unique<RealPath>(*path);
  throw Error(no_mount.code(),
              std::string("it is not on this node's disk, and the node cannot use FUSE: ") +
                  no_mount.what(),
              no_mount.os_error());
}

std::optional<fs::path> path_on_disk(const SessionImage& file) {
  const auto* own = Granted::as<FileGrant>(file.grant);
  if (own == nullptr) return std::nullopt;
  auto& disk = own->file->disk->disk();
  if (disk.body || disk.backing) return std::nullopt;
  const auto descriptor = disk.duplicate_descriptor();
  const auto location = descriptor ? FileLocation::of(descriptor->get()) : std::nullopt;
  return location ? std::optional<fs::path>(location->path) : std::nullopt;
}

}  // namespace

Result<fs::path> LocalPaths::mount_point() {
  const MutexLock lock(mutex_);
  if (has_stopped_) throw Error(Errc::shut_down, "the node has shut down");
  try {
    if (!mount_) {
      relayed_ = make_mount_();
      mount_.emplace(trees_, Mount::Relay{std::move(relayed_.socket)});
    }
    return relayed_.directory;
  } catch (const Error& error) {
    return tl::unexpected(error);
  }
}

std::unique_ptr<LocalPath> LocalPaths::show(Subtree& directory) {
  const auto [file_system, root] = directory.root();
  const auto mounted = mount_point();
  if (!mounted) {
    const bool is_disk = dynamic_cast<DiskFileSystem*>(file_system.get()) != nullptr;
    return real_path_or(mounted.error(), is_disk ? directory.path_on_disk() : std::nullopt);
  }
  return trees_->show(
      {file_system, root, directory.access() == Access::read_write, directory.grant().server.home},
      *mounted, "");
}

std::unique_ptr<LocalPath> LocalPaths::show(Session& file) {
  const auto image = file.image(Packing::Purpose::message);
  const auto mounted = mount_point();
  if (!mounted) return real_path_or(mounted.error(), path_on_disk(image));
  // Libraries tell formats by the end of a name.
  auto name = fs::path(image.name).filename().string();
  if (name.empty() || name == "." || name == "..") name = "file";
  return trees_->show({single_file_system(file.runtime(), image, name), root_ino,
                       image.access_mode != O_RDONLY, image.file.home},
                      *mounted, name);
}

void LocalPaths::stop() {
  const MutexLock lock(mutex_);
  has_stopped_ = true;
  mount_.reset();
  relayed_ = {};
}

}  // namespace ferry::detail
