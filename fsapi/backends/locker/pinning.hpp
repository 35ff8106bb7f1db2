// Where chunks belong, and how safe they are. No I/O.
#pragma once

#include "fsapi/backends/locker/ledger.hpp"

namespace ferry::detail::locker {

/// Bytes of files that fit, by each requirement.
struct Capacity {
  std::uint64_t for_backup = 0;
  std::optional<std::uint64_t> for_availability;  ///< With no available device there is none.

  [[nodiscard]] std::uint64_t least() const {
    return std::min(for_backup, for_availability.value_or(for_backup));
  }
};
Capacity capacity_of(const Membership& membership);

/// Of a locker that is nearly full, or has too few backup devices.
std::vector<std::string> warnings_of(const Ledger& ledger);

/// How many different chunks a file is coded into: one for each backup device, or more.
std::size_t chunk_count(const Membership& membership, std::size_t k);

/// Sets the pins and the coder of a file, as well as the devices allow. It keeps what is in place,
/// and unpins nothing that a device has until the new backup is complete. `loads` are those of the
/// other files. Returns why a requirement is not met, if one is not.
std::optional<Error> plan_pins(Version& version, const Membership& membership, const Loads& loads);

/// Which copies to count.
enum class Counted : std::uint8_t { planned, kept, reachable };

/// How many backup devices, any of them, the file can lose. -1 if they do not have it yet. It may
/// understate while chunks are on their way, and never overstates.
int losses_survived(const Version& version, const Membership& membership,
                    Counted counted = Counted::kept);

inline bool is_safe(const Version& version, const Membership& membership) {
  return !version.has_chunks() || losses_survived(version, membership) >= membership.rules.survive;
}

/// How many different chunks of it devices are known to hold.
std::size_t chunks_left(const Version& version, const Membership& membership,
                        Counted counted = Counted::kept);

}  // namespace ferry::detail::locker
