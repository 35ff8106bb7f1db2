#include "fsapi/backends/store/planner/doubts.hpp"

#include <algorithm>
#include <ranges>

#include "fsapi/backends/store/reintegration.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

bool is_the_item(const Item& item, const EntryInfo& there) {
  const auto& doubt = *item.doubt;
  if (there.is_directory != item.is_directory) return false;
  if (item.is_directory) return doubt.is_new || there.number == doubt.number;
  return std::ranges::count(doubt.times, there.modified.time_since_epoch()) > 0;
}

class Settlement {
 public:
  Settlement(Catalog& catalog, UploadQueue& queue, const Findings& findings)
      : catalog_(catalog), queue_(queue), findings_(findings), doubtful_(catalog.in_doubt()) {}

  void run() {
    // Any directory passes for a new one, and copies share their times, so the order counts: a
    // name that is where it should be comes first, and an old directory before a new one.
    std::ranges::stable_partition(doubtful_, [](const ItemPtr& item) {
      return item->is_directory ? !item->doubt->is_new : item->has_name();
    });
    for (const auto& item : doubtful_) locate(item, /*only_last_path=*/true);
    for (const auto& item : doubtful_) locate(item, /*only_last_path=*/false);
    for (const auto& item : doubtful_) presume_changed(item);
    for (const auto& item : doubtful_) move_entries_with(*item);
    assign();
  }

 private:
  void locate(const ItemPtr& item, bool only_last_path) {
    const auto& paths = item->doubt->paths;
    if (only_last_path && item->is_directory && item->doubt->is_new) return;
    for (const auto& path : std::views::reverse(paths)) {
      const auto& there = findings_.at(path);
      if (!origins_.contains(item) && there && !taken_.contains(path) &&
          is_the_item(*item, *there)) {
        give(item, origin_of(path, *there));
      }
      if (only_last_path) return;
    }
  }

  /// A file that is nowhere to be found was changed or removed by somebody else. The conflict
  /// matrix deals with that, as with any origin that the store no longer has.
  void presume_changed(const ItemPtr& item) {
    if (origins_.contains(item)) return;
    const auto& doubt = *item->doubt;
    const auto& path = doubt.paths.front();
    origins_[item] = std::nullopt;
    if (doubt.is_new || !item->has_name() || taken_.contains(path)) return;
    if (item->is_directory) return give(item, {path});
    const auto modified = doubt.times.front();
    give(item, {path, PosixStore::version_of(modified, item->size.value_or(0)), item->size,
                modified, Origin::Knowledge::read});
  }

  void give(const ItemPtr& item, Origin origin) {
    taken_.insert(origin.path);
    origins_[item] = std::move(origin);
  }

  /// What is in a directory was taken to be below the last path of that directory.
  void move_entries_with(const Item& directory) {
    const auto& found = origins_.at(catalog_.get(directory.id));
    if (!directory.is_directory || !directory.origin || !found) return;
    const auto& presumed = directory.origin->path;
    if (presumed == found->path) return;
    for (const auto& item : catalog_.all_from_below(presumed)) {
      auto& innermost = moved_with_[item];
      if (item->doubt || innermost > presumed.size()) continue;
      innermost = presumed.size();
      auto origin = *item->origin;
      origin.path.replace(0, presumed.size(), found->path);
      origins_[item] = std::move(origin);
    }
  }

  void assign() {
    for (const auto& [item, origin] : origins_) {
      const auto patch = item->patch;
      catalog_.set_origin(*item, std::nullopt);
      if (origin) item->patch = patch;
    }
    std::vector<ItemPtr> displaced;
    for (const auto& [item, origin] : origins_) {
      if (const auto other = origin ? catalog_.from(origin->path) : nullptr) {
        catalog_.set_origin(*other, std::nullopt);
        displaced.push_back(other);
      }
      catalog_.set_origin(*item, origin);
      catalog_.set_doubt(*item, std::nullopt);
    }
    for (const auto& [item, origin] : origins_) update(*item);
    for (const auto& item : displaced) update(*item);
  }

  void update(Item& item) {
    if (!item.origin && !item.is_directory && !item.is_dirty) {
      // Only this node has the file now, or else nobody has.
      item.is_dirty = item.is_whole();
      if (!item.is_dirty) catalog_.unlink(item);
    }
    queue_.update(item);
    for (const auto& [name, child] : std::map(item.children)) {
      if (child->is_unsent() || queue_.contains(*child)) queue_.update(*child);
    }
  }

  Catalog& catalog_;
  UploadQueue& queue_;
  const Findings& findings_;
  std::vector<ItemPtr> doubtful_;
  struct ById {
    bool operator()(const ItemPtr& one, const ItemPtr& other) const { return one->id < other->id; }
  };
  std::map<ItemPtr, std::optional<Origin>, ById> origins_;  ///< What each item is to get.
  std::map<ItemPtr, std::size_t, ById> moved_with_;  ///< The length of that directory's path.
  std::set<std::string> taken_;
};

}  // namespace

Findings paths_in_doubt(const Catalog& catalog) {
  Findings findings;
  for (const auto& item : catalog.in_doubt()) {
    for (const auto& path : item->doubt->paths) findings[path];
  }
  return findings;
}

void settle_doubts(Catalog& catalog, UploadQueue& queue, const Findings& findings) {
  const auto is_answered = [&](const auto& asked) { return findings.contains(asked.first); };
  if (std::ranges::all_of(paths_in_doubt(catalog), is_answered))
    Settlement(catalog, queue, findings).run();
}

}  // namespace ferry::detail
