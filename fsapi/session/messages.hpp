// How coherence messages travel between the file layer's actors.
#pragma once

#include "fsapi/ranges/messages.hpp"

namespace ferry::detail {

struct LeaseRequest {
  Address holder;
  bool is_first = false;
  Request request;
  /// With a Leave: so that the file is not closed under the writes sent before it.
  std::vector<RemoteRef> keep_open;
  /// The holder has had writes with no author, which no replay would make again if it were lost.
  bool is_irreplaceable = false;
  FERRY_FIELDS(holder, is_first, request, keep_open, is_irreplaceable)
};

/// News for a File from its home.
struct Notice {
  enum class Kind : std::uint8_t { node_lost, holder_lost, close };
  Kind kind{};
  Address disk;  ///< Proves where it is from: only the home and the File know this address.
  Address subject;
  FERRY_FIELDS(kind, disk, subject)
};

/// Makes an actor look at the clock. As a message it follows one that has moved.
struct Tick {
  FERRY_FIELDS()
};

struct Numbered {
  std::uint64_t number = 0;
  Order order;
  FERRY_FIELDS(number, order)
};

struct DiskOperations {
  std::vector<DiskOperation> disk_operations;
  std::vector<RemoteRef> keep_open;
  bool is_last = false;
  bool has_irreplaceable_holder = false;
  FERRY_FIELDS(disk_operations, keep_open, is_last, has_irreplaceable_holder)
};

// A Tick is the same on the wire in all three.
using ToFile = std::variant<Tick, LeaseRequest, Notice>;
using ToBlocks = std::variant<Tick, Numbered>;
using ToDisk = std::variant<Tick, DiskOperations>;

}  // namespace ferry::detail
