#pragma once

#include <set>
#include <unordered_map>

#include "fsapi/backends/disk/descriptor_reserve.hpp"
#include "fsapi/delegations/server/delegation_table.hpp"
#include "fsapi/delegations/server/failed_changes.hpp"
#include "fsapi/disk/disk_status.hpp"
#include "fsapi/disk/watcher.hpp"

namespace ferry::detail {

inline InodeKey key_of(const Identity& identity) { return {identity.device, identity.number}; }

/// The inodes that one cache has heard of: where each is on the disk, and which have been changed
/// there behind its back. Only what the cache has open takes a descriptor.
class KnownInodes {
 public:
  struct Inode {
    Identity identity;
    Ino parent = 0;
    std::string name;
    Descriptor reader;
    Descriptor writer;
    /// The cache has it open so. A descriptor above is missing if the process had none to spare.
    bool has_readers = false;
    bool has_writers = false;
    std::map<std::string, Ino> names;
    bool has_new_names = false;
    std::unique_ptr<Watcher::Watch> watch;
  };

  /// `wake` is called on any thread when there may be changes to take. `on_replaced` is called for
  /// an inode whose number another has taken.
  KnownInodes(Descriptor root, DescriptorReserve& reserve, std::shared_ptr<Watcher> watcher,
              std::function<void()> wake, std::function<void(Ino)> on_replaced);
  KnownInodes(const KnownInodes&) = delete;
  KnownInodes& operator=(const KnownInodes&) = delete;
  ~KnownInodes() { inodes_.clear(); }

  /// Throws ESTALE if it is unknown.
  Inode& at(Ino ino);
  [[nodiscard]] bool has(Ino ino) const { return inodes_.contains(ino); }
  /// 0 if it is unknown.
  [[nodiscard]] Ino ino_of(const InodeKey& key) const;
  [[nodiscard]] std::size_t size() const { return inodes_.size(); }
  [[nodiscard]] const Descriptor& root() const { return root_; }

  /// Notes that the name leads to `identity`. If that is new, it is called `chosen` unless that is
  /// 0.
  Ino learn(const Spot& spot, const Identity& identity, Ino chosen = 0);
  void adopt(const std::vector<Adopted>& inodes, Ino least_free);
  void forget(Ino ino);

  /// With O_PATH. Throws ESTALE if it cannot be found any more.
  Descriptor open(Ino ino);
  /// The same, but it does not search: the result is empty if the inode has moved.
  Descriptor open_in_place(Ino ino);
  /// `directory` and those above it, as far as they are known.
  std::vector<Ino> ancestry_of(Ino directory);
  /// A file with one name needs none: it is watched through its directory.
  void watch(Ino ino, const Descriptor& opened);

  /// Whether inotify may miss changes to an inode that is watched.
  bool needs_polling(Ino ino);

  /// What the kernel has reported as changed, other than at `own`.
  std::set<Ino> take_changes(const std::set<Spot>& own = {});

 private:
  struct Event {
    Spot spot;
    std::uint32_t kind = 0;
  };

  Descriptor open_by_name(Ino ino);
  void look_for_moved();

  Descriptor root_;
  DescriptorReserve& reserve_;
  std::shared_ptr<Watcher> watcher_;
  std::function<void()> wake_;
  std::function<void(Ino)> on_replaced_;
  std::mutex mutex_;  ///< Guards the next two.
  std::vector<Event> events_;
  bool has_overflowed_ = false;
  std::unordered_map<Ino, Inode> inodes_;
  std::map<InodeKey, Ino> by_key_;
  Ino next_ino_ = root_ino + 2;
};

/// Throws unless it can name one entry of a directory.
void check_entry_name(const std::string& name);

}  // namespace ferry::detail
