// How a home answers the queries in queries.hpp.
#pragma once

#include "actors/identity/keys.hpp"
#include "fsapi/content/content_cache.hpp"
#include "fsapi/content/queries.hpp"

namespace ferry::detail::content {

/// Opens a file that the asker may read, or throws.
using OpenOwnFile = std::function<OwnFile(Ino file)>;

/// The home's answer to a Describe from `peer`.
Payload answer(ContentCache& cache, const NodeId& peer, const Describe& describe,
               const OpenOwnFile& open);

Payload answer(const HashRange& asked, const OpenOwnFile& open);

/// The home's end of one peer's OfferWrite queries. One thread uses it at a time.
class WriteReceiver {
 public:
  /// With a partition, it looks for chunks there too, and keeps there what is offered and written.
  explicit WriteReceiver(std::shared_ptr<Partition> partition) : partition_(std::move(partition)) {}

  Payload answer(const OfferWrite& offer, const OpenOwnFile& open);
  /// Adds the bytes that the sender has left out of a write. Throws unless they are
  /// `omitted_bytes` many.
  void complete(Ticket ticket, Ino file, std::vector<Extent>& extents, std::uint64_t omitted_bytes);

 private:
  std::shared_ptr<Partition> partition_;
  std::map<Ticket, std::vector<Extent>> held_;
  std::uint64_t held_bytes_ = 0;
  std::string stream_ = encode(random_secret()).bytes;  ///< Tells its files from those of others.
};

}  // namespace ferry::detail::content
