#pragma once

#include "offload/jobs/job_protocol.hpp"
#include "offload/jobs/server/output_spool.hpp"
#include "offload/jobs/tunnels.hpp"
#include "offload/launcher/launcher.hpp"

namespace ferry::detail {

/// A job's standard streams and forwarded connections, between its program and its followers. It
/// never blocks, and one thread uses it.
///
/// The latest follower that takes part gives the input and sets the pace of the output. Without one
/// that answers, the output goes to the disk, and the program waits only when that is at its limit.
class JobStreams {
 public:
  struct Host {
    std::function<void(const Address& follower, const ControlMessage&)> send;
    std::function<bool(const NodeId&)> is_answering;
  };

  /// With `keeps_all`, output stays for `ferry logs` after a follower has taken it.
  JobStreams(Host host, const std::filesystem::path& directory, bool keeps_all);

  /// Makes the pipes or the terminal, and returns the program's ends.
  Launcher::Streams open(const Program& program, bool has_input);
  /// Null while no program runs.
  void set_launcher(Launcher* launcher) { launcher_ = launcher; }
  /// Takes what is left in the pipes of a program that has ended, whatever the limits.
  void drain();

  void add_follower(const Address& address, const Following& following);
  void remove_followers_on(const NodeId& node);
  [[nodiscard]] bool has_followers() const { return !followers_.empty(); }
  void receive(const Address& follower, const ControlMessage& message);
  /// Tells each follower that has not heard so that the program has started.
  void announce_start() { has_started_ = true; }
  /// Each follower gets `done` after the last output, as does each later one.
  void finish(std::optional<ControlMessage> done) { done_ = std::move(done); }

  /// Adds what pump() waits for. Returns whether pump() must run soon even if nothing comes.
  bool add_waits(std::vector<pollfd>& waits);
  void pump();

 private:
  struct Output {
    OutputSpool spool;
    Descriptor source;
    std::uint64_t taken = 0;  ///< How far any follower that takes part has got.
    bool is_read = false;     ///< The last add_waits() has waited for `source`.
  };
  struct Follower {
    Following following;
    std::array<std::uint64_t, 2> sent{};
    std::array<std::uint64_t, 2> taken{};
    std::array<std::uint64_t, 2> until{};  ///< Where its output ends.
    bool knows_of_start = false;
    Tunnels tunnels;
  };

  void open_terminal(const Program& program, Launcher::Streams& theirs);
  void receive_from_driver(const ControlMessage& message);
  void open_tunnel(Follower& follower, const ControlMessage& message);
  [[nodiscard]] bool may_read(const Output& output, bool is_paced) const;
  /// Returns whether it has read anything.
  bool read(Output& output);
  void trim(Output& output);
  void feed_input();
  /// Returns false if the follower has had all that it wants.
  bool serve(const Address& address, Follower& follower);

  Host host_;
  bool keeps_all_;
  Launcher* launcher_ = nullptr;
  bool has_started_ = false;
  std::optional<ControlMessage> done_;

  std::array<Output, 2> outputs_;
  Descriptor input_;
  bool has_terminal_ = false;
  std::string unfed_;  ///< Input that the program's pipe has not taken yet.
  std::uint64_t input_received_ = 0;
  bool is_input_over_ = false;

  std::map<Address, Follower> followers_;
  Address driver_;  ///< The latest follower that takes part, if it is still there.
};

}  // namespace ferry::detail
