// How a checkpoint gets from memory into a directory's ordinary files, all or nothing.
#pragma once

#include "actors/wire/codec.hpp"
#include "persistence/descriptor.hpp"
#include "persistence/memory/write_log.hpp"
#include "persistence/store.hpp"

namespace ferry::detail {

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

/// First all that leaves its name does, and then all arrives. Each half can be redone from any
/// point of itself, but the first not after the second has begun.
struct DiskPlan {
  std::uint32_t version = 1;
  std::uint64_t top_inode = 0;
  std::vector<DiskStep> departures;
  std::vector<DiskStep> arrivals;
  FERRY_FIELDS(version, top_inode, departures, arrivals)
};

/// From where the disk has each file to where its version is.
DiskPlan plan_for(const FileVersions& versions);
/// "." for the top.
std::string stored_path(const LoggedFile& file);

/// Below `top`, by no symlink. Failures throw.
void perform(const Descriptor& top, const DiskStep& step);

/// The one plan of a directory that may be under way, in the node's store. Failures throw.
class DiskJournal {
 public:
  using Perform = std::function<void(const DiskStep&)>;

  DiskJournal(Store& store, const std::string& directory, std::uint64_t top_inode, Perform perform);

  /// The plan takes effect once it is in the store. After a failure, call recover().
  void commit(DiskPlan plan);
  /// Finishes what is under way. Returns false if that is for another directory of the same name,
  /// and then drops it or leaves it.
  bool recover(bool drops_foreign);
  [[nodiscard]] bool is_under_way() const { return is_under_way_; }

  /// Those with a plan under way.
  static std::vector<std::string> directories(const Store& store);

 private:
  void carry_out(const DiskPlan& plan, bool has_departed);

  Store& store_;
  std::string plan_key_;
  std::string departed_key_;
  std::uint64_t top_inode_;
  Perform perform_;
  bool is_under_way_ = false;
};

}  // namespace ferry::detail
