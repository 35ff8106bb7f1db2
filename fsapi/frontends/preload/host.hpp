#pragma once

#include <future>

#include "actors/hosting/background.hpp"
#include "fsapi/frontends/preload/descriptions.hpp"
#include "fsapi/frontends/thread_group.hpp"

namespace ferry::detail {

class WalIndexes;

/// The node's side of the preload library: it serves trees to this user's programs that have its
/// setting() in their environment. Failures throw.
class PreloadHost {
 public:
  PreloadHost(std::vector<MappedTree> trees, std::shared_ptr<Rescuer> rescuer,
              std::shared_ptr<WalIndexes> wal_indexes);
  PreloadHost(const PreloadHost&) = delete;
  PreloadHost& operator=(const PreloadHost&) = delete;
  ~PreloadHost() { stop(); }

  /// The value for preload::variable.
  [[nodiscard]] std::string setting() const;

  /// For a run that is cut off: what its programs still have open for writing is not finished.
  void abandon_files() { descriptions_->abandon_files(); }
  /// Closes all files. Returns the failure of a write that its program could not be told of.
  std::optional<Error> stop();

 private:
  struct Exchange;

  void accept_all();
  void serve(Descriptor connection);
  void perform(Exchange& exchange);
  void open_fast_path(Exchange& exchange);
  void replay(const preload::Request& request, std::string& bytes, pid_t process,
              std::uint64_t map);
  void perform_on_names(Exchange& exchange);
  void perform_on_description(Exchange& exchange);
  void open(Exchange& exchange);

  std::string run_;
  Maps maps_;
  std::shared_ptr<WalIndexes> wal_indexes_;
  std::optional<Descriptions> descriptions_;
  Descriptor listener_;
  Descriptor stop_;
  std::atomic<std::uint64_t> fast_paths_opened_ = 0;
  JobGroup fast_path_readers_;
  // These have their own threads because they block on descriptors.
  ThreadGroup connections_;
  std::future<void> acceptor_;
  std::future<void> watcher_;  ///< Waits for Descriptions::events().
};

}  // namespace ferry::detail
