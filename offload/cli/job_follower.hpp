#pragma once

#include "offload/cli/forwards.hpp"
#include "offload/cli/message_sender.hpp"
#include "offload/cli/output_writer.hpp"
#include "offload/cli/signals.hpp"
#include "offload/cli/terminal.hpp"

namespace ferry::cli {

/// Joins this process's standard streams, signals and forwarded ports to a job on another node. It
/// goes on through outages, and finds another node of this device if its own ends. Failures throw.
class JobFollower {
 public:
  /// `request` starts a job, or follows one.
  JobFollower(std::filesystem::path data, detail::JobRequest request,
              const std::vector<Forward>& forwards);

  /// Returns the command's exit status once all output has been written, or nothing if the job was
  /// for any server and none has answered.
  std::optional<int> run();

 private:
  using ControlMessage = detail::ControlMessage;

  void send(const ControlMessage& message);
  /// Each of these returns the last message, once there is one.
  std::optional<ControlMessage> turn();
  std::optional<ControlMessage> on_signal(int number);
  std::optional<ControlMessage> on_input();
  std::optional<ControlMessage> on_message(ControlMessage message);
  std::optional<ControlMessage> on_away(bool is_away);
  /// Leaves as if a signal had ended the command.
  ControlMessage leave(int signal);
  void on_ready(const ControlMessage& ready);
  void send_size();
  bool reconnect();
  void tell(const std::string& news) const;
  [[nodiscard]] bool takes_part() const { return request_.following.takes_part(); }

  std::filesystem::path data_;
  detail::JobRequest request_;
  Forwards forwards_;
  std::shared_ptr<JobClient> client_;
  Signals signals_;
  MessageSender sender_;
  OutputWriter out_;
  OutputWriter err_;
  std::optional<RawTerminal> terminal_;

  bool is_ready_ = false;
  bool has_started_ = false;
  bool is_away_ = false;
  int reconnections_ = 0;  ///< Since the job last answered.
  int last_signal_ = 0;
  std::chrono::steady_clock::time_point signalled_at_;

  bool has_input_ = true;
  std::uint64_t input_taken_ = 0;
  std::string untaken_input_;
};

}  // namespace ferry::cli
