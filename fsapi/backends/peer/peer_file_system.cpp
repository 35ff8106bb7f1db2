#include "fsapi/backends/peer/peer_file_system.hpp"

#include "fsapi/backends/peer/operation_scope.hpp"
#include "fsapi/backends/peer/peer_file_handle.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

using delegations::Purpose;

/// Another node may make or remove a file between any two steps of create().
constexpr int most_create_attempts = 4;

/// The home would refuse it too, but only after a deferred change had been accepted.
void check_not_excluded(const ClientDriver& driver, OperationScope& client, Ino directory,
                        const std::string& name) {
  if (driver.excluded().empty()) return;
  const auto path = join_path(client->inodes().path_of(directory), name);
  if (driver.excluded().covers(path)) refuse(EACCES);
}

/// The caller wraps the result in a PeerFileHandle, whose destructor would need the lock.
delegations::OpenHandle open_existing(OperationScope& client, Ino ino, int flags) {
  auto handle = client->handles().add(ino, flags);
  try {
    client.finish(client->handles().check_open(handle, flags));
    if ((flags & O_TRUNC) != 0) client.finish(client->statuses().change(ino, {.size = 0}));
  } catch (...) {
    client->handles().close(handle);
    throw;
  }
  return handle;
}

}  // namespace

std::shared_ptr<PeerFileSystem> PeerFileSystem::open(Dependencies dependencies, Settings settings) {
  return std::make_shared<PeerFileSystem>(
      std::make_shared<ClientDriver>(std::move(dependencies), std::move(settings)));
}

PeerFileSystem::PeerFileSystem(std::shared_ptr<ClientDriver> driver) : driver_(std::move(driver)) {}

PeerFileSystem::~PeerFileSystem() { driver_->detach(); }

void PeerFileSystem::connect_now() {
  const OperationScope connected(*driver_, Purpose::look, OperationScope::Connects::always);
}

void PeerFileSystem::hang_up() {
  ClientLock(*driver_)->hang_up({Errc::unreachable, "it has hung up"});
}

bool PeerFileSystem::is_connected() { return ClientLock(*driver_)->is_connected(); }

std::string PeerFileSystem::path_of(Ino ino) { return ClientLock(*driver_)->inodes().path_of(ino); }

std::shared_ptr<const CacheHandover> PeerFileSystem::take_handover() {
  return driver_->take_handover();
}

std::pair<Ino, std::uint64_t> PeerFileSystem::reserve_ino() {
  const auto ino = ClientLock(*driver_)->inodes().next_own_ino();
  return {ino, delegations::InodeTable::number_of_own(ino)};
}

void PeerFileSystem::relocate(const std::vector<delegations::Relocation>& relocations) {
  const ClientLock client(*driver_);
  for (const auto& each : relocations) client->inodes().relocate(each);
}

ServedGrant PeerFileSystem::grant_directory(Ino directory, const std::string& path, Access access) {
  OperationScope client(*driver_);
  const delegations::GrantDirectory request{directory, path, access};
  return client.finish(client->connection().ask<ServedGrant>(request));
}

void PeerFileSystem::observe(Observer* observer) { driver_->observe(observer); }

FileSystem::Found PeerFileSystem::find(Ino directory, const std::string& name) {
  OperationScope client(*driver_);
  return client.finish(client->names().find(directory, name));
}

FileSystem::Seen PeerFileSystem::status(Ino ino) {
  OperationScope client(*driver_);
  return client.finish(client->statuses().status(ino));
}

std::vector<FileSystem::Entry> PeerFileSystem::list(Ino directory) {
  OperationScope client(*driver_);
  return client.finish(client->names().list(directory));
}

std::vector<FileSystem::EntryWithStatus> PeerFileSystem::list_with_status(Ino directory) {
  OperationScope client(*driver_);
  return client.finish(client->names().list_with_status(directory));
}

std::string PeerFileSystem::read_link(Ino ino) {
  const OperationScope client(*driver_);
  const auto& status = client->inodes().at(ino).status;
  if (!S_ISLNK(status.mode)) refuse(EINVAL);
  return status.target;
}

void PeerFileSystem::check_access(Ino ino, int wanted) {
  OperationScope client(*driver_);
  client.finish(client->statuses().check_access(ino, wanted));
}

std::pair<Ino, std::string> PeerFileSystem::place_of(Ino ino) {
  const OperationScope client(*driver_);
  const auto& inode = client->inodes().at(ino);
  return {inode.parent, inode.name};
}

struct statvfs PeerFileSystem::space() {
  OperationScope client(*driver_);
  const auto at_home =
      client.finish(client->connection().ask<delegations::Space>(delegations::GetSpace{}));
  struct statvfs space{};
  space.f_bsize = at_home.block_bytes;
  space.f_frsize = at_home.block_bytes;
  space.f_blocks = at_home.blocks;
  space.f_bfree = at_home.free_blocks;
  space.f_bavail = at_home.available_blocks;
  space.f_files = at_home.inodes;
  space.f_ffree = at_home.free_inodes;
  space.f_favail = at_home.free_inodes;
  space.f_namemax = at_home.longest_name;
  return space;
}

std::uint32_t PeerFileSystem::umask() {
  return OperationScope(*driver_)->connection().greeting().umask;
}

