#include "fsapi/backends/disk/disk_access.hpp"

#include "fsapi/session/open_files.hpp"
#include "fsapi/vfs/open_flags.hpp"

namespace ferry::detail {

std::unique_ptr<RecallGuard> DiskAccess::recall(const InodeKey& inode, Mode mode) const {
  if (is_for_cache()) return nullptr;
  auto guard = std::make_unique<RecallGuard>(parts_.delegations);
  if (guard->has_caches()) guard->recall({{inode, mode}});
  return guard;
}

bool DiskAccess::retry(const std::function<bool()>& attempt) const {
  return reserve_ != nullptr ? reserve_->retry(attempt) : attempt();
}

Descriptor DiskAccess::open(const std::function<Descriptor()>& attempt) const {
  Descriptor opened;
  retry([&] {
    opened = open_past_lease(attempt);
    return static_cast<bool>(opened);
  });
  return opened;
}

Descriptor DiskAccess::reopen(const Descriptor& opened, int flags) const {
  const auto path = opened.proc_path();
  auto again = open([&] { return Descriptor(::open(path.c_str(), flags | O_CLOEXEC)); });
  checked(again.get());
  return again;
}

Descriptor DiskAccess::duplicate(const Descriptor& opened) const {
  auto copy = open([&] { return Descriptor(::fcntl(opened.get(), F_DUPFD_CLOEXEC, 0)); });
  checked(copy.get());
  return copy;
}

std::shared_ptr<HomeDisk> DiskAccess::home_disk_of(const InodeKey& inode) const {
  const auto file = parts_.open_files.own_file(inode);
  // The result holds the HomeFile, so that the file is not closed in the middle of its use.
  return file ? std::shared_ptr<HomeDisk>(file, file->disk.get()) : nullptr;
}

void DiskAccess::settle(const InodeKey& inode) const {
  if (const auto home = home_disk_of(inode)) value_or_throw(home->settle_for_cache());
}

DelegationTable::Needs needs_to_list(
    std::uint64_t device, const std::vector<std::pair<std::string, std::uint64_t>>& names) {
  DelegationTable::Needs needs;
  for (const auto& [name, number] : names) needs[{device, number}] = Mode::read;
  return needs;
}

}  // namespace ferry::detail
