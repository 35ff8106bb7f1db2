#pragma once

#include <filesystem>

#include "offload/control/conversation.hpp"

namespace ferry::cli {

/// A job on the node that holds a data directory. If none does, it starts one that lasts for as
/// long as any command uses it. Failures throw.
class NodeLink {
 public:
  /// Returns once a mount or a run is ready, and for an exec at once.
  NodeLink(const std::filesystem::path& data, const detail::JobOrder& order);

  detail::Conversation& node() { return node_; }
  [[nodiscard]] const std::string& setting() const { return setting_; }

  /// Prints warnings itself. If the node has gone, that is the failure in a last note.
  detail::Note hear();
  /// Prints the failure in `done`, if any. Returns `status`, or 1 in place of 0 after a failure.
  [[nodiscard]] int finish(const detail::Note& done, int status) const;

 private:
  void connect(const std::filesystem::path& data);
  void start_node(const std::filesystem::path& data);

  detail::Descriptor socket_;
  detail::Conversation node_{socket_};
  std::string setting_;
  pid_t own_node_ = 0;
};

}  // namespace ferry::cli
