#pragma once

#include <thread>

#include "fsapi/frontends/preload/lane.hpp"
#include "fsapi/vfs/lanes.hpp"
#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

/// The node's end of a lane. Its thread has the tree catch up while the process is at work.
class LaneReader final : public Lanes::Lane {
 public:
  using Perform = std::function<void(const preload::Request&, std::string& bytes)>;

  /// `on_failure` hears of a change that could not be made, which ends the lane.
  LaneReader(Lanes& lanes, const Lanes::Terms& terms, std::uint64_t first_handle, Perform perform,
             std::function<void(const Error&)> on_failure);
  LaneReader(const LaneReader&) = delete;
  LaneReader& operator=(const LaneReader&) = delete;
  ~LaneReader() override;

  /// For the process to map.
  Descriptor take_memory() { return std::move(memory_); }
  /// Returns once it has ended.
  void keep_up();
  void replay(bool ends) override;

 private:
  void copy_out(void* buffer, std::size_t size);

  Lanes& lanes_;
  Perform perform_;
  std::function<void(const Error&)> on_failure_;
  Descriptor memory_;
  preload::SharedLane* shared_ = nullptr;
  // The process can write anything into the shared copies of these.
  std::atomic<std::uint64_t> tail_ = 0;
  std::atomic<bool> has_ended_ = false;
};

}  // namespace ferry::detail
