#pragma once

#include <future>

#include "fsapi/content/chunk_index.hpp"
#include "fsapi/content/content_cache.hpp"
#include "fsapi/delegations/messages.hpp"

namespace ferry::detail {

/// Sends one connection's requests, in order, and leaves out of each large write the bytes that the
/// home has already. For that it first offers the write's chunks by their hashes, and holds back
/// the write and all later requests until the home has answered. The home looks in its content
/// cache, and in the files that this cache has read. Any thread may call it, under the cache's lock
/// too.
class RequestSender : public std::enable_shared_from_this<RequestSender> {
 public:
  using Transmit = std::function<void(delegations::Request)>;

  /// `cache` must outlast it.
  RequestSender(content::ContentCache& cache, const NodeId& home, Transmit transmit,
                content::AskHome ask);

  void send(delegations::Request request);
  /// Sends what is held back, as it is, and holds back nothing from now on.
  void flush();

  /// What is written next may be a copy of this file of the home, or a new version of it.
  void note_read(Ino file, const ContentVersion& version);
  /// What is written to `file` resembles the home's file `basis`, which may be the same one.
  void add_basis(Ino file, Ino basis, std::uint64_t basis_size);
  void remove_bases(Ino file);

 private:
  struct Queued {
    delegations::Request request;
    bool is_ready = false;
  };
  /// A Describe on its way.
  struct Describing {
    std::vector<std::uint64_t> sections;
    std::shared_future<Result<Payload>> answer;
  };
  struct Basis {
    Ino file = 0;
    std::uint64_t size = 0;
    Describing first;
  };
  /// What it knows of a file that is being written.
  struct Stream {
    Extent unfinished;  ///< The start of the chunk in which the last write has ended.
    content::ChunkIndex index;
    std::vector<Basis> bases;
  };

  [[nodiscard]] bool is_worth_offering(const delegations::Request& request) const
      FERRY_REQUIRES(mutex_);
  void send_ready() FERRY_REQUIRES(mutex_);
  Describing describe(Ino file, std::vector<std::uint64_t> sections) const;
  void take_answer(Ticket ticket, const Result<Payload>& answer);

  // These run in `jobs_`.
  void offer(Ticket ticket);
  /// The write's bytes, with the rest of the chunks at its two ends as far as they are known.
  std::optional<Extent> with_surroundings(Ticket ticket, Ino& file, Range& range);
  void index_bases(Stream& stream, std::uint64_t offset) const;
  void index_read_files(Ino written, Stream& stream, std::uint64_t offset);

  content::ContentCache& cache_;
  const NodeId home_;
  const Transmit transmit_;
  const content::AskHome ask_;
  content::SerialJobs jobs_;
  std::map<Ino, Stream> streams_;  ///< Only `jobs_` uses it.

  Mutex mutex_;
  CondVar queue_changed_;
  std::map<Ticket, Queued> queue_ FERRY_GUARDED_BY(mutex_);
  bool is_flushed_ FERRY_GUARDED_BY(mutex_) = false;
  int fruitless_offers_ FERRY_GUARDED_BY(mutex_) = 0;  ///< In a row.
  std::set<Ino> with_basis_ FERRY_GUARDED_BY(mutex_);
  std::deque<std::pair<Ino, ContentVersion>> read_files_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
