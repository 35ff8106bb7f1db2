// How a checkpoint gets from memory into a directory's ordinary files, all or nothing.
#pragma once

#include "actors/wire/codec.hpp"
#include "persistence/base/descriptor.hpp"
#include "persistence/state/store.hpp"
#include "persistence/write_log/write_log.hpp"

namespace ferry::detail {

class CheckpointTarget;

/// In the top directory, while files are between two names.
inline const std::string staging_name = ".ferry~moving";

/// One change of the disk. Doing it again does no harm. The numbers are stored.
struct DiskStep {
  enum class Kind : std::uint8_t {
    remove,
    move,            ///< To `text`, unless it has gone.
    make,            ///< `number` is its type, and `text` a symlink's target.
    resize,          ///< To `number`.
    write,           ///< `text` at `number`.
    set_attributes,  ///< `number` is its mode.
    sync,            ///< With no path, the whole file system.
  };

  Kind kind{};
  std::string path;
  std::uint64_t number = 0;
  std::string text;
  std::chrono::nanoseconds accessed{};
  std::chrono::nanoseconds modified{};
  FERRY_FIELDS(kind, path, number, text, accessed, modified)
};

/// A file that a plan changes or removes, as the volume last saw it on the disk.
struct SeenFile {
  std::string path;  ///< Before the plan.
  std::uint64_t stamp = 0;
  bool is_removed = false;
  FERRY_FIELDS(path, stamp, is_removed)
};

/// First all that leaves its name does, and then all arrives. Each half can be redone from any
/// point of itself, but the first not after the second has begun.
struct DiskPlan {
  std::uint32_t version = 1;
  std::uint64_t top_inode = 0;
  std::vector<DiskStep> departures;
  std::vector<DiskStep> arrivals;
  Later<std::string> top_identity;  ///< From identity_of(). It counts instead of `top_inode`.
  Later<std::vector<SeenFile>> seen;
  FERRY_FIELDS(version, top_inode, departures, arrivals, top_identity, seen)
};

/// From where the disk has each file to where its version is.
DiskPlan plan_for(const FileVersions& versions);
/// "." for the top.
std::string stored_path(const LoggedFile& file);
/// Where the plan for `versions` leaves a file that has a name.
std::string final_path(const LoggedPtr& file, const FileVersions& versions);

/// Below `top`, by no symlink. Failures throw.
void perform(const Descriptor& top, const DiskStep& step);

/// The one plan of a directory that may be under way, in the node's store. Failures throw.
class DiskJournal {
 public:
  using Perform = std::function<void(const DiskStep&)>;

  /// Without a `target`, plans are carried out with no look at the directory.
  DiskJournal(Store& store, const std::string& directory, std::uint64_t top_inode, Perform perform,
              CheckpointTarget* target = nullptr);

  /// The plan takes effect once it is in the store. If the directory's disk has no room for it, it
  /// is stored and waits, the directory stays as it was, and this fails with ENOSPC. It replaces a
  /// plan that waits, so it must include that one's changes. After a failure, call recover().
  void commit(DiskPlan plan);
  /// Finishes the stored plan, if there is one. Returns false if that is for another directory of
  /// the same name, and then drops it or leaves it.
  bool recover(bool drops_foreign);
  /// Whether the directory may have a part of the stored plan.
  [[nodiscard]] bool is_under_way() const { return is_under_way_; }
  /// Whether the stored plan waits for room.
  [[nodiscard]] bool is_waiting() const { return is_waiting_; }
  /// Rises with each plan that commit() stores.
  [[nodiscard]] std::uint64_t plans_stored() const { return plans_stored_; }

  /// Those with a stored plan.
  static std::vector<std::string> directories(const Store& store);

 private:
  void prepare(const DiskPlan& plan);
  void store(const DiskPlan& plan, bool has_departed);
  void carry_out(const DiskPlan& plan, bool has_departed);
  void release_room();

  Store& store_;
  std::string plan_key_;
  std::string departed_key_;
  std::uint64_t top_inode_;
  Perform perform_;
  CheckpointTarget* target_;
  bool is_under_way_ = false;
  bool is_waiting_ = false;
  std::uint64_t plans_stored_ = 0;
};

}  // namespace ferry::detail
