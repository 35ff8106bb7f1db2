#pragma once

#include "fsapi/cache/cache_memory.hpp"
#include "fsapi/delegations/client/change_sender.hpp"

namespace ferry::detail::delegations {

/// The bytes of files: fetching them, changing them, and writing them back.
class DataCache {
 public:
  DataCache(const ClientContext& context, CacheMemory& memory, Connection& connection,
            InodeTable& inodes, ChangeSender& changes)
      : context_(context),
        budget_(memory.budget),
        reads_(memory.reads),
        connection_(connection),
        inodes_(inodes),
        changes_(changes) {}

  /// Reads at most limits::atomic_bytes, and also asks for `ahead`. `buffer` must last until the
  /// step has finished.
  Step<std::size_t> read(Ino ino, std::uint64_t offset, std::span<std::byte> buffer,
                         Range ahead = {});
  /// Whether a write to the file would be kept in the cache, and so finish at once.
  [[nodiscard]] bool can_buffer(Ino ino) const { return changes_.can_defer(inodes_.at(ino)); }
  /// With no offset it appends. The result is where the data went.
  Step<std::uint64_t> write(Ino ino, std::optional<std::uint64_t> offset,
                            std::span<const std::byte> data, const std::optional<Author>& author);
  Step<> allocate(Ino ino, std::uint32_t mode, Range range);
  Step<Offset> seek(Ino ino, std::uint64_t offset, bool to_hole);

  /// Sends the file's dirty bytes home as a deferred change.
  void write_back(Ino ino);
  /// The same for all files, but for `except`.
  void write_back_all(Ino except = 0);
  /// When write_back_if_due() must be called, or `never`.
  [[nodiscard]] Time write_back_due() const { return write_back_due_; }
  void write_back_if_due();
  /// For a file that has no name and no handle.
  void discard(Ino ino);
  /// For a lost home: returns the writes that have not been sent, and never will be.
  std::vector<DeferredChange> take_unsent();

  /// Looks for what is neither here nor on its way in the content cache, or else asks the home.
  /// Returns null if that is nothing.
  std::shared_ptr<const Awaited> fetch(const std::vector<Piece>& pieces);
  /// Takes the bytes that `response` brings for `request`.
  void take_fetched(const PendingRequest& request, Response& response);
  /// Takes what the content cache has for `lookup`. Returns what is left to ask the home for.
  std::vector<Piece> take_loaded(const PendingRequest& lookup, content::FoundBytes found);
  std::shared_ptr<const Awaited> fetch_from_home(const std::vector<Piece>& pieces);

 private:
  struct Reading {
    Ino ino = 0;
    Range range;
    std::span<std::byte> buffer;
    int fetches = 0;  ///< How often it has waited for bytes.
  };

  BlockCache& bytes_of(CachedInode& inode);
  Step<std::size_t> read_cached(const Reading& reading, Range ahead);
  Step<std::size_t> read_after_fetches(Reading reading, Range wanted);
  Step<std::size_t> read_at_home(const Reading& reading);
  /// Notes that the piece is on its way.
  PendingRequest::Fetch begin_fetch(const Piece& piece);
  void fill(CachedInode& inode, Extent extent);
  Step<std::uint64_t> write_at_home(Write write);
  void note_dirty(Ino ino, std::size_t bytes);
  static DeferredChange write_of(Ino ino, const CachedInode& inode);

  const ClientContext& context_;
  Budget& budget_;
  ReadCounts& reads_;
  Connection& connection_;
  InodeTable& inodes_;
  ChangeSender& changes_;
  std::set<Ino> dirty_;          ///< The inodes that have `is_dirty`.
  std::size_t dirty_bytes_ = 0;  ///< Written since `dirty_` was last empty.
  Time write_back_due_ = never;
};

}  // namespace ferry::detail::delegations
