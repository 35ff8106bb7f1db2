#include "fsapi/backends/store/planner/snapshot_import.hpp"

#include <sys/stat.h>

#include "fsapi/backends/store/posix_store.hpp"
#include "fsapi/backends/store/reintegration.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {

SnapshotImport::SnapshotImport(Catalog& catalog, UploadQueue& queue, Origins& origins,
                               const std::vector<CachedEntry>& entries, std::string top,
                               Scope scope)
    : catalog_(catalog),
      queue_(queue),
      origins_(origins),
      entries_(entries),
      top_(std::move(top)),
      scope_(scope) {
  for (std::size_t index = 0; index < entries_.size(); ++index) {
    const auto& entry = entries_[index];
    if (S_ISDIR(entry.mode) || entry.is_removed || !is_wanted(entry)) continue;
    const auto known = catalog_.at(path_of(entry.path));
    if (!is_news(entry, known.get())) continue;
    auto& file = files_[index] = {catalog_.add(false)};
    if (known && !known->is_unsent() && known->modified >= entry.base_modified &&
        known->modified <= entry.modified) {
      file.earlier = known;
      file.kept = entry.as_in_base & known->cached;
    }
  }
}

std::string SnapshotImport::path_of(const std::string& below_top) const {
  return join_path(top_, below_top);
}

bool SnapshotImport::is_wanted(const CachedEntry& entry) const {
  if (entry.doubt || scope_ == Scope::all) return true;
  for (auto path = path_of(entry.path);; path = parent_of(path)) {
    if (const auto item = catalog_.at(path)) return item->is_under_pin();
  }
}

/// Whether a file's entry says more than the catalog does.
bool SnapshotImport::is_news(const CachedEntry& entry, const Item* known) const {
  if (entry.doubt) return true;
  if (known == nullptr) {
    const auto directory = catalog_.at(parent_of(path_of(entry.path)));
    return entry.is_current || entry.is_changed_here || !directory || !directory->is_listed;
  }
  if (known->is_unsent() || !known->origin) return false;
  if (known->origin->version == PosixStore::version_of(entry.modified, entry.size)) {
    const bool has_new_mode = entry.is_current && known->mode() != entry.mode;
    return !known->is_whole() && (entry.is_current || has_new_mode);
  }
  return entry.is_current || (entry.is_changed_here && entry.modified > known->modified);
}

void SnapshotImport::apply(Instant now) {
  drop_unlisted_names();
  for (std::size_t index = 0; index < entries_.size(); ++index) {
    const auto& entry = entries_[index];
    const auto path = path_of(entry.path);
    if (const auto file = files_.find(index); file != files_.end()) {
      add_file(entry, file->second, now);
    } else if (entry.is_removed) {
      if (entry.doubt) add_tombstone(entry);
    } else if (S_ISDIR(entry.mode)) {
      if (is_wanted(entry)) add_directory(entry, now);
    } else if (const auto known = catalog_.at(path);
               known && entry.is_current && !known->is_unsent()) {
      known->set_mode(entry.mode);
      catalog_.touch(*known);
    }
  }
}

void SnapshotImport::abandon() {
  for (const auto& [index, file] : files_) queue_.update(*file.item);
}

/// Forgets what the catalog has from earlier, and the snapshot knows to be gone.
void SnapshotImport::drop_unlisted_names() {
  std::set<std::string> named;
  for (const auto& entry : entries_) {
    if (!entry.is_removed) named.insert(entry.path);
  }
  const auto drop = [&](const std::string& below_top) {
    const auto item = named.contains(below_top) ? nullptr : catalog_.at(path_of(below_top));
    if (item && item->parent != nullptr) origins_.forget(*item);
  };
  for (const auto& entry : entries_) {
    if (entry.is_removed) drop(entry.path);
    for (const auto& path : entry.doubt.value_or(Doubt()).paths) drop(path);
    const auto directory = entry.is_listed ? catalog_.at(path_of(entry.path)) : nullptr;
    if (!directory) continue;
    for (const auto& [name, child] : std::map(directory->children))
      drop(join_path(entry.path, name));
  }
}

