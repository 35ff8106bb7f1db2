#include "ferry/directory.hpp"

#include <cerrno>

#include "actors/runtime/activation.hpp"
#include "fsapi/frontends/api/packing.hpp"
#include "fsapi/service/file_service.hpp"
#include "fsapi/volumes/peer_volume.hpp"

namespace ferry {
namespace {

struct DirectoryImage {
  detail::VolumeImage volume;
  std::optional<Policy> policy;
  std::optional<std::chrono::milliseconds> relaxation;
  FERRY_FIELDS(volume, policy, relaxation)
};

/// The recorded task that runs on this thread, or null.
detail::Activation* recorded_task() {
  auto* activation = detail::Activation::current();
  return activation != nullptr && activation->task() && activation->task()->is_recorded()
             ? activation
             : nullptr;
}

}  // namespace

File Directory::open(const std::string& path, int flags, std::uint32_t permissions) const {
  detail::check_open_flags(flags, path);
  // A replay is given the same file without opening it, so the truncation must be the task's own.
  const int later = recorded_task() != nullptr ? flags & O_TRUNC : 0;
  const auto source = volume();
  File file(std::make_unique<detail::Session>(
      source->runtime(), source->open(path, flags & ~later, permissions, consistency_)));
  if (later != 0 && (flags & O_EXCL) == 0) file.truncate(0);
  return file;
}

Directory Directory::subdirectory(const std::string& path, Access access) const {
  return Directory(volume()->subdirectory(path, access)).with(consistency_);
}

Directory Directory::with(const Consistency& consistency) const {
  detail::check_relaxation(consistency.relaxation);
  auto copy = *this;
  copy.consistency_ = consistency;
  return copy;
}

std::vector<DirectoryEntry> Directory::list(const std::string& path) const {
  std::vector<DirectoryEntry> entries;
  for (auto& [name, attributes] : volume()->list(path)) {
    entries.push_back({std::move(name), detail::status_of(attributes)});
  }
  return entries;
}

FileStatus Directory::stat(const std::string& path) const {
  return detail::status_of(volume()->stat(path));
}

bool Directory::exists(const std::string& path) const {
  try {
    volume()->stat(path);
    return true;
  } catch (const Error& error) {
    if (error.os_error() == ENOENT || error.os_error() == ENOTDIR) return false;
    throw;
  }
}

void Directory::make_directory(const std::string& path, std::uint32_t permissions) const {
  volume()->make_directory(path, permissions);
}

void Directory::remove(const std::string& path) const { volume()->remove(path); }

void Directory::rename(const std::string& from, const std::string& to, IfExists if_exists) const {
  volume()->rename(from, to, if_exists);
}

void Directory::sync(const std::string& path) const { volume()->sync(path); }

void Directory::sync_tree(const std::string& path) const { volume()->sync_tree(path); }

std::string Directory::pack() const {
  if (!volume_) return {};
  return detail::pack_image(
      volume_->runtime(),
      DirectoryImage{volume_->image(), consistency_.policy, consistency_.relaxation});
}

void Directory::msgpack_unpack(const msgpack::object& object) {
  auto image = detail::unpack_image<DirectoryImage>(object);
  *this = Directory();
  if (!image) return;
  volume_ = detail::volume_from(detail::Packing::current().runtime(), std::move(image->volume));
  consistency_ = {image->policy, image->relaxation};
}

std::shared_ptr<detail::Volume> Directory::volume() const {
  if (!volume_) throw Error(Errc::invalid_argument, "this ferry::Directory is not open", EBADF);
  // The journal then has each answer, and a replay neither repeats a change nor sees a later one.
  return recorded_task() != nullptr
             ? detail::volume_by_messages(volume_->runtime(), volume_->image())
             : volume_;
}

std::shared_ptr<detail::Volume> detail::volume_of(const Directory& directory) {
  return directory.volume();
}

}  // namespace ferry
