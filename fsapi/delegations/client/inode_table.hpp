#pragma once

#include <set>
#include <unordered_map>

#include "fsapi/cache/block_cache.hpp"
#include "fsapi/delegations/client/client_port.hpp"

namespace ferry::detail::delegations {

/// The losses of one file's bytes or locks. Each handle reports each loss once.
struct FileErrors {
  std::shared_ptr<Loss> latest;
  std::uint64_t count = 0;
  std::uint64_t reported = 0;  ///< A new handle does not report this many.
};

/// What a cache knows of one inode. Without a delegation it has no names and no bytes, and its
/// status is only the last that was heard.
struct CachedInode {
  Status status;
  Right right = Right::none;
  std::uint64_t number = 0;  ///< For st_ino. It never changes.
  Ino parent = 0;            ///< With `name`, where the inode was last seen.
  std::string name;
  std::uint64_t named_at = 0;  ///< Rises with each name that any inode is seen under.
  Time used_at;
  /// When the home last gave the status and withheld a delegation, unless it has given one since.
  Time undelegated_at = Time::min();
  /// The last Release that kept a shared delegation. No earlier request can bring an exclusive one.
  Ticket downgraded_by = 0;

  // Changes.
  bool is_changed = false;  ///< This cache has changed the inode since its status came.
  bool was_ever_changed = false;
  /// The bytes that are as they were at `base_modified`. Only this cache has changed the file
  /// since.
  RangeSet as_in_base;
  Moment base_modified;
  Moment stored_modified;  ///< The time that the home's file has after the confirmed changes.
  Ticket last_deferred = 0;
  int changes_at_home = 0;  ///< How many changes wait for the home. Meanwhile none is deferred.

  // A directory's names.
  std::map<std::string, Ino> names;  ///< Unless `is_complete`, 0 marks a name that is not there.
  bool is_complete = false;

  // For the Prefetcher.
  bool was_listed = false;  ///< By a program.
  bool was_listed_ahead = false;
  bool has_had_miss = false;           ///< A read of one of its files had to wait.
  std::uint64_t prefetched_bytes = 0;  ///< And not read since.
  std::uint64_t read_prefix = 0;       ///< How much of its start has been read.

  // A file's bytes.
  std::shared_ptr<BlockCache> bytes;
  RangeSet zeros;  ///< What this cache has extended the file by, and so need not fetch.
  RangeSet fetching;
  std::uint64_t truncations = 0;  ///< Bytes that were asked for before the last are of no use.
  bool is_dirty = false;
  std::optional<Author> dirty_author;  ///< Of all dirty bytes.

  // A file's handles.
  int handles = 0;
  int writers = 0;
  int session_requests = 0;
  bool holds_reader = false;  ///< The home has been asked to hold the file open for reading.
  bool holds_writer = false;
  std::set<std::pair<bool, std::uint64_t>> lock_owners;  ///< By FileLock::is_flock and owner.

  // For WritebackFailures.
  Time read_at = Time::min();   ///< When a handle that could only read was last closed.
  Time moved_at = Time::min();  ///< When the inode was last renamed without replacing anything.
  std::shared_ptr<FileErrors> errors;  ///< Null until errors_of() is called.
  /// A write was not stored. Until the file is emptied, it must not take another file's place.
  bool lacks_bytes = false;

  [[nodiscard]] bool is_delegated() const { return right != Right::none; }
  /// The inode under `name`, or 0 if there is none. Empty if the cache does not know.
  [[nodiscard]] std::optional<Ino> known_entry(const std::string& entry_name) const;
  /// Nothing unless the cache can be sure that the home's file has that version.
  [[nodiscard]] std::optional<ContentVersion> version() const;
  /// The parts of `range` that are neither here nor on their way.
  [[nodiscard]] RangeSet lacking(Range range) const;
  /// Drops the cached bytes from `offset` on, and those that are on their way.
  void drop_bytes_from(std::uint64_t offset);
};

const std::shared_ptr<FileErrors>& errors_of(CachedInode& inode);

/// Where an inode is after a time in which the cache was not connected.
struct Relocation {
  Ino ino = 0;
  Ino parent = 0;  ///< 0 if it has been removed.
  std::string name;
  std::uint32_t type = 0;
  std::uint64_t number = 0;
  bool is_changed = false;  ///< The home may have another file for it now.
};

/// All inodes that one cache knows. A reference to one stays valid until forget_unused().
class InodeTable {
 public:
  explicit InodeTable(const ClientContext& context)
      : context_(context), forget_at_(context.options.most_inodes) {}

  /// Throws ESTALE if the inode is unknown.
  CachedInode& at(Ino ino);
  /// Null if the inode is unknown.
  CachedInode* find(Ino ino);
  /// Adds the inode if it is unknown.
  CachedInode& obtain(Ino ino) { return inodes_[ino]; }
  /// The same, for an inode that the home has just described.
  CachedInode& identify(Ino ino, const Identity& identity);
  [[nodiscard]] auto begin() { return inodes_.begin(); }
  [[nodiscard]] auto end() { return inodes_.end(); }

  /// A number for an inode that this cache makes.
  Ino next_own_ino() { return last_own_ino_ += 2; }
  /// The st_ino of such an inode. No disk numbers its inodes so high.
  static std::uint64_t number_of_own(Ino ino) { return std::uint64_t{1} << 62U | ino; }
  /// The st_ino that any other cache shows for the file.
  std::uint64_t number_at_home(const Identity& identity);
  /// Where the inode was last seen, below the root.
  std::string path_of(Ino ino);

  // These three are for the time between two connections.
  /// Makes the inode stand for whatever the home has under its name.
  void forget_identity(Ino ino) { at(ino).status.identity = {}; }
  void relocate(const Relocation& relocation);
  /// Makes each inode of forget_identity() whose path is a key stand for the file at the value.
  void follow_copies(const std::map<std::string, std::string>& copies);
  /// Notes that `name` in `directory` is now `ino`, or with 0 that there is no such name.
  void set_entry(Ino directory, const std::string& name, Ino ino);
  /// Whether `matches` holds for `ino`, or for a directory above it.
  bool is_at_or_below(Ino ino, const std::function<bool(Ino, const CachedInode&)>& matches);

  /// What a new connection must be told, so that the inodes keep their numbers.
  [[nodiscard]] Hello hello(const Address& cache) const;

  [[nodiscard]] bool is_over_limit() const { return inodes_.size() > forget_at_; }
  /// Removes and returns the inodes that nothing refers to, and that nobody has used since `time`.
  std::vector<Ino> forget_unused(Time time);

 private:
  const ClientContext& context_;
  std::unordered_map<Ino, CachedInode> inodes_;
  Ino last_own_ino_ = 0;
  std::uint64_t last_naming_ = 0;
  Ino greatest_home_ino_ = root_ino;
  std::size_t forget_at_;
};

/// The home's user or group is shown as this node's, and the other way round.
inline std::uint32_t swap_id(std::uint32_t id, std::uint32_t at_home, std::uint32_t here) {
  if (id == at_home) return here;
  return id == here ? at_home : id;
}

/// Whether the home's user may do all in `wanted`, which is of R_OK, W_OK and X_OK.
bool may_access(const Greeting& home, const CachedInode& inode, int wanted);

/// As in st_blocks.
inline std::uint64_t blocks_for(std::uint64_t size) { return (size + 4095) / 4096 * 8; }

}  // namespace ferry::detail::delegations
