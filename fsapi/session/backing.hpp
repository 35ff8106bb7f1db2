#pragma once

#include <functional>

#include "fsapi/ranges/messages.hpp"
#include "fsapi/vfs/session_image.hpp"

namespace ferry::detail {

/// The store behind a file of this disk that is only a cache of one of the store's objects. Any
/// thread may call it.
class Backing {
 public:
  /// A write or a change of size.
  struct Edit {
    std::uint64_t end = 0;  ///< Of the bytes to be written, or the new size.
    bool is_resize = false;
    std::uint64_t begin = 0;  ///< Of the bytes to be written.
  };

  virtual ~Backing() = default;

  // These two do the waiting that read() and change() would, for a caller that is about to take a
  // lock.
  virtual Result<> prepare(Range range) = 0;
  virtual Result<> prepare(Edit edit) = 0;

  /// Fetches `range`, and calls `read` while those bytes are in the cached file.
  virtual Result<std::size_t> read(Range range,
                                   const std::function<Result<std::size_t>()>& read) = 0;
  /// Calls `make`, which applies `edit` to the cached file, and records that the store lacks it.
  virtual Result<> change(Edit edit, const std::function<Result<>()>& make) = 0;

  /// Replaces the cached file's time and permissions with those of the object.
  virtual void describe(Attributes& attributes) = 0;

  /// Called after an fsync of the cached file.
  virtual Result<> synced() = 0;
  /// A writer on this node has closed the file. `writer` is the Backed::writing of its open.
  virtual Result<> closed(const void* writer) = 0;
  /// Nothing if the store lacks what the file has now.
  virtual std::optional<StoreSource> source() = 0;
};

class Body;

/// What a file has besides, or in place of, a descriptor. An ordinary file has none of it.
struct Backed {
  std::shared_ptr<Backing> backing;
  std::shared_ptr<void> writing;  ///< To be held for as long as the file may be written.
  std::shared_ptr<Body> body;
};

}  // namespace ferry::detail
