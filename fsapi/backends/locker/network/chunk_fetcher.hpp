#pragma once

#include <array>

#include "fsapi/backends/locker/chunk_store.hpp"
#include "fsapi/backends/locker/network/source_search.hpp"

namespace ferry::detail::locker {

/// Reads a version from wherever its chunks are. Any thread may call it. Failures throw.
class ChunkFetcher {
 public:
  /// Reads, by the furthest level that each had to go to. Those of the file cache never get here.
  struct ReadCounts {
    std::array<std::uint64_t, 5> by_level{};
    std::uint64_t whole = 0;
    std::uint64_t delegated = 0;
  };

  /// `on_suspect` is told of a local chunk that did not open.
  ChunkFetcher(Runtime& runtime, DeviceClient& client, const MemberLinks& links, ChunkStore& chunks,
               const LockerOptions& options, std::function<void(const SuspectChunk&)> on_suspect);

  /// Bytes from `begin` to `end`. The chunks that it fetches are kept if there is room.
  void read(const Version& version, std::uint64_t begin, std::uint64_t end, Purpose purpose,
            const Sink& sink);
  /// Puts these chunks into the store: copies them, or else codes them from any k.
  void obtain(const Version& version, const ChunkIndices& wanted, bool are_pinned);
  /// Throws unless enough chunks are in reach.
  void locate(const Version& version);

  [[nodiscard]] ReadCounts read_counts() const;

 private:
  /// What the chosen sources have sent of one stripe, all of it checked.
  struct Piece {
    std::uint64_t stripe = 0;
    std::span<Source* const> sources;
    std::vector<std::string_view> sealed;
    std::vector<std::string> opened;  ///< From a whole file, just the stripe.

    std::string join(ChunkCodec& codec);
  };
  struct Batch {
    std::uint64_t first = 0;
    std::uint8_t stripes = 0;
    std::vector<PendingReply> answers;
  };
  struct Stream {
    const Version& version;
    SourceSearch& search;
    ChunkCodec& codec;
    std::uint64_t next = 0;
    std::uint64_t end = 0;
    std::optional<ChunkIndex> only;
    std::function<void(Piece&)> take;
  };
  /// A chunk that reads are passing through, and that is stored if they complete it.
  struct Kept {
    std::pair<Secret, ChunkIndex> key;
    Mutex mutex;
    std::optional<ChunkStore::Draft> draft FERRY_GUARDED_BY(mutex);
  };

  SourceSearch start_search(const Version& version, Purpose purpose);
  /// Goes on with other sources where one fails.
  void run(Stream stream);
  Batch request(const Stream& stream, std::span<Source* const> sources, std::uint64_t first);
  /// Returns false if a source has failed.
  bool receive(Stream& stream, std::span<Source* const> sources, const Batch& batch);
  void suspect(const Version& version, Source& source, std::uint64_t stripe);
  void keep(const Version& version, const Piece& piece);
  void code(const Version& version, SourceSearch& search, const ChunkIndices& wanted,
            bool are_pinned);
  [[nodiscard]] Duration time_to_fetch(const Version& version,
                                       std::span<Source* const> sources) const;

  Runtime& runtime_;
  DeviceClient& client_;
  const MemberLinks& links_;
  ChunkStore& chunks_;
  const LockerOptions& options_;
  std::function<void(const SuspectChunk&)> on_suspect_;

  mutable Mutex mutex_;
  /// Where the last reads found their files, so that the next range need not ask again.
  std::map<Secret, std::pair<Time, std::list<Source>>> found_ FERRY_GUARDED_BY(mutex_);
  std::list<std::shared_ptr<Kept>> kept_ FERRY_GUARDED_BY(mutex_);
  ReadCounts read_counts_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail::locker
