#pragma once

#include "fsapi/frontends/preload/maps.hpp"
#include "offload/jobs/job_protocol.hpp"
#include "offload/launcher/launcher.hpp"

namespace ferry::detail {

class Rescuer;
class WalIndexes;

/// How one job's program is started on its node.
struct JobProgram {
  job_request::Start request;
  std::optional<Confinement> confinement;
  std::filesystem::path scratch;  ///< Holds the scratch directories of the job's device.
  std::shared_ptr<Rescuer> rescuer;
  std::shared_ptr<WalIndexes> wal_indexes;

  struct Ending {
    int status = 1;
    std::optional<Error> failure;
    std::vector<std::string> warnings;
  };
  using OpenStreams = std::function<Launcher::Streams()>;
  /// Runs while the program does, and returns its exit status.
  using Supervise = std::function<int(Launcher&)>;

  /// Serves `trees` by FUSE, or else by preload, until the program has ended. Failures throw.
  [[nodiscard]] Ending run(const std::vector<MappedTree>& trees, const OpenStreams& open_streams,
                           const Supervise& supervise) const;
};

}  // namespace ferry::detail
