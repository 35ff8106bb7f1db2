#pragma once

#include <array>
#include <atomic>

#include "actors/base/limits.hpp"
#include "actors/wire/frames.hpp"

namespace ferry::detail {

/// Which task's code each thread of a worker is running. The table is in memory that the worker's
/// supervisor shares, which can thus tell what to blame however the process has ended.
struct TurnTable {
  struct Entry {
    std::uint32_t is_running = 0;  ///< The other fields hold only while it is not 0.
    std::uint32_t has_crashed = 0;
    std::uint32_t has_turn = 0;
    Address actor;
    Turn turn;
  };

  /// Fills the calling thread's entry for as long as it lasts. Outside a worker it does nothing.
  class Mark {
   public:
    Mark(const Address& actor, const std::optional<Turn>& turn);
    Mark(const Mark&) = delete;
    Mark& operator=(const Mark&) = delete;
    ~Mark();

   private:
    Entry* entry_ = nullptr;
  };

  /// Makes this process use `table` from now on. Call it before any task runs.
  static void use(TurnTable& table);
  /// Marks the calling thread as the one that has crashed. A signal handler may call it.
  static void note_crash();

  std::uint32_t used = 0;  ///< The entries from here on have never been used.
  std::array<Entry, limits::busy_threads + limits::waiting_threads> entries;
};

}  // namespace ferry::detail
