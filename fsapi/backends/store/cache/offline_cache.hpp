#pragma once

#include <sys/statvfs.h>

#include <filesystem>

#include "fsapi/backends/store/cache/types.hpp"
#include "fsapi/backends/store/cache_space.hpp"

namespace ferry::detail {

/// One remote volume on this node: its cache, its log of changes, and the jobs that fetch and send.
/// Each file's contents are in one sparse file, its blob, which the file layer serves like any
/// file. Any thread may call it. Failures throw, with the errno that a local disk would give.
///
/// This class owns the parts that do the work, and takes their lock. offline_cache.cpp lists them.
class OfflineCache : public std::enable_shared_from_this<OfflineCache> {
 public:
  using Connection = StoreConnection;
  using Opened = OpenedBlob;
  using Rewrites = detail::Rewrites;

  OfflineCache(Store& store, const std::string& prefix, std::filesystem::path directory,
               std::shared_ptr<CacheSpace> space);
  OfflineCache(const OfflineCache&) = delete;
  OfflineCache& operator=(const OfflineCache&) = delete;
  ~OfflineCache();

  /// Until this call, the cache works as if disconnected.
  void connect(Connection connection);
  /// Makes the next use of anything ask the store.
  void expire();
  /// Starts to send the changes of earlier runs and to keep pins fresh. Any change does so too.
  void activate();
  /// Whether there are unsent changes or pins.
  [[nodiscard]] bool has_work();
  /// Nothing works afterwards. What is unsent stays for the next run.
  void stop();
  void set_mode(LinkMode mode);
  [[nodiscard]] OfflineCacheReport report(const std::string& top = {});
  /// The files whose contents the store lacks, by path.
  [[nodiscard]] std::map<std::string, Ino> unsent_files();
  [[nodiscard]] StoreFeatures features();
  [[nodiscard]] bool has_symlinks();
  [[nodiscard]] struct statvfs space();
  /// For a cache whose CacheSpace is its own. Returns how much of the space is in use.
  std::uint64_t limit_space(std::uint64_t bytes);
  [[nodiscard]] std::vector<std::string> advice(const std::string& top);
  [[nodiscard]] std::filesystem::path blob_of(Ino id) const;
  /// The conflicts at or below `top`, from the oldest. With `clears` they are then forgotten.
  std::vector<Conflict> conflicts(const std::string& top, bool clears = false);

  /// Unless the store has answered before, asks it about `path`: so a wrong URL fails at once.
  void reach(const std::string& path);
  Ino resolve(const std::string& path);
  /// 0 if there is none.
  Ino find(Ino directory, const std::string& name);
  ItemStatus status(Ino id);
  /// As in st_mode. Unlike status(), it never asks the store.
  [[nodiscard]] std::uint32_t type_of(Ino id);
  /// ENOENT if the item has been removed.
  [[nodiscard]] std::string path_of(Ino id);
  /// Without `wants_sizes`, a size that would take a request of its own is 0.
  std::vector<ItemStatus> list(Ino directory, bool wants_sizes);

  /// `mode` has the type. `target` is for a symlink, which only a PosixStore has.
  Ino make(Ino directory, const std::string& name, std::uint32_t mode,
           const std::string& target = {});
  std::string read_link(Ino id);
  /// The entry of that name, which is made as a file if there is none. `second` says if it is new.
  std::pair<Ino, bool> find_or_make(Ino directory, const std::string& name,
                                    std::uint32_t permissions);
  /// Removes an entry of either kind, if `is_directory` is nothing.
  void remove(Ino directory, const std::string& name, std::optional<bool> is_directory);
  void rename(Ino directory, const std::string& name, Ino new_directory,
              const std::string& new_name, bool replaces);
  /// Calls `watcher` after each rename of a directory on this node, for as long as the result
  /// lasts. The watcher must neither block nor call the cache.
  [[nodiscard]] std::shared_ptr<void> watch_moves(MoveWatcher watcher);
  /// Only a PosixStore keeps these. With any other store, only this node sees them.
  void set_attributes(Ino id, std::optional<std::uint32_t> permissions,
                      std::optional<std::chrono::nanoseconds> modified);
  /// Makes all names so far survive a power cut.
  void sync_names();
  /// Takes over from a cache of `top` that has lost its home. Once it returns, the changes that the
  /// home may lack are in the log.
  void take_over(const CacheSnapshot& snapshot, const std::string& top);
  /// Gives up the unsent changes at or below `top`. Returns how many.
  std::size_t discard(const std::string& top);

  /// ESTALE if a newer version has taken the name: look the name up again.
  Opened open(Ino id, int flags);
  /// For a blob that a checkpoint names.
  Backed reopen(Ino id, int access_mode);
  /// Nothing unless the store has that very version, and this node has not changed it.
  std::optional<Opened> open_version(const std::string& path, const std::string& version);
  /// Returns false, without asking the store, unless all of that very version is here, unchanged.
  bool read_cached(const std::string& path, const std::string& version, std::uint64_t offset,
                   std::span<char> buffer);
  /// For a writer that is cut off before it could close the file, as by an unmount.
  void interrupt_writer(Ino id);

  /// Sends all at or below `top` now, whatever the back-off, and returns once the store has it.
  void sync(const std::string& top, Rewrites rewrites = Rewrites::leave);
  /// As sync(), unless the mode or a dead link holds changes back: then it returns why.
  std::optional<Error> flush(const std::string& top);

  /// Returns once all at or below `path` is cached. It then stays cached, and is kept fresh.
  void pin(const std::string& path);
  void unpin(const std::string& path);
  [[nodiscard]] bool has_pins();
  /// As pin(), but only this once, and the files may be evicted.
  void fetch(const std::string& path);
  /// For a store that tells when something has changed: has the pins refreshed in the background.
  void refresh_pins_soon();
  /// Fetches what has changed of the pins at, above or below `top`.
  void refresh_pins(const std::string& top);

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace ferry::detail
