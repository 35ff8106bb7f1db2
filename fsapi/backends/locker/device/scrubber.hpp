#pragma once

#include "fsapi/backends/locker/chunk_store.hpp"
#include "fsapi/backends/locker/device/chunk_queue.hpp"
#include "fsapi/backends/locker/ledger.hpp"

namespace ferry::detail::locker {

/// Has every chunk of a device verified once a month. One thread at a time may call it.
class Scrubber {
 public:
  Scrubber(Store& store, const ChunkStore& chunks, ChunkQueue& queue)
      : store_(store), chunks_(chunks), queue_(queue) {}

  void start_if_due(const Ledger& ledger);

 private:
  Store& store_;
  const ChunkStore& chunks_;
  ChunkQueue& queue_;
  Time next_look_;
};

}  // namespace ferry::detail::locker
