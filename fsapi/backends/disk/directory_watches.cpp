#include "fsapi/backends/disk/directory_watches.hpp"

#include <sys/inotify.h>

#include "fsapi/disk/disk_paths.hpp"
#include "fsapi/vfs/limits.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

constexpr std::uint32_t name_events = IN_CREATE | IN_DELETE | IN_MOVED_FROM | IN_MOVED_TO;
constexpr std::uint32_t inode_events = IN_MODIFY | IN_CLOSE_WRITE | IN_ATTRIB;
constexpr std::uint32_t directory_arrival = IN_MOVED_TO | IN_ISDIR;
constexpr std::size_t most_events = 64 * limits::kib;

}  // namespace

DirectoryWatches::DirectoryWatches(const DiskAccess& access, DiskInodes& inodes,
                                   std::optional<InodeKey> hidden, Exclusions excluded,
                                   std::function<void()> wake)
    : access_(access),
      inodes_(inodes),
      hidden_(std::move(hidden)),
      excluded_(std::move(excluded)),
      wake_(std::move(wake)),
      move_watch_(access.parts().watcher, [this](const Watcher::Move& move) { report(move); }) {}

bool DirectoryWatches::is_excluded(const EntryName& place) const {
  if (excluded_.empty()) return false;
  const auto directory = inodes_.path_of(place.first);
  return !directory || excluded_.covers(join_path(*directory, place.second));
}

bool DirectoryWatches::has_excluded_below(const EntryName& place) const {
  return !excluded_.empty() && excluded_.reaches_below(join_path(
                                   inodes_.path_of(place.first).value_or(""), place.second));
}

Ino DirectoryWatches::learn(const EntryName& place, const Status& status) {
  const auto ino = inodes_.learn(place, status.identity, status.mode);
  add_name(place, ino);
  return ino;
}

void DirectoryWatches::add_name(const EntryName& place, Ino ino) {
  watched_[place.first].names[place.second] = ino;
}

void DirectoryWatches::remove_name(const EntryName& place) {
  if (watched_.contains(place.first)) watched_.at(place.first).names.erase(place.second);
}

void DirectoryWatches::forget(Ino ino) {
  const auto [parent, name] = inodes_.place_of(ino);
  if (const auto above = watched_.find(parent); above != watched_.end()) {
    auto& names = above->second.names;
    if (names.contains(name) && names.at(name) == ino) names.erase(name);
  }
  watched_.erase(ino);
}

void DirectoryWatches::watch(Ino ino, const Descriptor& opened) {
  auto& watch = watched_[ino].watch;
  if (watch) return;
  const auto on_event = [this, ino](std::string_view name, std::uint32_t kind) {
    report(Event{{ino, std::string(name)}, kind});
  };
  watch = std::make_unique<Watcher::Watch>(access_.parts().watcher, opened.proc_path(),
                                           name_events | inode_events | IN_EXCL_UNLINK, on_event);
}

bool DirectoryWatches::is_watched(Ino ino) const {
  const auto found = watched_.find(ino);
  return found != watched_.end() && found->second.watch;
}

bool DirectoryWatches::is_watched_above(Ino ino) const {
  const auto [parent, name] = inodes_.place_of(ino);
  if (!is_watched(parent)) return false;
  const auto& names = watched_.at(parent).names;
  const auto entry = names.find(name);
  return entry != names.end() && entry->second == ino;
}

bool DirectoryWatches::needs_polling(Ino ino) const {
  const auto watched = is_watched(ino) ? ino : inodes_.place_of(ino).first;
  return !is_watched(watched) || watched_.at(watched).watch->needs_polling();
}

void DirectoryWatches::report(Event event) {
  const MutexLock lock(mutex_);
  if (reports_.events.empty()) wake_();
  reports_.has_overflowed |= reports_.events.size() >= most_events;
  if (!reports_.has_overflowed) reports_.events.push_back(std::move(event));
}

void DirectoryWatches::report(const Watcher::Move& move) {
  const auto ino = inodes_.ino_of(key_of(move.directory));
  if (move.mover == &access_ || ino == 0 || ino == root_ino) return;
  const MutexLock lock(mutex_);
  if (reports_.moves.size() < most_events) reports_.moves.push_back(move);
  wake_();
}

std::set<Ino> DirectoryWatches::take_changes(const std::set<EntryName>& own, OwnEvents which) {
  taken_version_ = access_.parts().watcher->read_events();
  MutexLock lock(mutex_);
  auto [events, moves, has_overflowed] = std::exchange(reports_, {});
  lock.unlock();
  if (has_overflowed) {
    for (const auto& [ino, watched] : watched_) events.push_back({{ino, ""}, 0});
  }

  std::set<Ino> changed;
  const std::set<EntryName> nothing;
  std::vector<EntryName> arrivals;
  for (const auto& event : events) {
    if (!watched_.contains(event.place.first)) continue;
    const bool may_be_own = which == OwnEvents::all || event.kind == IN_CLOSE_WRITE;
    if (may_be_own && event.kind != 0 && own.contains(event.place)) continue;
    add_changes(event, may_be_own ? own : nothing, changed);
    if ((event.kind & directory_arrival) == directory_arrival) arrivals.push_back(event.place);
  }
  // A directory that cannot be followed now is searched for when it is next used.
  for (const auto& move : moves) std::ignore = as_result([&] { follow(move); });
  for (const auto& place : arrivals) std::ignore = as_result([&] { follow_arrival(place); });
  return changed;
}

