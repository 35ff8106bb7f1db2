#pragma once

#include <functional>

#include "fsapi/backends/store/catalog.hpp"

namespace ferry::detail {

/// The items that differ from the store, and the order in which they are looked at. Each is queued
/// for a time, blocked by another item, or busy with an operation. An urgent item is one that a
/// caller waits for: it ignores its time and the mode of the link. No I/O, lock or clock.
class UploadQueue {
 public:
  /// What the queue tells its owner. None of these may call the queue.
  struct Events {
    std::function<void(Item&)> item_updated;
    std::function<void(Ino)> blob_unneeded;
    /// An item has been queued for this time.
    std::function<void(Time)> queued;
    /// An item has ceased to be urgent, because it was sent or has failed.
    std::function<void()> urgency_ended;
  };
  struct Head {
    ItemPtr item;  ///< Null if nothing is due yet.
    Time due = never;
  };
  /// What an item needs of its blocker: that it is sent, or that it frees a path in the store.
  enum class Need : std::uint8_t { sending, path };

  UploadQueue(Catalog& catalog, Events events) : catalog_(catalog), events_(std::move(events)) {}

  /// Must follow any change of an item. Touches its record, drops it if nothing needs it any more,
  /// and queues anew the item and those that it blocked.
  void update(Item& item);
  /// After a change of names: updates `item` and the changes below it, and makes them due at `due`.
  void update_tree(Item& item, Time due);
  void requeue(Item& item);
  void dequeue(Item& item);
  /// Takes `item` off the queue until `blocker` is updated. Breaks a cycle of such waits.
  void block(const ItemPtr& item, const ItemPtr& blocker, Need need);

  void expedite(Item& item);
  /// Returns whether `item` was urgent.
  bool end_urgency(const Item& item);
  void fail_all_urgent(const Error& error);
  [[nodiscard]] bool is_urgent(const Item& item) const { return urgent_.contains(item.id); }
  [[nodiscard]] std::size_t urgent_count() const { return urgent_.size(); }

  // The first item, if it is due at `now`. One that is not urgent waits for `background_from` too.
  [[nodiscard]] Head first_send(Time now, Time background_from) const;
  [[nodiscard]] Head first_removal(Time now, Time background_from) const;

  [[nodiscard]] bool empty() const { return unsent_.empty(); }
  [[nodiscard]] bool contains(const Item& item) const { return unsent_.contains(item.id); }
  /// The changes that must be sent for the store to agree at and below the local path `top`.
  [[nodiscard]] std::vector<ItemPtr> unsent_below(const std::string& top) const;

 private:
  using Schedule = std::set<std::pair<Time, Ino>>;

  [[nodiscard]] Head first_of(const Schedule& schedule, Time now, Time background_from) const;

  Catalog& catalog_;
  Events events_;
  std::set<Ino> unsent_;
  std::set<Ino> urgent_;
  Schedule sends_;
  Schedule removals_;
};

}  // namespace ferry::detail
