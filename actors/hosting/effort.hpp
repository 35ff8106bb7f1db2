#pragma once

#include "actors/base/clock.hpp"

namespace ferry::detail {

/// Adds to a total the time that this thread works while the object lives. Time in which several
/// threads of the process are measured is divided among them, so that efforts add up to how long
/// the node was busy, whatever its cores and their speed.
class Effort {
 public:
  /// Put one around a wait that is no work.
  class Rest {
   public:
    Rest();
    Rest(const Rest&) = delete;
    Rest& operator=(const Rest&) = delete;
    ~Rest();

   private:
    Effort* effort_;
  };

  /// With a null `total` it does nothing.
  explicit Effort(Duration* total);
  Effort(const Effort&) = delete;
  Effort& operator=(const Effort&) = delete;
  ~Effort();

 private:
  void start();
  void stop();

  Duration* total_;
  Duration started_{};
};

}  // namespace ferry::detail
