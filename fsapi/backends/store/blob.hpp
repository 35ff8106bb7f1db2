#pragma once

#include <atomic>
#include <filesystem>
#include <shared_mutex>

#include "ferry/object_store.hpp"
#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

/// Tells contents apart. It starts with their size.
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

  /// Call it before any change of the blob.
  void detach();
  /// This must outlast the result.
  [[nodiscard]] Upload contents();
  void make_durable();

 private:
  std::filesystem::path blob_;
  std::shared_mutex mutex_;
  Descriptor file_;
  std::uint64_t size_;
  bool is_detached_ = false;
};

Descriptor open_blob(const std::filesystem::path& path);

}  // namespace ferry::detail