bool SnapshotImport::vacate(Item& directory, const std::string& name) {
  const auto old = directory.child(name);
  if (old && !origins_.forget(*old)) return false;
  return !directory.origin || !origins_.holder_of(join_path(directory.origin->path, name));
}

/// Null if changes that are in the log are in the way.
ItemPtr SnapshotImport::directory_at(const std::string& path, Instant now) {
  if (auto known = catalog_.at(path); known && known->is_directory) return known;
  const auto parent = directory_at(parent_of(path), now);
  if (!parent || !vacate(*parent, leaf_of(path))) return nullptr;
  auto directory = catalog_.add(true);
  catalog_.link(*directory, *parent, leaf_of(path));
  catalog_.set_origin(*directory, Origin{path});
  directory->modified = now.wall;
  return directory;
}

void SnapshotImport::describe(Item& item, const CachedEntry& entry, Instant now) {
  item.set_mode(entry.mode);
  item.size = item.is_directory ? 0 : entry.size;
  item.modified = entry.modified;
  item.used = now.wall;
  item.due = now.steady;
  catalog_.touch(item);
  if (!entry.doubt) return;
  auto doubt = *entry.doubt;
  for (auto& path : doubt.paths) path = path_of(path);
  catalog_.set_doubt(item, std::move(doubt));
  if (entry.has_new_attributes) item.has_new_attributes.emplace(true);
}

void SnapshotImport::add_tombstone(const CachedEntry& entry) {
  const auto tombstone = catalog_.add(S_ISDIR(entry.mode));
  describe(*tombstone, entry, {});
  queue_.update(*tombstone);
}

void SnapshotImport::add_directory(const CachedEntry& entry, Instant now) {
  const auto directory = directory_at(path_of(entry.path), now);
  if (!directory || directory->is_unsent()) return;
  if (entry.is_current || entry.doubt) describe(*directory, entry, now);
  // Outside a pin, the catalog gets only the names that have changed.
  directory->is_listed |= entry.is_listed && (scope_ == Scope::all || directory->is_under_pin());
  queue_.update(*directory);
}

void SnapshotImport::add_file(const CachedEntry& entry, NewFile& file, Instant now) {
  auto& item = *file.item;
  const auto path = path_of(entry.path);
  auto directory = directory_at(parent_of(path), now);
  const auto old = directory ? directory->child(leaf_of(path)) : nullptr;
  const bool is_in_place = directory && vacate(*directory, leaf_of(path));
  if (!is_in_place && !entry.is_dirty) return queue_.update(item);

  describe(item, entry, now);
  item.is_dirty = entry.is_dirty;
  item.is_pinned = old && old->is_pinned;
  item.cached = file.written | entry.zeros;
  if (file.is_durable) item.durable = item.cached;
  if (entry.is_dirty && !entry.unchanged.empty()) {
    item.patch.emplace(FilePatch{entry.unchanged});
    if (entry.source) item.patch->source = path_of(*entry.source);
  } else if (entry.is_dirty) {
    item.cached = item.durable = {};
  }

  if (is_in_place) {
    catalog_.link(item, *directory, leaf_of(path));
    if (!entry.doubt || !entry.doubt->is_new) {
      catalog_.set_origin(item, Origin{path, PosixStore::version_of(entry.modified, entry.size),
                                       entry.size, entry.modified, Origin::Knowledge::read});
    }
    return queue_.update(item);
  }
  // The log has another version from earlier, and both are kept.
  if (!directory) directory = catalog_.root();
  auto copy = path;
  for (int number = 1; copy == path || catalog_.at(copy); ++number)
    copy = conflict_path(join_path(directory->path(), leaf_of(path)), number);
  catalog_.set_doubt(item, std::nullopt);
  if (item.patch) item.patch->source = item.patch->source.value_or(path);
  catalog_.link(item, *directory, leaf_of(copy));
  catalog_.add(Conflict{path, Conflict::Act::update, Conflict::Act::update, false, copy, now.wall});
  queue_.update(item);
}

}  // namespace ferry::detail
