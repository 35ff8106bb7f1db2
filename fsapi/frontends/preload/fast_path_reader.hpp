#pragma once

#include "fsapi/frontends/preload/fast_path_memory.hpp"
#include "fsapi/vfs/fast_path.hpp"
#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

/// The node's end of a fast path.
class FastPathReader final : public FastPath {
 public:
  using Perform = std::function<void(const preload::Request&, std::string& bytes)>;

  /// `on_failure` hears of a change that could not be made, which ends the fast path.
  FastPathReader(FastPaths& fast_paths, const FastPath::Terms& terms, std::uint64_t first_handle,
                 Perform perform, std::function<void(const Error&)> on_failure);
  FastPathReader(const FastPathReader&) = delete;
  FastPathReader& operator=(const FastPathReader&) = delete;
  ~FastPathReader() override;

  /// For the process to map.
  Descriptor take_memory() { return std::move(memory_); }
  /// Has the file system catch up while the process is at work. Returns once the fast path ends.
  void keep_up();
  void replay() override;
  void end() override;

 private:
  /// Acts on a value of FastPathMemory::head: replays, and ends if the value says so.
  void follow(std::uint64_t word);
  void replay_up_to(std::uint64_t head);
  void copy_out(void* buffer, std::size_t size);

  FastPaths& fast_paths_;
  Perform perform_;
  std::function<void(const Error&)> on_failure_;
  Descriptor memory_;
  preload::FastPathMemory* shared_ = nullptr;
  // The process can write anything into the shared copies of these.
  std::atomic<std::uint64_t> tail_ = 0;
  std::atomic<bool> has_ended_ = false;
};

}  // namespace ferry::detail
