#pragma once

#include "fsapi/content/chunk_index.hpp"
#include "fsapi/content/content_cache.hpp"
#include "fsapi/content/queries.hpp"

namespace ferry::detail::content {

/// Finds bytes of one home's files in the content cache, before they are fetched. For a version
/// that the cache has not seen, it may ask the home which chunks that has. Any thread may call it,
/// under any lock, and no call waits.
class ContentReader : public std::enable_shared_from_this<ContentReader> {
 public:
  using OnFound = std::function<void(FoundBytes)>;

  /// Null if the node keeps nothing of `home`. `cache` must outlast the result.
  static std::shared_ptr<ContentReader> open(ContentCache& cache, const NodeId& home, AskHome ask);
  ContentReader(ContentCache& cache, const NodeId& home, std::shared_ptr<Partition> partition,
                AskHome ask);

  /// `on_found` runs later, in the background. No range may be empty.
  void load(std::vector<WantedBytes> wanted, OnFound on_found);
  /// Takes bytes that have been fetched. The home must have vouched for their version.
  void keep(const ContentVersion& version, const Extent& extent);
  /// `basis` is likely to have many chunks of the home's `file`.
  void add_basis(Ino file, OwnFile basis);
  void remove_bases(Ino file);

 private:
  /// A section that the home has been asked for.
  struct Described {
    bool has_come = false;
    Chunks chunks;
  };
  struct Load {
    std::vector<WantedBytes> wanted;
    OnFound on_found;
    std::vector<Chunks> listed;  ///< For each of `wanted`.
    std::vector<std::pair<std::size_t, std::shared_ptr<Described>>> awaited;
    bool describes_small_files = false;
  };
  struct Basis {
    OwnFile file;
    ChunkIndex index;
  };
  /// The sections that one Describe asks for.
  struct Asking {
    Describe query;
    std::vector<std::shared_ptr<Described>> answers;
  };

  // These run in `jobs_`.
  void start(Load load);
  bool should_describe(const Load& load, const WantedBytes& wanted);
  std::shared_ptr<Described> describe(const WantedBytes& wanted, std::uint64_t section,
                                      Asking& asking);
  void take_answer(const Asking& asking, const Result<Payload>& answer);
  /// Returns false if the load still waits for a recipe.
  bool finish_if_ready(Load& load);
  FoundBytes find(Load& load);
  std::string from_basis(Ino file, const Chunk& chunk);
  /// Whether a large file of that name or size has been read before.
  bool has_mark(const WantedBytes& wanted);

  ContentCache& cache_;
  const NodeId home_;
  const std::shared_ptr<Partition> partition_;
  const AskHome ask_;
  SerialJobs jobs_;

  // Only `jobs_` uses the rest.
  std::optional<bool> was_empty_;  ///< The partition, at the first load.
  bool has_marked_a_file_ = false;
  /// For each large file that is read in bulk: whether the cache had anything when that began.
  std::map<ContentHash, bool> may_share_chunks_;
  std::map<SectionName, std::shared_ptr<Described>> described_;  ///< Of large files.
  std::list<Load> waiting_;
  int fruitless_batches_ = 0;  ///< Of small files, in a row.
  std::map<Ino, std::vector<Basis>> bases_;
};

}  // namespace ferry::detail::content
