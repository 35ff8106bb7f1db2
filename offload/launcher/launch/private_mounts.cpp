#include "offload/launcher/launch/private_mounts.hpp"

#include <fcntl.h>
#include <sched.h>
#include <sys/mount.h>
#include <sys/stat.h>

#include <algorithm>

#include "offload/launcher/launch/system_call.hpp"

namespace ferry::launch {
namespace {

namespace fs = std::filesystem;
using detail::Descriptor;

void write_to(const char* path, const std::string& text) {
  const Descriptor file(check(::open(path, O_WRONLY | O_CLOEXEC), "a user namespace"));
  check(::write(file.get(), text.data(), text.size()), "a user namespace");
}

/// Puts a tmpfs in the place of `directory`, with all that was in it bound there. So names can be
/// added that the rest of the machine never sees.
void shadow(const fs::path& directory) {
  const Descriptor system(check(::fsopen("tmpfs", FSOPEN_CLOEXEC)));
  check(::fsconfig(system.get(), FSCONFIG_CMD_CREATE, nullptr, nullptr, 0));
  const Descriptor copy(check(::fsmount(system.get(), FSMOUNT_CLOEXEC, 0)));
  const Descriptor original(check(::open(directory.c_str(), O_PATH | O_CLOEXEC)));
  const std::vector<fs::directory_entry> entries(fs::directory_iterator(directory), {});
  check(::fchmodat(copy.get(), ".",
                   static_cast<mode_t>(fs::status(directory).permissions()) | S_IRWXU, 0));
  check(::move_mount(copy.get(), "", original.get(), "",
                     MOVE_MOUNT_F_EMPTY_PATH | MOVE_MOUNT_T_EMPTY_PATH));
  for (const auto& entry : entries) {
    const auto name = entry.path().filename();
    const auto from = original.proc_path() / name;
    const auto to = copy.proc_path() / name;
    std::error_code gone;
    const auto status = fs::symlink_status(from, gone);
    if (gone) continue;
    if (fs::is_symlink(status)) {
      fs::copy_symlink(from, to, gone);
      continue;
    }
    check(fs::is_directory(status) ? ::mkdir(to.c_str(), 0700) : ::mknod(to.c_str(), S_IFREG, 0));
    if (::mount(from.c_str(), to.c_str(), nullptr, MS_BIND | MS_REC, nullptr) != 0 &&
        errno != ENOENT)
      check(-1);
  }
  if (directory != "/") return;
  check(::fchdir(copy.get()));
  check(::chroot(".") == 0 ? ::chdir("/") : -1);
}

void make_mount_point(const fs::path& directory, std::vector<fs::path>& made_here) {
  auto above = directory;
  for (std::error_code forbidden; !fs::exists(above, forbidden);) above = above.parent_path();
  if (above == directory) return;
  if (std::find(made_here.begin(), made_here.end(), above) == made_here.end()) {
    shadow(fs::canonical(above));
  }
  fs::create_directories(directory);
  for (auto each = directory; each != above; each = each.parent_path()) made_here.push_back(each);
  made_here.push_back(above);
}

}  // namespace

void enter_namespaces(int further_kinds) {
  const auto user = std::to_string(::geteuid());
  const auto group = std::to_string(::getegid());
  check(::unshare(CLONE_NEWUSER | CLONE_NEWNS | further_kinds), "a user namespace");
  write_to("/proc/self/setgroups", "deny");
  write_to("/proc/self/uid_map", user + " " + user + " 1");
  write_to("/proc/self/gid_map", group + " " + group + " 1");
  check(::mount(nullptr, "/", nullptr, MS_REC | MS_SLAVE, nullptr), "a mount namespace");
}

std::vector<Descriptor> open_fuse_devices(std::size_t count) {
  std::vector<Descriptor> devices;
  while (devices.size() < count)
    devices.emplace_back(check(::open("/dev/fuse", O_RDWR | O_CLOEXEC), "/dev/fuse"));
  return devices;
}

void mount_fuse(const std::vector<fs::path>& directories, const std::vector<Descriptor>& devices) {
  for (std::size_t index = 0; index < directories.size(); ++index) {
    const auto options = "rootmode=40000,fd=" + std::to_string(devices[index].get()) +
                         ",user_id=" + std::to_string(::geteuid()) +
                         ",group_id=" + std::to_string(::getegid());
    check(::mount("ferry", directories[index].c_str(), "fuse.ferry", MS_NOSUID | MS_NODEV,
                  options.c_str()),
          "FUSE");
  }
}

std::vector<Descriptor> mount_privately(const std::vector<fs::path>& directories,
                                        PrivateDirectories& made) {
  std::vector<fs::path> made_here;
  for (const auto& directory : directories) make_mount_point(directory, made_here);
  for (const auto& directory : made_here) {
    if (std::find(directories.begin(), directories.end(), directory) != directories.end()) continue;
    made[directory] = {fs::directory_iterator(directory), {}};
  }
  auto devices = open_fuse_devices(directories.size());
  mount_fuse(directories, devices);
  return devices;
}

std::vector<fs::path> new_names_in(const PrivateDirectories& made) {
  std::vector<fs::path> found;
  for (const auto& [directory, names] : made) {
    std::error_code ignored;
    for (const auto& entry : fs::directory_iterator(directory, ignored)) {
      if (!names.contains(entry.path())) found.push_back(entry.path());
    }
  }
  return found;
}

}  // namespace ferry::launch
