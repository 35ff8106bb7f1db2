#pragma once

#include "fsapi/backends/store/planner/origins.hpp"

namespace ferry::detail {

/// Brings a CacheSnapshot into a catalog: its unconfirmed changes as changes to send, and the rest
/// as what the store has. No I/O, lock or clock.
///
/// The caller makes one, gives a blob to each of new_files(), and then calls apply() and commits.
class SnapshotImport {
 public:
  enum class Scope : std::uint8_t {
    pinned,  ///< Of what is not changed, only what is pinned is kept.
    all,
  };
  /// An item with no name yet, which is to have the contents of an entry.
  struct NewFile {
    ItemPtr item;
    RangeSet written;  ///< Set by the caller: what it has put into the blob.
    bool is_durable = false;
    ItemPtr earlier;  ///< An earlier version of the file, if the catalog has a useful one.
    RangeSet kept;    ///< The bytes that the caller may copy from its blob.
  };

  /// `top` is the path of the snapshot's directory in the catalog.
  SnapshotImport(Catalog& catalog, UploadQueue& queue, Origins& origins,
                 const std::vector<CachedEntry>& entries, std::string top, Scope scope);

  /// By the index of the entry.
  std::map<std::size_t, NewFile>& new_files() { return files_; }
  void apply(Instant now);
  /// Takes new_files() out of the catalog again, in place of apply().
  void abandon();

 private:
  [[nodiscard]] std::string path_of(const std::string& below_top) const;
  [[nodiscard]] bool is_wanted(const CachedEntry& entry) const;
  [[nodiscard]] bool is_news(const CachedEntry& entry, const Item* known) const;
  ItemPtr directory_at(const std::string& path, Instant now);
  void add_tombstone(const CachedEntry& entry);
  void add_directory(const CachedEntry& entry, Instant now);
  void add_file(const CachedEntry& entry, NewFile& file, Instant now);
  void describe(Item& item, const CachedEntry& entry, Instant now);
  /// Makes room for another item at `name`. Returns false if changes that are in the log keep it.
  bool vacate(Item& directory, const std::string& name);
  void drop_unlisted_names();

  Catalog& catalog_;
  UploadQueue& queue_;
  Origins& origins_;
  const std::vector<CachedEntry>& entries_;
  std::string top_;
  Scope scope_;
  std::map<std::size_t, NewFile> files_;
};

}  // namespace ferry::detail
