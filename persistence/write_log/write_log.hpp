#pragma once

#include <array>
#include <deque>
#include <map>
#include <string>
#include <unordered_map>
#include <vector>

#include "ferry/memory_options.hpp"

namespace ferry::detail {

inline constexpr std::uint64_t page_bytes = 4096;

struct LoggedPage {
  std::uint64_t transaction = 0;     ///< Only the open transaction may change the page.
  std::uint64_t begin = page_bytes;  ///< Outside `begin` and `end`, the page equals the disk's.
  std::uint64_t end = 0;
  std::array<char, page_bytes> bytes{};
};

struct LoggedFile;
using LoggedPtr = std::shared_ptr<LoggedFile>;

struct LoggedName {
  LoggedPtr directory;  ///< Null for the top, and for what has no name.
  std::string name;
  bool operator==(const LoggedName&) const = default;
};

/// A file of any type at one moment.
struct FileVersion {
  static constexpr std::uint64_t uncut = UINT64_MAX;

  LoggedName place;
  std::uint32_t mode = 0;
  std::uint64_t size = 0;
  std::uint64_t cut_to = uncut;  ///< The least size that it has had since the version before.
  std::chrono::nanoseconds accessed{};
  std::chrono::nanoseconds modified{};
  std::map<std::uint64_t, std::shared_ptr<LoggedPage>> pages;  ///< By index.
};

/// The present version, with all pages that the disk lacks.
struct LoggedFile : FileVersion {
  bool is_top = false;
  std::string target;             ///< Of a symlink.
  LoggedName stored;              ///< Where the disk has it.
  std::uint64_t stored_size = 0;  ///< So many bytes of the disk's file are still valid.
  std::uint64_t stamp = 0;  ///< Tells whether another program has since changed the stored file.
  std::uint64_t last_closed = 0;  ///< The last closed transaction that has changed the file.
  std::vector<std::uint64_t> open_pages;

  [[nodiscard]] bool has_name() const { return is_top || place.directory; }
};

using FileVersions = std::unordered_map<LoggedPtr, FileVersion>;

/// One app's changes that the disk lacks, as versioned cache transactions. Writes merge inside the
/// open one. A closed one is a moment of the history, and its pages are copied on write. It does no
/// I/O and takes no lock.
class WriteLog {
 public:
  using Time = std::chrono::nanoseconds;
  /// Reads from the disk's file, within its `stored_size`.
  using ReadStored = std::function<void(std::uint64_t offset, std::span<char> buffer)>;

  struct Backlog {
    std::uint64_t written = 0;  ///< What a crash would lose, in whole pages.
    std::uint64_t held = 0;     ///< What is left of that after merging.
    std::optional<Time> since;
  };

  explicit WriteLog(std::function<std::unique_ptr<ClosingPolicy>()> closing);

  /// Returns less than asked only at the end.
  static std::size_t read(const LoggedFile& file, std::uint64_t offset, std::span<char> buffer,
                          const ReadStored& read_stored);
  /// If `read_stored` throws, nothing has changed.
  void write(const LoggedPtr& file, std::uint64_t offset, std::string_view bytes,
             const ReadStored& read_stored, Time now);
  void resize(const LoggedPtr& file, std::uint64_t size, Time now);
  /// Call it after a change of the file's name, mode or times.
  void touch(const LoggedPtr& file, Time now);

  /// Between two operations: whether the policy has asked for close().
  [[nodiscard]] bool is_ripe() const { return is_ripe_; }
  void close();
  [[nodiscard]] const Backlog& backlog() const { return backlog_; }
  [[nodiscard]] std::vector<std::uint64_t> closed_bytes() const;
  /// The numbers of the last transaction that has been closed, and of the last that has been
  /// retired.
  [[nodiscard]] std::uint64_t last_closed() const { return open_.number - 1; }
  [[nodiscard]] std::uint64_t last_retired() const { return last_closed() - closed_.size(); }

  /// The oldest `count` closed transactions as one.
  [[nodiscard]] FileVersions merged(std::size_t count) const;
  /// Drops the oldest `count` closed transactions, once the disk has `merged`.
  void retire(std::size_t count, const FileVersions& merged);

 private:
  struct Transaction {
    std::uint64_t number = 1;
    Backlog backlog;
    FileVersions versions;
  };

  LoggedPage& page_to_change(LoggedFile& file, std::uint64_t index);
  void count(std::uint64_t written, std::int64_t held);

  std::function<std::unique_ptr<ClosingPolicy>()> closing_;
  std::unique_ptr<ClosingPolicy> policy_;
  bool is_ripe_ = false;
  Transaction open_;  ///< Its versions are filled in when it closes.
  std::deque<Transaction> closed_;
  Backlog backlog_;
};

}  // namespace ferry::detail
