#pragma once

#include "actors/hosting/background.hpp"
#include "actors/protocol/effects.hpp"
#include "fsapi/backends/peer/peer_file_system.hpp"
#include "fsapi/backends/peer/peer_loss_watchers.hpp"
#include "fsapi/delegations/client/delegation_client.hpp"

namespace ferry::detail {

class Promise;
class RequestSender;
namespace content {
class ContentReader;
}

/// Runs one DelegationClient on a node: it gives the client its responses, its alarms and notice
/// of a lost home, and carries out what the client puts out. Threads reach the client through a
/// ClientLock. The driver outlasts its PeerFileSystem until the home has answered the last changes.
class ClientDriver final : public std::enable_shared_from_this<ClientDriver>,
                           private delegations::ClientPort {
 public:
  ClientDriver(PeerFileSystem::Dependencies dependencies, PeerFileSystem::Settings settings);
  ClientDriver(const ClientDriver&) = delete;
  ClientDriver& operator=(const ClientDriver&) = delete;
  ~ClientDriver() override;

  [[nodiscard]] const Exclusions& excluded() const { return settings_.excluded; }
  [[nodiscard]] bool is_for_api() const { return settings_.is_for_api; }
  /// As the functions of FileSystem.
  void observe(FileSystem::Observer* observer);
  void close();
  std::shared_ptr<const CacheHandover> take_handover();
  /// Waits for the home to confirm the changes, until the caller is cancelled. It then disconnects,
  /// so that the log gets the rest.
  void settle();
  // As the functions of DelegatedFile, for the file `ino`. They need the lock.
  void add_write_basis(Ino ino, Ino basis, std::uint64_t size);
  void add_read_basis(Ino ino, content::OwnFile basis);
  void remove_bases(Ino ino);
  /// It needs the lock and a connection.
  std::shared_ptr<Promise> ask(content::Query query);
  /// The PeerFileSystem is being destroyed.
  void detach();

 private:
  friend class ClientLock;
  friend class OperationScope;

  /// One connection to the home.
  struct Link {
    ServedGrant home;
    Instance receiver;  ///< The `ferry.tree-cache` actor, to which the home responds.
    std::shared_ptr<PeerLossWatchers::OnLoss> on_loss;
    std::shared_ptr<PeerLossWatchers::OnLoss> on_node_stop;
    std::shared_ptr<RequestSender> requests;
    std::shared_ptr<content::ContentReader> reader;  ///< Null if the home is of this device.
  };

  /// Starts the actor for a new connection.
  void link_to(ServedGrant home) FERRY_REQUIRES(memory_->mutex);
  void open_channels(Link& link);
  /// Has the client prefetch what the same job read last time, and notes what it reads now.
  void recall_history() FERRY_REQUIRES(memory_->mutex);
  void keep_history() FERRY_REQUIRES(memory_->mutex);
  /// Gives the client an input from the connection numbered `link`, unless that has ended.
  void on_link(std::uint64_t link,
               const std::function<void(delegations::DelegationClient&)>& input);
  void set_alarm() FERRY_REQUIRES(memory_->mutex);
  void on_alarm(Time time);
  /// Has the observer drop the inodes that the client has invalidated, and then releases them.
  void invalidate_observer();

  // The client calls these, and so they run under the lock.
  void send(delegations::Request request) override;
  bool load(Ticket ticket, const std::vector<content::WantedBytes>& wanted) override;
  void keep(const ContentVersion& version, const Extent& fetched) override;
  void note_read(Ino ino, const ContentVersion& version) override;
  Secret issue_permit() override;
  void disconnected() override;
  bool invalidate(Ino ino) override;
  bool is_in_use(Ino ino) override;
  void directory_moved(Ino directory, const std::string& path) override;
  std::shared_ptr<Loss> begin_loss(const Error& cause) override;
  void rescue(const std::shared_ptr<Loss>& loss) override;
  bool is_rescue_behind() override;
  void hand_over(delegations::Snapshot snapshot) override;
  bool is_home_answering() override;
  void handed_over(const std::shared_ptr<CacheHandover>& handover, const Result<>& logged);

  const std::shared_ptr<Runtime> runtime_;
  const std::shared_ptr<CacheMemory> memory_;
  const std::shared_ptr<RetainedCache> retained_;
  const std::shared_ptr<Rescuer> rescuer_;
  const std::shared_ptr<PeerLossWatchers> peer_losses_;
  const std::shared_ptr<PeerLossWatchers> node_stop_;
  JobGroup& handovers_;
  content::ContentCache& content_;
  /// `connect` is dropped in detach(), with whatever it keeps alive. The rest does not change.
  PeerFileSystem::Settings settings_;

  CondVar progress_;  ///< A response has come, or an operation may be able to start.
  /// Empty only in the destructor, which must free the cached blocks under the lock.
  std::optional<delegations::DelegationClient> client_ FERRY_GUARDED_BY(memory_->mutex);
  std::optional<Link> link_ FERRY_GUARDED_BY(memory_->mutex);
  std::uint64_t links_ FERRY_GUARDED_BY(memory_->mutex) = 0;
  bool is_connecting_ FERRY_GUARDED_BY(memory_->mutex) = false;
  std::optional<Error> connect_failure_ FERRY_GUARDED_BY(memory_->mutex);
  Time connect_failed_at_ FERRY_GUARDED_BY(memory_->mutex);
  /// The time of day of the last connection.
  std::chrono::nanoseconds connected_at_ FERRY_GUARDED_BY(memory_->mutex){};
  std::size_t running_handovers_ FERRY_GUARDED_BY(memory_->mutex) = 0;
  /// Only for a switched cache.
  std::shared_ptr<const CacheHandover> last_handover_ FERRY_GUARDED_BY(memory_->mutex);
  /// The changes that the log could not take.
  std::vector<std::shared_ptr<Loss>> unlogged_ FERRY_GUARDED_BY(memory_->mutex);
  Time alarm_at_ FERRY_GUARDED_BY(memory_->mutex) = never;
  bool announces_losses_ FERRY_GUARDED_BY(memory_->mutex) = true;
  /// Set from detach() until the connection has ended.
  std::shared_ptr<ClientDriver> keep_alive_ FERRY_GUARDED_BY(memory_->mutex);

  /// Held while the observer lets go, and to replace the observer. It comes before the other lock.
  Mutex observer_mutex_;
  FileSystem::Observer* observer_ FERRY_GUARDED_BY(memory_->mutex) = nullptr;
  RecurringJob invalidator_;
};

}  // namespace ferry::detail
