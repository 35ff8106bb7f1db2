#pragma once

#include <functional>

#include "fsapi/ranges/messages.hpp"

namespace ferry::detail {

/// A file as it is in a store, for a node that can read it there by itself.
struct StoreSource {
  std::string volume;  ///< Its URL, with no credentials.
  std::string path;
  std::string version;
  std::string proof;  ///< That the sender has the same S3 secret, if it has one.
  FERRY_FIELDS(volume, path, version, proof)
};

/// Stands behind a file of this disk that is only a cache of another. Any thread may call it.
class Backing {
 public:
  struct Edit {
    std::uint64_t end = 0;  ///< Of the bytes to be written, or the new size.
    bool is_resize = false;
    std::uint64_t begin = 0;  ///< Of the bytes to be written.
  };

  virtual ~Backing() = default;

  // These two do the waiting that the next two would, for a caller that is about to take a lock.
  virtual Result<> prepare(Range range) = 0;
  virtual Result<> prepare(Edit edit) = 0;

  /// Calls `read` while the range is in the file.
  virtual Result<std::size_t> read(Range range,
                                   const std::function<Result<std::size_t>()>& read) = 0;
  virtual Result<> change(Edit edit, const std::function<Result<>()>& make) = 0;

  /// Puts in the time and the permissions of the file that it stands for.
  virtual void describe(Attributes& attributes) = 0;

  /// After an fsync of the file.
  virtual Result<> synced() = 0;
  /// A writer on this node has closed the file. `writer` is the Backed::writing of its open.
  virtual Result<> closed(const void* writer) = 0;
  /// Nothing if the store lacks what the file has now.
  virtual std::optional<StoreSource> source() = 0;
};

class Body;

/// What a file has besides, or in place of, a descriptor. An ordinary one has none of it.
struct Backed {
  std::shared_ptr<Backing> backing;
  std::shared_ptr<void> writing;  ///< To be held for as long as the file may be written.
  std::shared_ptr<Body> body;
};

}  // namespace ferry::detail
