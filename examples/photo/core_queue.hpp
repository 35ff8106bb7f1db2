#pragma once

#include <cstdint>

namespace photo {

/// One photo's place in the queue for this process's cores. Photos get the cores in the order in
/// which they took their places, so the first result is on the link while the others are worked on.
/// Sharing the cores evenly would end all photos at once, and leave the link idle until then.
class CorePlace {
 public:
  /// Waits for a core, and holds it while it lives. For a moment afterwards the core stays reserved
  /// for the same place, since the photo's next operation is usually about to begin.
  class Hold {
   public:
    explicit Hold(const CorePlace& place);
    Hold(const Hold&) = delete;
    Hold& operator=(const Hold&) = delete;
    ~Hold();

   private:
    std::uint64_t number_;
  };

  CorePlace();
  CorePlace(const CorePlace&) = delete;
  CorePlace& operator=(const CorePlace&) = delete;
  ~CorePlace();

 private:
  std::uint64_t number_;
};

}  // namespace photo
