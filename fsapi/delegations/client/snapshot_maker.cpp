#include "fsapi/delegations/client/snapshot_maker.hpp"

#include <algorithm>
#include <deque>
#include <ranges>

#include "persistence/base/paths.hpp"

namespace ferry::detail::delegations {
namespace {

using Kind = DeferredChange::Kind;
using Place = DeferredChange::Place;

/// What the unconfirmed changes do to one inode.
struct InodeChanges {
  std::vector<std::chrono::nanoseconds> times;
  std::uint64_t least_size = endless;
  std::shared_ptr<BlockCache> written_from;
  bool is_made = false;
  bool is_dirty = false;
  bool has_new_attributes = false;
};

/// Takes the unconfirmed changes back one by one, from the newest, and notes each path that a name
/// has had on the way.
class SnapshotMaker {
 public:
  explicit SnapshotMaker(InodeTable& inodes) : inodes_(inodes) {}

  Snapshot make(const std::vector<DeferredChange>& unconfirmed) {
    add_current_names();
    for (const auto& change : unconfirmed) note_effect(change);
    for (std::size_t index = 0; index < names_.size(); ++index) {
      if (changes_.contains(names_[index].ino)) note_path(index);
    }
    for (const auto& change : std::views::reverse(unconfirmed)) undo(change);
    Snapshot snapshot;
    for (const auto& name : names_) describe(name, snapshot);
    add_nameless(snapshot);
    return snapshot;
  }

 private:
  /// One link to an inode, which stays the same through renames.
  struct Name {
    Ino ino = 0;
    Place place;  ///< As far as the changes have been taken back.
    Ino last_parent = 0;
    std::optional<std::string> last_path;  ///< Nothing if the name has been removed.
    std::vector<std::string> paths;        ///< From the newest. Empty if it is not in doubt.
    bool is_new = false;
    std::optional<std::string> source;
  };

  /// The names in each directory that is not wholly known, by where each inode was last seen.
  std::map<Ino, std::map<std::string, Ino>> last_seen_names() {
    std::map<Ino, std::map<std::string, Ino>> seen;
    for (const auto& [ino, inode] : inodes_) {
      const auto* parent = inodes_.find(inode.parent);
      if (parent == nullptr || parent->is_complete || inode.status.links == 0) continue;
      auto& holder = seen[inode.parent][inode.name];
      if (holder == 0 || inode.named_at > inodes_.at(holder).named_at) holder = ino;
    }
    return seen;
  }

  void add_current_names() {
    auto seen = last_seen_names();
    add_name(root_ino, {}, "");
    // NOLINTNEXTLINE(modernize-loop-convert): the loop adds to `names_`
    for (std::size_t next = 0; next < names_.size(); ++next) {
      const auto directory = names_[next].ino;
      const auto path = *names_[next].last_path;
      auto entries = inodes_.at(directory).names;
      entries.merge(seen[directory]);
      for (const auto& [name, ino] : entries) {
        // A directory that was moved elsewhere may still be known under its old name too.
        if (inodes_.find(ino) != nullptr && !directories_.contains(ino))
          add_name(ino, {directory, name}, join_path(path, name));
      }
    }
  }

  std::size_t add_name(Ino ino, const Place& place, std::optional<std::string> path) {
    const auto index = names_.size();
    names_.push_back({ino, place, place.first, std::move(path)});
    by_place_[place] = index;
    first_names_.emplace(ino, index);
    if (S_ISDIR(inodes_.at(ino).status.mode)) directories_[ino] = index;
    return index;
  }

  void note_effect(const DeferredChange& change) {
    if (change.kind == Kind::link || change.kind == Kind::remove || change.kind == Kind::rename)
      return;
    auto& effect = changes_[change.subject];
    if (change.modified) effect.times.push_back(since_epoch(*change.modified));
    if (change.written_from) effect.written_from = change.written_from;
    effect.least_size = std::min(effect.least_size, change.size.value_or(endless));
    effect.is_made |= change.kind == Kind::make;
    effect.is_dirty |= change.kind != Kind::set_status || change.size;
    effect.has_new_attributes |= change.sets_attributes;
  }

  [[nodiscard]] std::optional<std::string> path_of(const Place& place) const {
    std::string path;
    // Stale places may form a circle.
    auto steps = names_.size();
    for (auto at = place; at.first != 0; at = names_[directories_.at(at.first)].place) {
      if (!directories_.contains(at.first) || steps-- == 0) return std::nullopt;
      path = join_path(at.second, path);
    }
    return path;
  }

  void note_path(std::size_t index) {
    auto& name = names_[index];
    if (name.paths.empty() && name.last_path) name.paths.push_back(*name.last_path);
    const auto path = path_of(name.place);
    if (path && (name.paths.empty() || name.paths.back() != *path)) name.paths.push_back(*path);
  }

  /// Takes the name at `place` away from there, if the cache knows one.
  std::optional<std::size_t> take_name_at(const Place& place) {
    const auto entry = by_place_.extract(place);
    if (entry) note_path(entry.mapped());
    return entry ? std::optional(entry.mapped()) : std::nullopt;
  }

