// What the compression and encryption filters share.
#pragma once

#include <algorithm>
#include <cstdint>
#include <map>

#include "ferry/object_store.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

inline std::string little_endian(std::uint64_t number, std::size_t size) {
  std::string bytes;
  for (; bytes.size() < size; number >>= 8U) bytes += static_cast<char>(number & 0xffU);
  return bytes;
}

inline std::uint64_t from_little_endian(std::string_view bytes) {
  std::uint64_t number = 0;
  for (; !bytes.empty(); bytes.remove_suffix(1)) {
    number = number << 8U | static_cast<unsigned char>(bytes.back());
  }
  return number;
}

/// A frame's `bytes` start at offset `at` of the file. Passes on those between `begin` and `end`.
inline void pass_part(std::string_view bytes, std::uint64_t at, std::uint64_t begin,
                      std::uint64_t end, const Sink& sink) {
  const auto skipped = std::max(at, begin) - at;
  sink(bytes.substr(skipped, end - at - skipped));
}

/// Cuts a stream into pieces whose sizes are known ahead.
class Cutter {
 public:
  /// `take` gets each piece, and returns the size of the next, or 0 after the last.
  Cutter(std::size_t first_size, std::function<std::size_t(std::string_view)> take)
      : size_(first_size), take_(std::move(take)) {}

  void feed(std::string_view bytes) {
    while (!bytes.empty() && size_ > 0) {
      const auto more = bytes.substr(0, size_ - piece_.size());
      bytes.remove_prefix(more.size());
      piece_ += more;
      if (piece_.size() < size_) return;
      size_ = take_(piece_);
      piece_.clear();
    }
  }
  [[nodiscard]] bool is_done() const { return size_ == 0; }

 private:
  std::size_t size_;
  std::function<std::size_t(std::string_view)> take_;
  std::string piece_;
};

/// The headers of the files in use, so that a range costs one request. Any thread may call it.
template <class Header>
class Headers {
 public:
  std::shared_ptr<const Header> of(const std::string& path, const std::string& version,
                                   const std::function<Header()>& read) {
    constexpr std::size_t most = 256;
    constexpr std::chrono::seconds lifetime{1};  // A coarse version may outlive its contents.
    const auto now = std::chrono::steady_clock::now();
    MutexLock lock(mutex_);
    if (const auto found = known_.find({path, version});
        found != known_.end() && now < found->second.second + lifetime) {
      return found->second.first;
    }
    lock.unlock();
    auto header = std::make_shared<const Header>(read());
    lock.lock();
    if (known_.size() >= most) known_.clear();
    known_[{path, version}] = {header, now};
    return header;
  }

  void forget() {
    const MutexLock lock(mutex_);
    known_.clear();
  }

 private:
  Mutex mutex_;
  std::map<std::pair<std::string, std::string>,
           std::pair<std::shared_ptr<const Header>, std::chrono::steady_clock::time_point>>
      known_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