void DirectoryWatches::add_changes(const Event& event, const std::set<EntryName>& own,
                                   std::set<Ino>& changed) {
  const auto& [ino, name] = event.place;
  auto& watched = watched_.at(ino);
  const bool is_of_a_name = event.kind == 0 || (event.kind & name_events) != 0;
  if (const auto entry = watched.names.find(name); entry != watched.names.end()) {
    if (is_of_a_name || !own.contains({entry->second, ""})) changed.insert(entry->second);
    if (is_of_a_name) watched.names.erase(entry);
  }
  if (is_of_a_name || name.empty()) changed.insert(ino);
  watched.has_new_names |= is_of_a_name;
  if (event.kind != 0) return;
  for (const auto& entry : watched.names) changed.insert(entry.second);
}

void DirectoryWatches::follow_arrival(const EntryName& place) {
  const auto identity = identity_at(inodes_.open(place.first)->get(), place.second);
  const auto ino = identity ? inodes_.ino_of(key_of(*identity)) : 0;
  if (ino == 0 || inodes_.identity_of(ino) != *identity) return;
  inodes_.set_place(ino, place);
  add_move(ino);
}

void DirectoryWatches::follow(const Watcher::Move& move) {
  const auto ino = inodes_.ino_of(key_of(move.directory));
  const auto path = move.path.lexically_relative(absolute_path_of(inodes_.root()));
  if (ino == 0 || path.empty() || *path.begin() == "..") return;
  std::filesystem::path above;
  std::optional<Identity> identity;
  for (const auto& name : path) {
    above /= name;
    identity = identity_at(inodes_.root().get(), above);
    if (!identity || is_hidden(*identity)) return;
  }
  if (identity != inodes_.identity_of(ino)) return;
  // The cache need not know the directories on the way, and they get no numbers.
  if (!inodes_.open_in_place(ino)) inodes_.set_place(ino, {root_ino, path});
  add_move(ino);
}

void DirectoryWatches::add_move(Ino directory) {
  auto path = inodes_.path_of(directory);
  if (!path || path->empty()) return;
  std::erase_if(moves_, [&](const auto& earlier) { return earlier.directory == directory; });
  moves_.push_back({directory, std::move(*path)});
}

bool DirectoryWatches::has_same_names(Ino directory, const Descriptor& opened) {
  const auto readable = open_beneath(opened, ".", O_RDONLY | O_DIRECTORY);
  if (!readable) return false;
  const auto entries = names_in(readable, "cannot list it", limits::listed_ahead_entries);
  if (entries.size() > limits::listed_ahead_entries) return false;
  auto& watched = watched_[directory];
  std::map<std::string, Ino> confirmed;
  bool has_new = false;
  for (const auto& [name, number] : entries) {
    const auto identity = identity_at(readable.get(), name);
    if (!identity || is_hidden(*identity)) continue;
    const auto child = watched.names.find(name);
    const bool is_known = child != watched.names.end() && inodes_.has(child->second) &&
                          inodes_.identity_of(child->second) == *identity;
    if (is_known) confirmed.insert(*child);
    has_new |= !is_known;
  }
  const bool is_same = !has_new && confirmed.size() == watched.names.size();
  watched.names = std::move(confirmed);
  watched.has_new_names |= !is_same;
  return is_same;
}

void DirectoryWatches::expect_renames(Ino directory) {
  const auto found = watched_.find(directory);
  if (found != watched_.end() && !found->second.names.empty()) found->second.has_new_names = true;
}

Descriptor DirectoryWatches::search(Ino ino) {
  // A directory that has moved itself can be read only after it has been found.
  for (bool has_read_any = true; has_read_any;) {
    has_read_any = false;
    for (auto& [directory, watched] : watched_) has_read_any |= read_new_names(directory, watched);
  }
  if (auto opened = inodes_.open_by_name(ino)) return opened;
  // The inode may have another link.
  for (const auto& [directory, watched] : watched_) {
    for (const auto& [name, child] : watched.names) {
      if (child != ino) continue;
      inodes_.set_place(ino, {directory, name});
      if (auto opened = inodes_.open_by_name(ino)) return opened;
    }
  }
  return {};
}

/// Notes which known inodes are in `directory`, if it has new names. Returns whether it was read.
bool DirectoryWatches::read_new_names(Ino directory, Watched& watched) {
  const auto place = watched.has_new_names ? inodes_.open_by_name(directory) : Descriptor();
  if (!place) return false;
  const auto readable = access_.open([&] { return open_beneath(place, ".", O_RDONLY); });
  if (!readable) return false;
  watched.has_new_names = false;
  // A directory that is too large to list must not fail the search for what may be elsewhere.
  const auto names = as_result([&] { return names_in(readable, "cannot list it"); });
  if (!names) return true;
  const auto device = inodes_.identity_of(directory).device;
  for (const auto& [name, number] : *names) {
    const auto child = inodes_.ino_of({device, number});
    if (child == 0) continue;
    watched.names[name] = child;
    inodes_.set_place(child, {directory, name});
  }
  return true;
}

}  // namespace ferry::detail
