#pragma once

#include <filesystem>

#include "ferry/object_store.hpp"
#include "persistence/base/descriptor.hpp"
#include "persistence/base/shared_mutex.hpp"

namespace ferry::detail {

/// A hash that tells contents apart. Its text starts with their size.
class Digest {
 public:
  Digest();
  void add(std::string_view bytes);
  [[nodiscard]] std::string text() const;

  static std::string of(const Upload& contents);
  static bool has_size(const std::string& digest, std::uint64_t size);

 private:
  std::shared_ptr<void> state_;
  std::uint64_t size_ = 0;
};

/// A blob as it was at one moment. It costs nothing unless the blob is written while it lasts.
class FrozenBlob {
 public:
  explicit FrozenBlob(std::filesystem::path blob);

  /// Moves to a private copy of the contents. Call this before any change of the blob.
  void detach();
  /// The FrozenBlob must outlast the result.
  [[nodiscard]] Upload contents();
  void make_durable();

 private:
  std::filesystem::path blob_;
  const Descriptor original_;
  std::uint64_t size_;
  SharedMutex mutex_;
  Descriptor copy_ FERRY_GUARDED_BY(mutex_);  ///< Open once the blob has been detached.
};

Descriptor open_blob(const std::filesystem::path& path);

}  // namespace ferry::detail
