#pragma once

#include <chrono>
#include <filesystem>
#include <memory>

#include "persistence/base/descriptor.hpp"
#include "persistence/state/store.hpp"

namespace ferry::detail {

/// A node's data directory, held by one process at a time, and the store in it.
class DataDirectory {
 public:
  /// Creates what is missing. Fails with Errc::busy if another holder stays for all of `patience`.
  static Result<DataDirectory> open(const std::filesystem::path& path,
                                    std::chrono::milliseconds patience);

  [[nodiscard]] const std::filesystem::path& path() const { return path_; }
  [[nodiscard]] Store& store() const { return *store_; }

 private:
  DataDirectory() = default;

  std::filesystem::path path_;
  Descriptor lock_;
  std::unique_ptr<Store> store_;
};

}  // namespace ferry::detail
