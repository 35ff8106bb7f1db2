#include "fsapi/backends/disk/disk_delegator.hpp"

#include <sys/vfs.h>

#include <thread>

#include "fsapi/disk/disk_paths.hpp"
#include "fsapi/session/home/home_disk.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

/// A few ticks of the kernel's coarse clock.
constexpr int settling_milliseconds = 25;

/// Whether a cache can tell beforehand what a change will do on such a file system.
bool is_predictable(const struct statfs& system) {
  return is_posix_disk(static_cast<std::uint32_t>(system.f_type));
}

/// The free bytes, or 0 if the changes on their way could use up the free inodes.
std::uint64_t room_on(const struct statfs& system) {
  const bool lacks_inodes = system.f_files > 0 && system.f_ffree < 2 * limits::unanswered_calls;
  return lacks_inodes
             ? 0
             : std::uint64_t{system.f_bavail} * static_cast<std::uint64_t>(system.f_frsize);
}

std::uint64_t room_near(const Descriptor& opened) {
  struct statfs system{};
  return ::fstatfs(opened.get(), &system) == 0 ? room_on(system) : 0;
}

}  // namespace

DiskDelegator::DiskDelegator(const DiskAccess& access, DiskInodes& inodes,
                             DirectoryWatches& watches, ChangePoller& poller,
                             CacheDelegations& delegations, Access export_access)
    : access_(access),
      inodes_(inodes),
      watches_(watches),
      poller_(poller),
      delegations_(delegations),
      is_writable_(export_access == Access::read_write),
      root_device_(inodes.identity_of(root_ino).device) {}

std::optional<Status> DiskDelegator::entry_at(const Descriptor& directory,
                                              const EntryName& place) const {
  check_entry_name(place.second);
  if (watches_.is_excluded(place)) return std::nullopt;
  auto status = status_at(directory, place.second);
  if (status && watches_.is_hidden(status->identity)) return std::nullopt;
  return status;
}

Descriptor DiskDelegator::open_directory(Ino ino) {
  const auto place = inodes_.open(ino);
  return access_.open([&] { return open_beneath(*place, ".", O_RDONLY | O_DIRECTORY); });
}

bool DiskDelegator::has_at_most(Ino directory, std::size_t entries) {
  const auto opened = open_directory(directory);
  return opened && names_in(opened, "cannot list it", entries).size() <= entries;
}

std::optional<DelegationTable::Needs> DiskDelegator::needs_to_list(Ino directory,
                                                                   std::size_t most) {
  const auto opened = open_directory(directory);
  if (!opened) return std::nullopt;
  const auto names = names_in(opened, "cannot list it", most);
  if (names.size() > most) return std::nullopt;
  return detail::needs_to_list(inodes_.identity_of(directory).device, names);
}

void DiskDelegator::delegate(Reservation reservation, Ino ino, Response& response) {
  const auto opened = inodes_.open(ino);
  auto status = status_at(*opened);
  // A directory's times and links follow its names, which its parent's watch does not see.
  if (status && S_ISDIR(status->mode) && !watches_.is_watched(ino)) {
    watches_.watch(ino, *opened);
    status = status_at(*opened);
  }
  if (!status) refuse(ESTALE);
  response.delegations.push_back(delegation_of(reservation, ino, *status, *opened, {}));
}

/// `status` is that of `name` in `directory`, or of `directory` itself if `name` is empty.
delegations::Delegation DiskDelegator::delegation_of(Reservation reservation, Ino ino,
                                                     Status status, const Descriptor& directory,
                                                     const std::string& name) {
  const auto key = key_of(status.identity);
  const bool has_other_links = status.links > 1 && !S_ISDIR(status.mode);
  if (!watches_.is_watched(ino) && (has_other_links || !watches_.is_watched_above(ino))) {
    const auto entry = name.empty() ? Descriptor() : access_.open([&] {
      return Descriptor(::openat(directory.get(), name.c_str(), O_PATH | O_NOFOLLOW | O_CLOEXEC));
    });
    const auto& opened = name.empty() ? directory : entry;
    if (opened) watches_.watch(ino, opened);
    const auto again = opened ? status_at(opened) : std::nullopt;
    if (!again || again->identity != status.identity) return {ino, Right::none, std::move(status)};
    status = *again;
  }
  auto most = can_defer_on(status, directory) ? Right::exclusive : Right::shared;
  if (const auto home = S_ISREG(status.mode) ? access_.home_disk_of(key) : nullptr) {
    // Either call may bring home what sessions have written.
    most = home->delegate(most);
    if (most == Right::none) value_or_throw(home->settle_for_cache());
    const auto again = status_at(directory, name);
    if (!again || again->identity != status.identity) return {ino, Right::none, std::move(status)};
    status = *again;
  }
  const auto right = delegations_.grant(reservation, key, most);
  if (right != Right::none && watches_.needs_polling(ino)) poller_.add(ino, status);
  return {ino, right, std::move(status)};
}

