#pragma once

#include <array>
#include <atomic>
#include <filesystem>

#include "actors/hosting/background.hpp"
#include "ferry/locker_options.hpp"

namespace ferry::detail {

/// A node's one source for the charger, the battery and a metered link. It asks the system only
/// while somebody asks it, so an idle node does not wake. Any thread may call it.
class PowerMonitor {
 public:
  /// Who has said something, from the highest precedence to the lowest.
  enum Source : std::uint8_t { app, user, services, kernel };
  using Statements = std::array<Power, 4>;  ///< By Source.

  /// After this long, a question makes the monitor ask the system again.
  static constexpr std::chrono::seconds reading_lifetime{2};

  /// `data` is the data directory, which keeps what the user has said.
  explicit PowerMonitor(const std::filesystem::path& data);

  void set_by_app(const Power& power);
  /// Stores it for all nodes of the device, which take it in at their next reading. Failures throw.
  void set_by_user(const Power& power);

  // These two may wait for the system's services.
  void read();
  void read_unless_recent();

  // These never wait. If the last reading is old, they start the next in the background.
  /// What nobody has said is left empty.
  [[nodiscard]] Power known() const;
  [[nodiscard]] bool is_metered() const;
  /// False only from a first question after a long time until the reading that it has started.
  [[nodiscard]] bool is_up_to_date() const;

  [[nodiscard]] Statements statements() const;

 private:
  void read_soon_unless_recent() const;
  [[nodiscard]] Power read_user_statement();
  void take(Source source, const Power& power);

  const std::filesystem::path path_;
  mutable Mutex mutex_;
  Statements statements_ FERRY_GUARDED_BY(mutex_);
  std::atomic<bool> is_metered_ = false;
  std::atomic<bool> has_warned_ = false;
  std::atomic<Time> read_at_ = Time::min();
  mutable std::atomic<bool> is_reading_due_ = false;
  mutable RecurringJob reading_;
};

}  // namespace ferry::detail
