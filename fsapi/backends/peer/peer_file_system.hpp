#pragma once

#include "ferry/directory.hpp"
#include "fsapi/delegations/client/inode_table.hpp"
#include "fsapi/vfs/exclusions.hpp"
#include "fsapi/vfs/file_system.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {

class ClientDriver;
class CacheHandover;
class JobGroup;
class OfflineLog;
class PeerLossWatchers;
class Rescuer;
class RetainedCache;
class Runtime;
struct CacheMemory;
namespace content {
class ContentCache;
}

/// A directory of another node, cached under delegations. This is the blocking adapter around a
/// DelegationClient, which decides what the cache can answer and what the home must.
class PeerFileSystem final : public FileSystem {
 public:
  /// The parts of the node that all its PeerFileSystems share.
  struct Dependencies {
    Runtime& runtime;
    std::shared_ptr<CacheMemory> memory;
    std::shared_ptr<RetainedCache> retained;
    std::shared_ptr<Rescuer> rescuer;
    std::shared_ptr<PeerLossWatchers> peer_losses;
    /// Tells the caches that have a log that the node is about to stop.
    std::shared_ptr<PeerLossWatchers> node_stop;
    JobGroup& handovers;
    content::ContentCache& content;
  };

  struct Settings {
    std::string name;  ///< For messages.
    /// Asks the home for a connection. It is called again after the home has been lost.
    std::function<ServedGrant()> connect;
    /// Hears of changes that the home could not make, and must not call the file system. With
    /// `is_for_api` it may still be called after the file system has been destroyed.
    std::function<void(const Error&)> on_loss;
    /// Past this many, the inodes that are not in use are forgotten.
    std::size_t most_inodes = limits::cached_inodes;
    /// For ferry::Directory and ferry::File: see delegations::ClientOptions.
    bool is_for_api = false;
    /// Takes the unconfirmed changes when the home is lost, and sends them before each connection.
    /// Without one, they are rescued.
    std::shared_ptr<OfflineLog> log;
    delegations::GivesUp gives_up = delegations::GivesUp::never;
    /// For a SwitchedFileSystem: only connect_now() connects.
    bool is_switched = false;
    /// False if its user has the bytes of every write anyway.
    bool rescues = true;
    Exclusions excluded;  ///< Names that the home would refuse to make.
    /// Names a job. The cache prefetches what the last one of that name has read from this home.
    std::string job;
  };

  /// Does not connect: the first operation does that, or connect_now().
  static std::shared_ptr<PeerFileSystem> open(Dependencies dependencies, Settings settings);

  explicit PeerFileSystem(std::shared_ptr<ClientDriver> driver);
  PeerFileSystem(const PeerFileSystem&) = delete;
  PeerFileSystem& operator=(const PeerFileSystem&) = delete;
  /// Never waits for the home. Without an earlier close(), the changes that the home lacks still go
  /// there, and the connection ends in the background. Any thread may destroy it.
  ~PeerFileSystem() override;

  /// Returns once it is connected, or throws.
  void connect_now();
  [[nodiscard]] bool is_connected();
  /// Gives back all delegations and disconnects, until the next operation. It must have no changes.
  void hang_up();
  /// Where the inode was last seen, below the root. It asks nobody.
  std::string path_of(Ino ino);

  // These three are for the time between two connections.
  /// Waits until the log has what the cache held at its last disconnection, and returns that once.
  std::shared_ptr<const CacheHandover> take_handover();
  /// A number for a new inode, and its st_ino.
  std::pair<Ino, std::uint64_t> reserve_ino();
  void relocate(const std::vector<delegations::Relocation>& relocations);

  /// Asks the home for a grant on `directory` alone. `path` leads there, and is for messages.
  ServedGrant grant_directory(Ino directory, const std::string& path, Access access);

  void observe(Observer* observer) override;
  Found find(Ino directory, const std::string& name) override;
  Seen status(Ino ino) override;
  std::vector<Entry> list(Ino directory) override;
  std::vector<EntryWithStatus> list_with_status(Ino directory) override;
  std::string read_link(Ino ino) override;
  void check_access(Ino ino, int wanted) override;
  std::pair<Ino, std::string> place_of(Ino ino) override;
  struct statvfs space() override;
  std::uint32_t umask() override;
  Ino make(Ino directory, const std::string& name, std::uint32_t mode,
           const std::string& target) override;
  void link(Ino ino, Ino directory, const std::string& name) override;
  void remove(Ino directory, const std::string& name, bool is_directory) override;
  void rename(Ino directory, const std::string& name, Ino new_directory,
              const std::string& new_name, unsigned flags) override;
  void change(Ino ino, const Change& change, bool is_writer) override;
  /// With `is_for_api`, the open of a file that has no delegation may return before the home has
  /// confirmed it. The handle's open_session() then tells whether it succeeded.
  std::unique_ptr<FileHandle> open(Ino ino, int flags) override;
  std::unique_ptr<FileHandle> create(Ino directory, const std::string& name, int flags,
                                     std::uint32_t permissions) override;
  std::string get_xattr(Ino ino, const std::string& name) override;
  std::string list_xattrs(Ino ino) override;
  void set_xattr(Ino ino, const std::string& name, const std::optional<std::string>& value,
                 int flags) override;
  void sync_directory(Ino directory) override;
  void sync_tree(Ino ino) override;
  void await_changes() override;
  std::function<bool()> revalidate(const Inputs& inputs) override;
  void close() override;
  std::map<std::string, std::uint64_t> cached_in(const std::string& directory) override;

 private:
  std::shared_ptr<ClientDriver> driver_;
};

}  // namespace ferry::detail