  void undo(const DeferredChange& change) {
    if (change.kind == Kind::remove) return note_path(add_name(change.subject, change.from, {}));
    if (change.to.first == 0) return;
    const auto index = take_name_at(change.to);
    if (index && change.kind != Kind::rename) {
      names_[*index].is_new = true;
      if (change.kind == Kind::link) names_[*index].source = path_of_other_name(*index);
    } else if (index) {
      by_place_[names_[*index].place = change.from] = *index;
      note_path(*index);
      if (directories_.contains(change.subject)) note_paths_in_doubt();
    }
    if (change.replaced != 0) note_path(add_name(change.replaced, change.to, {}));
  }

  void note_paths_in_doubt() {
    for (const auto& [place, index] : by_place_) {
      if (!names_[index].paths.empty()) note_path(index);
    }
  }

  [[nodiscard]] std::optional<std::string> path_of_other_name(std::size_t index) const {
    for (const auto other : {first_names_.at(names_[index].ino), names_.size() - 1}) {
      if (other != index && names_[other].ino == names_[index].ino)
        return path_of(names_[other].place);
    }
    const auto found = std::ranges::find_if(by_place_, [&](const auto& entry) {
      return names_[entry.second].ino == names_[index].ino;
    });
    return found != by_place_.end() ? path_of(found->first) : std::nullopt;
  }

  /// A recall takes the bytes from the inode, while its writes may still be on their way.
  [[nodiscard]] std::shared_ptr<BlockCache> bytes_of(Ino ino) const {
    const auto& bytes = inodes_.at(ino).bytes;
    return !bytes && changes_.contains(ino) ? changes_.at(ino).written_from : bytes;
  }

  void describe(const Name& name, Snapshot& snapshot) {
    if (!name.last_path && name.paths.empty()) return;
    const auto& inode = inodes_.at(name.ino);
    const auto& status = inode.status;
    CachedEntry entry{.path = name.last_path ? *name.last_path : name.paths.front(),
                      .mode = status.mode,
                      .size = status.size,
                      .modified = since_epoch(status.modified),
                      .is_removed = !name.last_path,
                      .is_listed = inode.is_complete && name.last_path,
                      .is_current = inode.is_delegated(),
                      .is_changed_here = inode.was_ever_changed,
                      .zeros = inode.zeros};
    if (S_ISLNK(status.mode)) entry.bytes.push_back({0, status.target});
    if (inode.was_ever_changed) {
      entry.as_in_base = inode.as_in_base;
      entry.base_modified = since_epoch(inode.base_modified);
    }
    if (!name.paths.empty()) add_doubt(name, inode, entry);
    snapshot.has_changes |= entry.doubt.has_value();
    snapshot.entries.push_back(std::move(entry));
    snapshot.inodes.push_back(name.last_path ? Snapshot::Inode{name.ino, name.last_parent,
                                                               inode.number, bytes_of(name.ino)}
                                             : Snapshot::Inode());
  }

  void add_doubt(const Name& name, const CachedInode& inode, CachedEntry& entry) {
    const auto effect = changes_.contains(name.ino) ? changes_.at(name.ino) : InodeChanges();
    Doubt doubt{{name.paths.rbegin(), name.paths.rend()},
                effect.times,
                name.is_new,
                inodes_.number_at_home(inode.status.identity)};
    if (!effect.is_made)
      doubt.times.insert(doubt.times.begin(), since_epoch(inode.stored_modified));
    entry.doubt = std::move(doubt);
    entry.has_new_attributes = effect.has_new_attributes;
    entry.is_dirty = !S_ISDIR(entry.mode) && !entry.is_removed && (effect.is_dirty || name.is_new);
    if (!entry.is_dirty || effect.is_made || !S_ISREG(entry.mode)) return;
    entry.unchanged = RangeSet(Range{0, std::min(entry.size, effect.least_size)});
    if (const auto bytes = bytes_of(name.ino)) entry.unchanged -= bytes->unstored();
    entry.source = name.source;
  }

  /// The files that this cache has removed for good, and those that are still open.
  void add_nameless(Snapshot& snapshot) {
    for (const auto& [ino, inode] : inodes_) {
      if (inode.status.links > 0) continue;
      if (inode.handles > 0)
        snapshot.orphans.push_back({ino, inode.status.size, inode.zeros, inode.bytes});
      const auto directory = directories_.find(inode.parent);
      if (first_names_.contains(ino) || directory == directories_.end()) continue;
      if (const auto& above = names_[directory->second].last_path) {
        snapshot.entries.push_back({.path = join_path(*above, inode.name), .is_removed = true});
        snapshot.inodes.emplace_back();
      }
    }
  }

  InodeTable& inodes_;
  std::deque<Name> names_;
  std::map<Place, std::size_t> by_place_;
  std::map<Ino, std::size_t> first_names_;
  std::map<Ino, std::size_t> directories_;
  std::map<Ino, InodeChanges> changes_;
};

}  // namespace

Snapshot make_snapshot(InodeTable& inodes, const std::vector<DeferredChange>& unconfirmed) {
  return SnapshotMaker(inodes).make(unconfirmed);
}

}  // namespace ferry::detail::delegations
