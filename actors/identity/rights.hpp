#pragma once

#include <array>
#include <set>

#include "actors/wire/codec.hpp"

namespace ferry::detail {

/// Something that a peer may do on this device, if the node offers it at all. The numbers are
/// stored.
enum class PeerRight : std::uint8_t {
  code,        ///< Move its actors here.
  exec,        ///< Run programs here.
  locker,      ///< Be a device of the locker.
  network,     ///< Reach the network from confined code.
  unconfined,  ///< Run its programs outside the sandbox.
};

/// In the order of PeerRight.
inline constexpr std::array<std::string_view, 5> right_names{"code", "exec", "locker", "network",
                                                             "unconfined"};

Result<PeerRight> parse_right(std::string_view name);

/// What a peer may do with a share, from the least up. The numbers are stored.
enum class ShareAccess : std::uint8_t { none, read_only, read_write };

/// All that one peer may do on this device. By default that is nothing.
class PeerRights {
 public:
  /// What a token gives if it names nothing.
  static PeerRights all();

  [[nodiscard]] bool has(PeerRight right) const { return (granted_ & bit_of(right)) != 0; }
  [[nodiscard]] ShareAccess access_to(const std::string& share) const;
  [[nodiscard]] bool may_use(const std::string& service) const;
  [[nodiscard]] bool includes(const PeerRights& other) const;
  [[nodiscard]] bool is_all() const { return includes(all()); }

  void set(PeerRight right, bool is_granted);
  void set(const std::string& share, ShareAccess access);
  void set_service(const std::string& service, bool is_granted);

  /// For people: "all", "none", or such as "code, share photos (read-only)".
  [[nodiscard]] std::string text() const;

  bool operator==(const PeerRights&) const = default;
  FERRY_FIELDS(granted_, other_shares_, shares_, services_)

 private:
  struct Services {
    bool has_others = false;
    std::map<std::string, bool> named;  ///< Those that differ from `has_others`.
    bool operator==(const Services&) const = default;
    FERRY_FIELDS(has_others, named)
  };

  static std::uint32_t bit_of(PeerRight right) { return 1U << static_cast<unsigned>(right); }

  std::uint32_t granted_ = 0;
  ShareAccess other_shares_ = ShareAccess::none;
  std::map<std::string, ShareAccess> shares_;  ///< Those that differ from `other_shares_`.
  Later<Services> services_;                   ///< Nothing if it may use none.
};

/// What ferry invite, allow or deny names.
struct RightsChange {
  bool is_everything = false;
  std::vector<PeerRight> rights;
  std::map<std::string, ShareAccess> shares;  ///< Each is read_only or read_write.
  std::set<std::string> services;

  [[nodiscard]] bool is_empty() const {
    return !is_everything && rights.empty() && shares.empty() && services.empty();
  }

  /// A share gets exactly the access that is named, even if it had more.
  [[nodiscard]] PeerRights added_to(PeerRights old) const;
  /// A share is closed altogether. A peer that had all rights also loses PeerRight::unconfined,
  /// with which it could take back any other.
  [[nodiscard]] PeerRights taken_from(PeerRights old) const;
};

}  // namespace ferry::detail
