// A process's cache of a memory volume, while its fast path lasts. Any entry may be evicted.
#pragma once

#include <algorithm>

#include "fsapi/frontends/preload/library/interpose.hpp"

namespace ferry::preload {

/// Each key has one place, which the latest to come takes.
template <class Entry, std::size_t Size>
struct Table {
  std::array<Entry, Size> entries;

  Entry& place_of(std::uint64_t key) { return entries[(key * 0x9e3779b97f4a7c15U >> 32U) % Size]; }
  Entry* find(std::uint64_t key) {
    return key != 0 && place_of(key).key == key ? &place_of(key) : nullptr;
  }
};

struct ShortText {
  std::array<char, 160> bytes;
  std::size_t size;

  bool assign(std::string_view text) {
    size = std::min(text.size(), bytes.size());
    std::memcpy(bytes.data(), text.data(), size);
    return size == text.size();
  }
  [[nodiscard]] std::string_view view() const { return {bytes.data(), size}; }
};

struct FastPathCache {
  static constexpr std::int64_t page_bytes = 4096;

  /// The result of a resolve.
  struct Name {
    std::uint64_t key;
    std::uint64_t start;
    std::int64_t flags;
    ShortText path;
    std::uint64_t directory;
    ShortText last;
    std::uint64_t found;
  };
  struct Inode {
    std::uint64_t key;
    std::uint64_t tag;  ///< Its pages have the same. A new one drops them all.
    struct stat status;
  };
  struct Handle {
    std::uint64_t key;
    std::uint64_t ino;
    std::int64_t flags;
    std::int64_t offset;
  };
  struct PageKey {
    std::uint64_t tag;
    std::int64_t index;
  };

  Table<Name, 64> names;
  Table<Inode, 256> inodes;
  Table<Handle, 256> handles;
  std::uint64_t last_tag;
  std::array<PageKey, 512> page_keys;
  std::array<std::array<char, page_bytes>, 512> pages;

  static std::uint64_t key_of(std::uint64_t start, std::int64_t flags, std::string_view path) {
    auto key = start * 4 + static_cast<std::uint64_t>(flags);
    for (const char each : path) key = key * 1099511628211U + static_cast<unsigned char>(each);
    return key | 1U;
  }

  /// After a name has come or gone.
  void rebind(std::uint64_t directory, std::string_view name, std::uint64_t ino) {
    for (auto& entry : names.entries) {
      if (entry.directory == directory && entry.last.view() == name) entry.found = ino;
    }
  }

  /// What is known to be at a name, or null.
  Name* at(std::uint64_t directory, std::string_view name) {
    for (auto& entry : names.entries) {
      if (entry.key != 0 && entry.directory == directory && entry.last.view() == name)
        return &entry;
    }
    return nullptr;
  }

  /// Null if it is not cached, unless the caller `fills` it.
  char* page_of(const Inode& inode, std::int64_t index, bool fills = false) {
    const auto place = (inode.tag * 97 + static_cast<std::uint64_t>(index)) % pages.size();
    if (fills) page_keys[place] = {inode.tag, index};
    return page_keys[place].tag == inode.tag && page_keys[place].index == index
               ? pages[place].data()
               : nullptr;
  }
};

}  // namespace ferry::preload
