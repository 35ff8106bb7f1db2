#pragma once

#include <functional>
#include <vector>

#include "actors/base/clock.hpp"
#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

/// Lets the server of one cache go on when its process runs short of descriptors or its kernel of
/// memory, because a deferred change has no caller left to give the error to. One thread uses it at
/// a time.
class DescriptorReserve {
 public:
  DescriptorReserve() { refill(); }

  /// Calls `attempt`, which leaves errno set if it returns false. After a shortage it closes a
  /// spare descriptor, or waits if it is patient, and tries again. Returns whether the call
  /// succeeded.
  bool retry(const std::function<bool()>& attempt);

  /// While it is patient it waits for a shortage to pass, for at most limits::resource_wait.
  void set_patient(bool is_patient) { is_patient_ = is_patient; }
  /// Takes back the spare descriptors. Call it after each request.
  void refill();
  [[nodiscard]] bool is_short() const;
  /// Whether `opened` may stay open past this request, and still leave descriptors for other work.
  [[nodiscard]] bool can_keep(const Descriptor& opened) const;

 private:
  std::vector<Descriptor> spares_;
  bool is_patient_ = false;
  Time gives_up_at_ = never;  ///< Set while a shortage lasts.
};

}  // namespace ferry::detail
