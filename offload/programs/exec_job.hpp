#pragma once

#include <array>

#include "fsapi/frontends/preload/maps.hpp"
#include "fsapi/service/file_service.hpp"
#include "offload/programs/exec_order.hpp"
#include "offload/programs/launcher.hpp"

namespace ferry::detail {

/// One program that a peer runs on this node, with that peer's directories and streams.
class ExecJob : public std::enable_shared_from_this<ExecJob> {
 public:
  ExecJob(Runtime& runtime, ExecOrder order);

  /// Starts the actor that takes the caller's notes.
  Address spawn();
  /// Returns once the program has ended, its writes are home, and the caller has heard so or is
  /// lost.
  void run();
  /// Kills the program. Any thread may call it.
  void end(const std::string& why);

 private:
  struct Output {
    Descriptor pipe;
    std::size_t untaken = 0;
  };

  void receive(Note note);
  void say(const Note& note);
  std::vector<MappedTree> open_trees();
  /// Each returns the exit status. The first returns nothing if FUSE cannot be had.
  std::optional<int> run_with_fuse(const std::vector<MappedTree>& trees);
  int run_with_preload(const std::vector<MappedTree>& trees, std::optional<Error>& failure);
  Launcher::Streams open_streams();
  int pump(Launcher& launcher);
  void take_notes(Launcher& launcher);
  void feed_input();
  void forward_output(int stream);

  Runtime& runtime_;
  ExecOrder order_;
  Instance self_;
  std::shared_ptr<FileService::OnLoss> on_loss_;
  Descriptor wake_;
  std::mutex mutex_;  ///< Guards the next three.
  std::vector<Note> notes_;
  std::size_t waiting_bytes_ = 0;
  std::optional<std::string> ended_because_;

  Descriptor input_;
  std::string unfed_;
  bool is_input_over_ = false;
  std::array<Output, 3> outputs_;  ///< By stream. The first is not used.
};

}  // namespace ferry::detail
