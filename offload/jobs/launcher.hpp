#pragma once

#include <array>
#include <filesystem>

#include "offload/control/protocol.hpp"
#include "persistence/base/descriptor.hpp"
#include "persistence/base/processes.hpp"

namespace ferry::detail {

/// One ferry-launch that supervises a program. Failures throw.
class Launcher {
 public:
  using Streams = std::array<Descriptor, 3>;

  /// With no `mounts`, `environment` must have the preload library.
  Launcher(const Program& program, std::vector<std::string> environment,
           const std::vector<std::string>& mounts, const Streams& streams);
  Launcher(const Launcher&) = delete;
  Launcher& operator=(const Launcher&) = delete;
  /// Kills all that still runs, and waits for it.
  ~Launcher();

  /// The FUSE device of the next mount, or why there is none.
  Result<Descriptor> take_device();
  void signal(int number);
  /// Readable once there is a status.
  [[nodiscard]] const Descriptor& socket() const { return socket_; }
  int take_status();

 private:
  Descriptor socket_;
  pid_t process_ = 0;
};

/// The path of ferry-launch, which is beside Ferry's library.
std::filesystem::path launcher_path();

/// Makes `environment` load the preload library, with `setting`.
void add_preload(std::vector<std::string>& environment, const std::string& setting);

}  // namespace ferry::detail
