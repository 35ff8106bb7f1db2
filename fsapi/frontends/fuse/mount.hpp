#pragma once

#include <filesystem>

#include "fsapi/vfs/file_system.hpp"
#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

/// Serves a file system to the kernel through FUSE, until it is unmounted or this ends. Failures
/// throw.
class Mount {
 public:
  /// Who may enter a mount. The kernel checks other users against each file's permissions.
  enum class Users : bool { owner, all };

  /// `source` is what the list of mounts shows. A dead mount on `directory` is replaced.
  Mount(std::shared_ptr<FileSystem> fs, const std::filesystem::path& directory,
        const std::string& source, Users users = Users::owner);
  /// For a `device` that has been mounted in a user namespace, where all files must seem ours.
  Mount(std::shared_ptr<FileSystem> fs, const Descriptor& device);
  /// A socket that carries one request or reply in each message.
  struct Relay {
    Descriptor socket;
  };
  /// For a mount that this process itself uses. Nothing could be taken back from the kernel in
  /// time, so `fs` must let it cache nothing, and reads and writes go past its pages.
  Mount(std::shared_ptr<FileSystem> fs, const Relay& relay);
  Mount(const Mount&) = delete;
  Mount& operator=(const Mount&) = delete;
  /// Stops serving. Unless unmount_at_end() was called, it leaves a dead mount, on which every call
  /// fails with ENOTCONN. The directory below would take writes that never reach the volume.
  ~Mount();

  /// For when the user has asked to unmount. Programs that still use the mount get errors.
  void unmount_at_end();

  /// Whether the directory below the mount has entries.
  [[nodiscard]] bool hides_files() const { return hides_files_; }

  /// Becomes readable once someone else has unmounted it.
  [[nodiscard]] const Descriptor& unmounted() const;

 private:
  class Parts;
  std::unique_ptr<Parts> parts_;
  bool hides_files_ = false;
};

/// Whether `directory` is in a FUSE mount that no process serves any more.
bool is_dead_mount(const std::filesystem::path& directory);
/// Unmounts each such mount on `directory`.
void remove_dead_mounts(const std::filesystem::path& directory);

}  // namespace ferry::detail
