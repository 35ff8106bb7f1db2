#pragma once

#include <deque>

#include "fsapi/delegations/client/data_cache.hpp"

namespace ferry::detail::delegations {

/// The start of a file that a job has read. This is a stored format.
struct PastRead {
  std::string path;
  std::uint64_t bytes = 0;
  FERRY_FIELDS(path, bytes)
};

/// Fetches listings and files before a program asks for them. It guesses from three things:
/// - A program that has listed a directory, or comes back to it, goes on through its files.
/// - One that has also listed a subdirectory of that *walks* the tree, depth first and by name.
/// - A job reads what it read last time.
///
/// It keeps at most a *window* of bytes ahead of the program. That grows while the program reads
/// what was fetched, and halves with each file that was not foreseen.
class Prefetcher {
 public:
  Prefetcher(const ClientContext& context, const Budget& budget, Connection& connection,
             InodeTable& inodes, DataCache& data)
      : context_(context), budget_(budget), connection_(connection), inodes_(inodes), data_(data) {}

  // What the program does.
  void on_list(Ino directory);
  /// `is_miss` says that the bytes were neither here nor on their way.
  void on_read(Ino ino, Range range, bool is_miss);
  void on_close(const CachedInode& inode, std::uint64_t read_until);

  /// Null unless the directory's listing is on its way.
  std::shared_ptr<const Awaited> listing_under_way(Ino directory);
  /// Asks for more, if the window has room. Call it after each response.
  void advance();

  /// Expects the program to read the same as in the past.
  void follow(std::vector<PastRead> past);
  void remember_reads() { read_.emplace(); }
  /// What the program has read since remember_reads().
  [[nodiscard]] std::vector<PastRead> history() const;

 private:
  /// Where the guess of the next file stands: just past the name `after`.
  struct Cursor {
    Ino directory = 0;
    std::string after;
    bool has_wrapped = false;
  };

  [[nodiscard]] std::uint64_t least_window() const;
  [[nodiscard]] std::uint64_t most_window() const;
  /// These two give nothing at the end of their guesses, or while they wait for a listing.
  std::optional<Piece> next_from_history();
  std::optional<Piece> next_at_cursor();
  void leave_directory(const CachedInode& directory);
  /// 0 if there is no such file, and nothing while a listing on the way to it is awaited.
  std::optional<Ino> resolve(const std::string& path);
  /// The first `bytes` of the file, unless they are here already or cannot be fetched.
  std::optional<Piece> start_of(Ino ino, std::uint64_t bytes);
  /// Returns whether the listing is on its way.
  bool list_ahead(Ino directory);
  void list_subdirectories_ahead(const CachedInode& directory, const std::string& after);

  const ClientContext& context_;
  const Budget& budget_;
  Connection& connection_;
  InodeTable& inodes_;
  DataCache& data_;

  Cursor cursor_;
  bool walks_ = false;
  // Of the large files that it has lately closed: what would be prefetched, and what it has read.
  std::uint64_t large_bytes_ = 0;
  std::uint64_t large_bytes_read_ = 0;
  std::uint64_t window_ = 0;
  std::uint64_t ahead_ = 0;  ///< Bytes that were fetched, and have not been read.
  std::map<Ino, std::shared_ptr<const Awaited>> listings_;

  std::deque<PastRead> expected_;
  std::vector<PastRead> awaiting_listings_;  ///< Taken from `expected_`.
  std::optional<std::vector<Ino>> read_;     ///< In the order of their first reads.
};

}  // namespace ferry::detail::delegations
