#pragma once

#include <set>

#include "fsapi/backends/locker/network/device_client.hpp"

namespace ferry::detail::locker {

enum class Purpose : std::uint8_t {
  open,
  open_on_battery,  ///< It may be delegated.
  for_another,
  upkeep,  ///< It has time, so it spares the batteries of others.
};

/// One chunk, or the whole file, on one device.
struct Source {
  Contact contact;
  std::optional<ChunkIndex> index;
  bool is_delegate = false;
  std::uint32_t faults = 0;
  std::set<std::uint64_t> bad_stripes;
  bool is_gone = false;
};

/// The best to read `stripe` from: k chunks, or one whole file, or with `only` that one chunk.
/// Empty if there are not enough.
std::vector<Source*> choose_sources(std::list<Source>& sources, std::size_t k, std::uint64_t stripe,
                                    Purpose purpose, std::optional<ChunkIndex> only = {});

/// Asks which devices have a version, from the nearest to the furthest. One thread may use it.
class SourceSearch {
 public:
  SourceSearch(DeviceClient& client, const MemberLinks& links, const Version& version,
               Purpose purpose);

  void add(const Contact& contact, const Inventory& inventory);
  /// As choose_sources(), but it asks and waits until there are enough. Throws if there never are.
  std::vector<Source*> choose(std::uint64_t stripe, std::optional<ChunkIndex> only = {});

  std::list<Source> sources;
  /// Runs again and again while it waits.
  std::function<void()> on_wait;

 private:
  struct Inbox {
    Mutex mutex;
    CondVar changed;
    std::vector<std::pair<Contact, Inventory>> inventories FERRY_GUARDED_BY(mutex);
    std::size_t awaited FERRY_GUARDED_BY(mutex) = 0;
  };

  /// Returns false if there is nothing left to try.
  bool widen(const std::function<bool()>& is_enough);
  void ask(Level level);
  void collect(Duration patience, const std::function<bool()>& is_enough);
  void delegate();
  [[nodiscard]] Error not_enough(std::uint64_t stripe) const;

  DeviceClient& client_;
  const MemberLinks& links_;
  const Version& version_;
  Purpose purpose_;
  std::vector<Contact> contacts_;
  int step_ = 0;
  std::shared_ptr<Inbox> inbox_ = std::make_shared<Inbox>();
};

}  // namespace ferry::detail::locker
