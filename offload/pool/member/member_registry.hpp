#pragma once

#include "actors/runtime/runtime.hpp"
#include "offload/pool/member/choice.hpp"
#include "offload/pool/member/etcd.hpp"
#include "offload/pool/retrying_job.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail::pool {

/// Keeps this member registered under its lease, and its roster the same as the pool's members and
/// devices in etcd. While etcd is down it goes by what it last heard. Any thread may call it.
class MemberRegistry {
 public:
  struct Setting {
    Etcd& etcd;
    Runtime& runtime;
    Roster& roster;
    const PoolOptions& options;
    std::function<Registration()> describe;
    /// A member has gone, or this one has registered anew.
    std::function<void()> on_membership_change;
  };

  explicit MemberRegistry(Setting setting) : setting_(std::move(setting)) {}

  /// Throws if etcd refuses, or cannot be reached by a node that has never been a member.
  void start();
  void stop();

  /// Call it when this member's description has changed, or a device has joined.
  void publish_soon();

  /// The registered members. This member is among them even if its lease has run out.
  [[nodiscard]] Members members() const;
  [[nodiscard]] bool knows(const NodeId& device) const;
  /// Why this member is not registered. Empty if it is.
  [[nodiscard]] std::string problem() const;
  [[nodiscard]] static std::string key_of(const NodeId& member);

  /// Lets this node call a member that is no longer registered.
  void remember(const MemberCard& departed);
  /// Marks the device as revoked in etcd, or throws.
  void revoke(const PeerRecord& device);
  /// Changes the device's rights in etcd, or throws.
  void change_rights(const PeerRecord& device,
                     const std::function<PeerRights(const PeerRights&)>& change);

 private:
  struct Device {
    std::string name;
    std::string public_key;
    std::uint64_t paired_at_ms = 0;
    bool is_revoked = false;  ///< It stays listed, or a member that was away would add it again.
    Later<PeerRights> limited_to;
    FERRY_FIELDS(name, public_key, paired_at_ms, is_revoked, limited_to)
  };

  /// Has `edit` change the device's entry in etcd, which is made if it is missing.
  void edit_device(const PeerRecord& device, const std::function<void(Device&)>& edit);
  void check_format();
  Time publish();
  void register_devices();
  Time follow();
  void list();
  void take(const std::vector<Etcd::Entry>& changes, bool is_all);
  void update_roster();

  Setting setting_;
  mutable Mutex mutex_;  ///< Nothing else is locked under it.
  Members members_ FERRY_GUARDED_BY(mutex_);
  Registration own_ FERRY_GUARDED_BY(mutex_);
  std::map<NodeId, Device> devices_ FERRY_GUARDED_BY(mutex_);
  std::map<NodeId, std::pair<MemberCard, Time>> departed_ FERRY_GUARDED_BY(mutex_);
  Mutex updating_roster_;
  std::atomic<bool> may_have_newcomers_ = true;
  std::atomic<bool> is_registered_ = false;
  std::atomic<std::uint64_t> failures_ = 0;

  // For the publisher.
  Etcd::Lease lease_ = 0;
  Time renew_at_;
  std::optional<Registration> published_;
  // For the follower.
  Etcd::Revision revision_ = 0;

  RetryingJob publisher_{[this] { return publish(); }};
  RetryingJob follower_{[this] { return follow(); }};
};

}  // namespace ferry::detail::pool
