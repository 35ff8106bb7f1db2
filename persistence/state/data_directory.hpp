#pragma once

#include <chrono>
#include <filesystem>
#include <memory>

#include "persistence/base/descriptor.hpp"
#include "persistence/state/store.hpp"

namespace ferry::detail {

/// A directory with a store in it, which one process at a time can hold: a device's data directory,
/// or the directory of one of its nodes.
class DataDirectory {
 public:
  /// Creates the directory if it is missing, unless its disk is away.
  static Result<> prepare(const std::filesystem::path& path);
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