Ino PeerFileSystem::make(Ino directory, const std::string& name, std::uint32_t mode,
                         const std::string& target) {
  OperationScope client(*driver_, Purpose::change);
  check_not_excluded(*driver_, client, directory, name);
  return client.finish(client->name_changes().make(directory, name, mode, target));
}

void PeerFileSystem::link(Ino ino, Ino directory, const std::string& name) {
  OperationScope client(*driver_, Purpose::change);
  check_not_excluded(*driver_, client, directory, name);
  client.finish(client->name_changes().link(ino, directory, name));
}

void PeerFileSystem::remove(Ino directory, const std::string& name, bool is_directory) {
  OperationScope client(*driver_, Purpose::change);
  client.finish(client->name_changes().remove(directory, name, is_directory));
}

void PeerFileSystem::rename(Ino directory, const std::string& name, Ino new_directory,
                            const std::string& new_name, unsigned flags) {
  OperationScope client(*driver_, Purpose::change);
  check_not_excluded(*driver_, client, new_directory, new_name);
  if (const auto& excluded = driver_->excluded();
      !excluded.empty() &&
      excluded.reaches_below(join_path(client->inodes().path_of(directory), name))) {
    refuse(EACCES);
  }
  client.finish(client->name_changes().rename(directory, name, new_directory, new_name, flags));
}

void PeerFileSystem::change(Ino ino, const Change& change, bool is_writer) {
  OperationScope client(*driver_, Purpose::change);
  if (change.size && !is_writer) {
    if (S_ISDIR(client->inodes().at(ino).status.mode)) refuse(EISDIR);
    client.finish(client->statuses().check_access(ino, W_OK));
  }
  client.finish(client->statuses().change(ino, change));
}

std::unique_ptr<FileHandle> PeerFileSystem::open(Ino ino, int flags) {
  const bool changes = (flags & O_ACCMODE) != O_RDONLY || (flags & O_TRUNC) != 0;
  OperationScope client(*driver_, changes ? Purpose::change : Purpose::look);
  return std::make_unique<PeerFileHandle>(*driver_, open_existing(client, ino, flags));
}

std::unique_ptr<FileHandle> PeerFileSystem::create(Ino directory, const std::string& name,
                                                   int flags, std::uint32_t permissions) {
  OperationScope client(*driver_, Purpose::change);
  check_not_excluded(*driver_, client, directory, name);
  const bool is_exclusive = (flags & O_EXCL) != 0;
  // The API has just looked the name up, and asking again would cost a round trip.
  bool expects_free_name =
      is_exclusive || (driver_->is_for_api() && !client->inodes().at(directory).known_entry(name));
  for (int attempt = 1;; ++attempt) {
    try {
      const auto existing =
          expects_free_name ? 0 : client.finish(client->names().find(directory, name)).ino;
      if (existing != 0) {
        return std::make_unique<PeerFileHandle>(*driver_, open_existing(client, existing, flags));
      }
      const auto ino =
          client.finish(client->name_changes().create(directory, name, flags, permissions));
      return std::make_unique<PeerFileHandle>(*driver_, client->handles().add(ino, flags));
    } catch (const Error& error) {
      const bool was_a_race = error.os_error() == EEXIST || error.os_error() == ESTALE;
      if (is_exclusive || !was_a_race || attempt == most_create_attempts) throw;
      expects_free_name = false;
    }
  }
}

std::string PeerFileSystem::get_xattr(Ino ino, const std::string& name) {
  if (!is_user_xattr(name)) refuse(name.starts_with("security.capab") ? ENODATA : EOPNOTSUPP);
  OperationScope client(*driver_);
  return client.finish(client->statuses().get_xattr(ino, name)).bytes;
}

std::string PeerFileSystem::list_xattrs(Ino ino) {
  OperationScope client(*driver_);
  return client.finish(client->statuses().list_xattrs(ino)).bytes;
}

void PeerFileSystem::set_xattr(Ino ino, const std::string& name,
                               const std::optional<std::string>& value, int flags) {
  if (!is_user_xattr(name)) refuse(EOPNOTSUPP);
  OperationScope client(*driver_, Purpose::change);
  client.finish(
      client->statuses().set_xattr({ino, name, value, static_cast<std::uint32_t>(flags)}));
}

void PeerFileSystem::sync_directory(Ino directory) {
  OperationScope client(*driver_);
  client.finish(client->sync_directory(directory));
}

void PeerFileSystem::sync_tree(Ino ino) {
  OperationScope client(*driver_);
  client.finish(client->sync_tree(ino));
}

void PeerFileSystem::await_changes() {
  const CancellationScope uninterrupted(CancellationScope::never());
  ClientLock client(*driver_);
  client.finish(client->await_changes());
  client.await_handovers();
}

std::function<bool()> PeerFileSystem::revalidate(const Inputs& inputs) {
  auto step = ClientLock(*driver_)->revalidate(inputs);
  if (!step.awaited) return nullptr;
  return [driver = driver_, step = std::move(step)] { return ClientLock(*driver).finish(step); };
}

void PeerFileSystem::close() { driver_->close(); }

std::map<std::string, std::uint64_t> PeerFileSystem::cached_in(const std::string& directory) {
  return ClientLock(*driver_)->names().cached_in(directory);
}

}  // namespace ferry::detail