void DiskDelegator::find(Reservation reservation, const EntryName& place, Response& response) {
  const auto& [directory, name] = place;
  if (has_at_most(directory, limits::listed_ahead_entries)) {
    return list_ahead(list_entries(reservation, directory, response), response);
  }
  delegate(reservation, directory, response);
  const auto status = entry_at(*inodes_.open(directory), place);
  const auto ino = status ? watches_.learn(place, *status) : 0;
  if (status) delegate(reservation, ino, response);
  response.listings.push_back({directory, false, {{name, ino}}});
}

void DiskDelegator::list(Reservation reservation, const delegations::List& asked,
                         Response& response) {
  if (asked.is_speculative && !has_at_most(asked.directory, limits::listed_ahead_entries)) {
    return delegate(reservation, asked.directory, response);
  }
  list_ahead(list_entries(reservation, asked.directory, response), response);
}

std::vector<Ino> DiskDelegator::list_entries(Reservation reservation, Ino ino, Response& response) {
  const auto directory = open_directory(ino);
  checked(directory.get());
  delegate(reservation, ino, response);
  const auto device = inodes_.identity_of(ino).device;
  delegations::Listing listing{ino, true};
  std::vector<Ino> below;
  for (const auto& [name, number] : names_in(directory, "cannot list it")) {
    auto status = entry_at(directory, {ino, name});
    if (!status) continue;
    const auto child = watches_.learn({ino, name}, *status);
    listing.names[name] = child;
    if (S_ISDIR(status->mode) && !watches_.is_watched(child)) {
      // A directory is watched once it is listed or asked for. Until then it is not delegated.
      if (!name.starts_with('.') && status->identity.device == device) below.push_back(child);
      response.delegations.push_back({child, Right::none, std::move(*status)});
    } else if (!delegations_.holds(key_of(status->identity))) {
      response.delegations.push_back(
          delegation_of(reservation, child, std::move(*status), directory, name));
    }
  }
  response.listings.push_back(std::move(listing));
  return below;
}

// Breadth first, and only what disturbs no other cache.
void DiskDelegator::list_ahead(std::vector<Ino> directories, Response& response) {
  for (std::size_t next = 0; next < directories.size(); ++next) {
    if (response.delegations.size() >= limits::listed_ahead_entries) return;
    const auto ino = directories[next];
    const auto room = limits::listed_ahead_entries - response.delegations.size();
    const auto reservation = delegations_.begin();
    // Whoever needs a directory that fails here will ask for it, and get the error then.
    std::ignore = as_result([&] {
      const auto entries = needs_to_list(ino, room);
      auto needs = entries.value_or(DelegationTable::Needs());
      needs[inodes_.key_of(ino)] = Mode::read;
      delegations_.need(reservation, needs);
      if (!delegations_.try_run_politely(reservation)) return;
      if (!entries) return delegate(reservation, ino, response);
      std::ranges::copy(list_entries(reservation, ino, response), std::back_inserter(directories));
    });
    delegations_.end(reservation);
  }
}

void DiskDelegator::describe_settled(const std::vector<Ino>& inos, Response& response) {
  int waited = 0;
  for (const auto ino : inos) {
    // The cache does not keep the bytes of a file that fails here.
    std::ignore = as_result([&] {
      const auto opened = inodes_.open(ino);
      auto status = status_at(*opened);
      for (; status && !status->is_settled && waited < settling_milliseconds; ++waited) {
        std::this_thread::sleep_for(std::chrono::milliseconds(1));
        status = status_at(*opened);
      }
      if (status) response.delegations.push_back({ino, Right::none, std::move(*status)});
    });
  }
}

bool DiskDelegator::can_defer_on(const Status& status, const Descriptor& near) {
  if (!is_writable_ || status.is_immutable) return false;
  if (status.owner != ::geteuid() && ::geteuid() != 0) return false;
  const auto device = status.identity.device;
  struct statfs system{};
  if (unusual_devices_.contains(device) || ::fstatfs(near.get(), &system) != 0) return false;
  const bool is_root_device = device == root_device_;
  // `near` may be the directory that another file system is mounted in.
  if (const auto other = is_root_device ? status.identity : identity_at(near.get());
      !other || other->device != device) {
    return false;
  }
  if (!is_predictable(system)) unusual_devices_.insert(device);
  // The cache hears of the room on the root's file system with each response, and of no other.
  return is_predictable(system) && (system.f_flags & ST_RDONLY) == 0 &&
         (is_root_device || room_on(system) >= limits::spare_bytes);
}

void DiskDelegator::delegate_new(Ino ino, const Status& status) {
  delegations_.grant_new(key_of(status.identity));
  if (watches_.needs_polling(ino)) poller_.add(ino, status);
}

void DiskDelegator::recall(const std::set<Ino>& inos) {
  for (const auto ino : inos) {
    poller_.remove(ino);
    if (inodes_.has(ino)) delegations_.recall(inodes_.key_of(ino));
  }
}

void DiskDelegator::check_room(Ino ino) {
  if (inodes_.identity_of(ino).device == root_device_) return;
  if (room_near(*inodes_.open(ino)) < limits::spare_bytes) delegations_.recall_all();
}

std::uint64_t DiskDelegator::room() const { return room_near(inodes_.root()); }

}  // namespace ferry::detail
