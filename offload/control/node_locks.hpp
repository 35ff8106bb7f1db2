#pragma once

#include <filesystem>
#include <vector>

#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

/// What a process says of one node number of a data directory. The order is part of the protocol.
enum class NodeFlag : std::uint8_t {
  starting,     ///< Only for number 0. Processes take their numbers and stores one at a time.
  reserved,     ///< The number is taken.
  running,      ///< The node takes commands on its socket.
  holds_store,  ///< It has the device's store, and with that the remote and memory volumes.
  takes_jobs,   ///< It lasts until its user ends it, or until its last job has ended.
  on_demand,    ///< It ends with its last job.
  stopping,
};

/// The flags of all nodes of a data directory. Each is a lock on one byte of a file. So it can be
/// read without a word from its process, which may be suspended, and it ends with that process. Any
/// thread may call it. Failures throw.
class NodeLocks {
 public:
  /// Only for reading, which finds nothing if no node has ever run in `data`.
  static NodeLocks read(const std::filesystem::path& data);
  static NodeLocks create(const std::filesystem::path& data);

  /// Returns false if another object has set the flag.
  [[nodiscard]] bool try_set(NodeFlag flag, std::uint32_t number) const;
  void clear(NodeFlag flag, std::uint32_t number) const;

  // These two see only what other objects have set.
  [[nodiscard]] bool is_set(NodeFlag flag, std::uint32_t number) const;
  /// Lowest first.
  [[nodiscard]] std::vector<std::uint32_t> numbers_with(NodeFlag flag) const;

 private:
  explicit NodeLocks(Descriptor file) : file_(std::move(file)) {}

  Descriptor file_;
};

/// The numbers of apps are below this, and those of the nodes that run for commands from here on.
inline constexpr std::uint32_t first_command_number = 1U << 16U;

}  // namespace ferry::detail
