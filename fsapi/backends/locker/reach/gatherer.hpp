#pragma once

#include <array>

#include "fsapi/backends/locker/device/chunk_store.hpp"
#include "fsapi/backends/locker/reach/search.hpp"

namespace ferry::detail::locker {

/// Reads a version from wherever its chunks are. Any thread may call it. Failures throw.
class Gatherer {
 public:
  /// Reads, by the furthest level that each had to go to. Those of the file cache never get here.
  struct Tally {
    std::array<std::uint64_t, 5> by_level{};
    std::uint64_t whole = 0;
    std::uint64_t delegated = 0;
  };

  /// `on_suspect` is told of a local chunk that did not open.
  Gatherer(Runtime& runtime, Post& post, const Neighbourhood& neighbourhood, ChunkStore& chunks,
           const LockerOptions& options, std::function<void(const Suspect&)> on_suspect);

  /// Bytes from `begin` to `end`. The chunks that it fetches are kept if there is room.
  void read(const Version& version, std::uint64_t begin, std::uint64_t end, Purpose purpose,
            const Sink& sink);
  /// Puts these chunks into the store: copies them, or else codes them from any k.
  void obtain(const Version& version, const ChunkIndices& wanted, bool are_pinned);
  /// Throws unless enough chunks are in reach.
  void locate(const Version& version);

  [[nodiscard]] Tally tally() const;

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
    std::vector<Answer> answers;
  };
  struct Stream {
    const Version& version;
    Search& search;
    ChunkCodec& codec;
    std::uint64_t next = 0;
    std::uint64_t end = 0;
    std::optional<ChunkIndex> only;
    std::function<void(Piece&)> take;
  };
  struct Kept {
    std::pair<Secret, ChunkIndex> key;
    std::mutex mutex;
    std::optional<ChunkStore::Draft> draft;
  };

  Search start_search(const Version& version, Purpose purpose);
  /// Goes on with other sources where one fails.
  void run(Stream stream);
  Batch request(const Stream& stream, std::span<Source* const> sources, std::uint64_t first);
  /// Returns false if a source has failed.
  bool receive(Stream& stream, std::span<Source* const> sources, const Batch& batch);
  void suspect(const Version& version, Source& source, std::uint64_t stripe);
  void keep(const Version& version, const Piece& piece);
  void code(const Version& version, Search& search, const ChunkIndices& wanted, bool are_pinned);
  [[nodiscard]] Duration time_to_fetch(const Version& version,
                                       std::span<Source* const> sources) const;

  Runtime& runtime_;
  Post& post_;
  const Neighbourhood& neighbourhood_;
  ChunkStore& chunks_;
  const LockerOptions& options_;
  std::function<void(const Suspect&)> on_suspect_;

  mutable std::mutex mutex_;
  /// Where the last reads found their files, so that the next range need not ask again.
  std::map<Secret, std::pair<Time, std::list<Source>>> found_;
  std::list<std::shared_ptr<Kept>> kept_;
  Tally tally_;
};

}  // namespace ferry::detail::locker
