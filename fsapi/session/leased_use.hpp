#pragma once

#include <functional>

#include "fsapi/cache/read_ahead.hpp"
#include "fsapi/session/block_manager.hpp"
#include "fsapi/vfs/session_image.hpp"

namespace ferry::detail {

class OpenFiles;

/// A session's use of its file under range leases, through this node's BlockManager of the file.
/// That may move away at any moment, and another then takes its place. Any thread may call it.
///
/// Each `granted` is the session as the file's home has granted it.
class LeasedUse {
 public:
  explicit LeasedUse(OpenFiles& open_files) : open_files_(open_files) {}
  LeasedUse(const LeasedUse&) = delete;
  LeasedUse& operator=(const LeasedUse&) = delete;
  ~LeasedUse();

  /// Attaches to a block manager, unless the present one still serves. Null if the grant has ended.
  std::shared_ptr<BlockManager> blocks(const SessionImage& granted);
  /// Blocks until `operation` has its result. Returns the block manager that gave it, or null if
  /// the grant has ended.
  std::shared_ptr<BlockManager> perform(const SessionImage& granted, Operation& operation);
  /// Starts to send the writes to the file's home, which must be another node. The returned
  /// function waits until the home has them.
  [[nodiscard]] std::function<void()> write_back(const SessionImage& granted);

  /// What to fetch beside `read`, given the session's earlier reads.
  Range read_ahead_after(Range read);
  /// The session is being packed, to go on elsewhere.
  void note_leaving();

 private:
  OpenFiles& open_files_;
  Mutex mutex_;
  std::shared_ptr<BlockManager> blocks_ FERRY_GUARDED_BY(mutex_);
  ReadAhead read_ahead_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
