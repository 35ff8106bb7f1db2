#pragma once

#include <array>

#include "actors/runtime/runtime.hpp"
#include "fsapi/frontends/preload/maps.hpp"
#include "offload/jobs/exec_request.hpp"
#include "offload/launcher/launcher.hpp"

namespace ferry::detail {

class WalIndexes;
class Directories;
class PeerLossWatchers;
class Rescuer;

/// One program that a peer runs on this node, with that peer's directories and streams.
class ExecJob : public std::enable_shared_from_this<ExecJob> {
 public:
  struct Services {
    Runtime& runtime;
    Directories& directories;
    PeerLossWatchers& peer_losses;
    std::shared_ptr<Rescuer> rescuer;
    std::shared_ptr<WalIndexes> wal_indexes;
  };

  ExecJob(Services services, ExecRequest request, std::optional<Confinement> confinement);

  /// Starts the actor that takes the caller's messages.
  Address spawn();
  /// Returns once the program has ended, its writes are home, and the caller has heard so or is
  /// lost.
  void run();
  /// Kills the program. Any thread may call it.
  void end(const std::string& why);

 private:
  struct Output {
    Descriptor pipe;
    std::size_t untaken = 0;  ///< Bytes that the caller has not acknowledged.
  };

  void receive(ControlMessage message);
  void send(const ControlMessage& message);
  std::vector<MappedTree> open_shares();
  /// Each returns the exit status. The first returns nothing if FUSE cannot be had.
  std::optional<int> run_with_fuse(const std::vector<MappedTree>& trees);
  int run_with_preload(const std::vector<MappedTree>& trees, std::optional<Error>& failure);
  [[nodiscard]] Launcher::Command command() const;
  Launcher::Streams open_streams();
  int pump(Launcher& launcher);
  void take_messages(Launcher& launcher);
  void feed_input();
  void forward_output(int stream);

  Services node_;
  ExecRequest request_;
  std::optional<Confinement> confinement_;
  Instance self_;
  std::shared_ptr<void> on_loss_;
  Descriptor wake_;
  Mutex mutex_;
  std::vector<ControlMessage> messages_ FERRY_GUARDED_BY(mutex_);
  std::size_t waiting_bytes_ FERRY_GUARDED_BY(mutex_) = 0;
  std::optional<std::string> ended_because_ FERRY_GUARDED_BY(mutex_);

  // Only the thread that calls run() uses the rest.
  Descriptor input_;
  std::string unfed_;  ///< Input that the program's pipe has not taken yet.
  bool is_input_over_ = false;
  std::array<Output, 3> outputs_;  ///< By stream. The first is not used.
};

}  // namespace ferry::detail
