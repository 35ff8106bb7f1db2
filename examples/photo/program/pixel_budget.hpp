#pragma once

#include <condition_variable>
#include <cstdint>
#include <mutex>

#include "photo/imaging/survey.hpp"

namespace photo {

/// Keeps the photos in flight, taken together, within the size of the largest one allowed.
class PixelBudget {
 public:
  /// Waits until the pixels fit, and holds them while it lives.
  class Share {
   public:
    Share(PixelBudget& budget, std::uint64_t pixels) : budget_(budget), pixels_(pixels) {
      // Whoever waits holds up those behind, so that small photos cannot starve a large one.
      const std::scoped_lock first_in_line(budget_.line_);
      std::unique_lock lock(budget_.mutex_);
      budget_.released_.wait(lock, [&] { return budget_.free_ >= pixels_; });
      budget_.free_ -= pixels_;
    }
    Share(const Share&) = delete;
    Share& operator=(const Share&) = delete;
    ~Share() {
      const std::scoped_lock lock(budget_.mutex_);
      budget_.free_ += pixels_;
      budget_.released_.notify_one();
    }

   private:
    PixelBudget& budget_;
    std::uint64_t pixels_;
  };

 private:
  std::mutex line_;
  std::mutex mutex_;
  std::condition_variable released_;
  std::uint64_t free_ = max_pixels;
};

}  // namespace photo
