#pragma once

#include <array>
#include <filesystem>
#include <optional>

#include "persistence/base/descriptor.hpp"
#include "persistence/base/processes.hpp"
#include "persistence/base/result.hpp"

namespace ferry::detail {

/// What a confined program may use, besides the system's programs and libraries and its mounts.
struct Confinement {
  struct Binding {
    std::filesystem::path from;
    std::filesystem::path to;  ///< Where the program finds it.
  };
  std::uint64_t scratch_bytes = 0;  ///< The size of its own /tmp, which is in memory.
  bool allows_network = false;
  /// The node's data directory, which stays out of sight even if it lies among what is shown.
  std::filesystem::path hidden;
  std::vector<Binding> readable;
};

/// One ferry-launch that supervises a program. Failures throw.
class Launcher {
 public:
  using Streams = std::array<Descriptor, 3>;

  struct Command {
    std::vector<std::string> arguments;
    std::vector<std::string> environment;
    std::string directory;
    std::uint32_t umask = 0;
    /// With none, `environment` must have the preload library, unless this is a worker.
    std::vector<std::string> mounts;
    std::optional<Confinement> confinement;
    /// For a worker: what it finds as launch::worker_descriptors.
    std::optional<std::array<int, 2>> worker_descriptors;
    /// If set, nothing else is: the launcher is the relay of a mount on this directory.
    std::string relays_on;
    /// Directories of this machine that take the place of some in the mounts.
    std::vector<Confinement::Binding> scratch;
    bool has_terminal = false;  ///< Its standard input is a terminal, which it is to control.
    std::string node_name;      ///< What the program's user calls this node, for messages.
  };

  struct Outcome {
    int status = 0;  ///< The exit status, or 128 and the signal.
    bool is_signal = false;
  };

  Launcher(const Command& command, const Streams& streams);
  Launcher(const Launcher&) = delete;
  Launcher& operator=(const Launcher&) = delete;
  /// Kills all that still runs, and waits for it.
  ~Launcher();

  /// The FUSE device of the next mount, or why there is none.
  Result<Descriptor> take_device();
  /// For a worker: waits until it is about to start, and returns its process id.
  pid_t take_process();
  void signal(int number);
  /// Readable once there is an outcome.
  [[nodiscard]] const Descriptor& socket() const { return socket_; }
  Outcome take_outcome();
  /// The outcome, if it has come. With `is_readable` it first reads one report from socket().
  std::optional<Outcome> poll_outcome(bool is_readable);
  /// A TCP socket in the program's network. It is empty if there is none, or the program has ended.
  Descriptor make_socket(int family);
  /// After the outcome: the first few names that the program has made outside its mounts, in
  /// directories that exist only for it.
  [[nodiscard]] const std::vector<std::string>& discarded() const { return discarded_; }

 private:
  /// Reads a report while the program runs. Returns whether it is the answer to make_socket().
  bool take_report(Descriptor* socket);

  Descriptor socket_;
  std::optional<Outcome> outcome_;
  std::vector<std::string> discarded_;
  pid_t process_ = 0;
};

/// Reads a relay's report, and returns the socket for its mount, or throws why there is none.
Descriptor take_relay_socket(const Descriptor& relay);

/// Fails, and names what is missing, unless the kernel can confine a program.
Result<> try_confinement();

/// The end to read from, and the end to write to.
std::pair<Descriptor, Descriptor> make_pipe();

/// The path of a helper program or library of Ferry's, such as ferry-launch.
std::filesystem::path helper_path(const char* name);

/// Makes `environment` load the preload library, with `setting`.
void add_preload(std::vector<std::string>& environment, const std::string& setting);

}  // namespace ferry::detail
