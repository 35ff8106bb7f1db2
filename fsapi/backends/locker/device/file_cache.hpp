#pragma once

#include <functional>
#include <span>

#include "fsapi/backends/locker/records.hpp"

namespace ferry::detail::locker {

/// What a Device needs of the locker volume's cache of whole files. It calls these with no lock.
struct FileCache {
  /// Returns false unless the cache has that very version, whole and unchanged.
  std::function<bool(const Version&, std::uint64_t offset, std::span<char> buffer)> read;
  /// Returns how many bytes the cache uses.
  std::function<std::uint64_t(std::uint64_t bytes)> set_limit;
  /// Another device has changed a name, or the orchestrator is back.
  std::function<void()> expire;
};

}  // namespace ferry::detail::locker
