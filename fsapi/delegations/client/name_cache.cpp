#include "fsapi/delegations/client/name_cache.hpp"

#include <climits>
#include <filesystem>

namespace ferry::detail::delegations {
namespace {

using Found = FileSystem::Found;
using Entries = std::vector<FileSystem::Entry>;
using EntriesWithStatus = std::vector<FileSystem::EntryWithStatus>;
using Requests = std::vector<std::shared_ptr<const Awaited>>;

constexpr std::size_t statuses_asked_at_once = limits::unanswered_calls / 2;

/// The names of the directory that a Find or a List was about.
const std::map<std::string, Ino>& names_in(const Response& response) {
  if (response.listings.empty()) refuse(EPROTO);
  return response.listings.front().names;
}

/// Waits for all `requests`, each a GetStatus. An inode that has gone since keeps its last status.
Step<> await_statuses(const std::shared_ptr<Requests>& requests) {
  for (; !requests->empty(); requests->pop_back()) {
    const auto& response = requests->back()->response;
    if (!response) return after(requests->back(), [requests] { return await_statuses(requests); });
    const auto& error = response->error;
    if (error && error->os_error() != ESTALE && error->os_error() != ENOENT) throw Error(*error);
  }
  return {};
}

}  // namespace

void check_name_length(const std::string& name) {
  if (name.size() > NAME_MAX) refuse(ENAMETOOLONG);
}

Step<Found> NameCache::find(Ino directory, const std::string& name) {
  const auto& parent = inodes_.at(directory);
  if (!S_ISDIR(parent.status.mode)) refuse(ENOTDIR);
  if (parent.is_delegated() && !may_access(connection_.greeting(), parent, X_OK)) refuse(EACCES);
  check_name_length(name);
  if (parent.status.links == 0) return {found(parent, name, 0)};
  if (const auto entry = parent.known_entry(name)) return {found(parent, name, *entry)};
  const auto asked = connection_.send(Find{directory, name}).awaited;
  return on_success(asked, [this, &parent, name](const Response& response) {
    const auto& names = names_in(response);
    const auto entry = names.find(name);
    return Step<Found>{found(parent, name, entry != names.end() ? entry->second : 0)};
  });
}

Found NameCache::found(const CachedInode& directory, const std::string& name, Ino ino) {
  Found result{.ino = ino};
  if (directory.known_entry(name) == ino) result.until = statuses_.valid_until(directory);
  if (ino == 0) return result;
  auto& inode = inodes_.at(ino);
  inode.used_at = context_.now;
  result.type = inode.status.mode & S_IFMT;
  return result;
}

Step<NameCache::Snapshot> NameCache::snapshot_of(CachedInode& directory, Ino ino) {
  if (!S_ISDIR(directory.status.mode)) refuse(ENOTDIR);
  if (directory.status.links == 0) return {};
  if (directory.is_complete) {
    prefetcher_.on_list(ino);
    return {{directory.names}};
  }
  if (auto asked = prefetcher_.listing_under_way(ino))
    return after(std::move(asked), [this, &directory, ino] { return snapshot_of(directory, ino); });
  const auto asked = connection_.send(List{ino}).awaited;
  prefetcher_.on_list(ino);
  return on_success(asked, [this, ino](const Response& response) {
    prefetcher_.on_list(ino);
    Snapshot snapshot{names_in(response)};
    for (const auto& delegation : response.delegations) snapshot.described.insert(delegation.ino);
    return Step<Snapshot>{std::move(snapshot)};
  });
}

Step<Entries> NameCache::list(Ino directory) {
  auto& inode = inodes_.at(directory);
  if (S_ISDIR(inode.status.mode) && inode.status.links == 0) return {};
  return then(snapshot_of(inode, directory), [this, &inode](const Snapshot& snapshot) {
    const auto* parent = inodes_.find(inode.parent);
    const auto parent_number = parent != nullptr ? parent->number : inode.number;
    Entries entries{{".", inode.number, S_IFDIR}, {"..", parent_number, S_IFDIR}};
    for (const auto& [name, ino] : snapshot.names) {
      const auto& child = inodes_.at(ino);
      entries.push_back({name, child.number, child.status.mode & S_IFMT});
    }
    return Step<Entries>{std::move(entries)};
  });
}

Step<EntriesWithStatus> NameCache::list_with_status(Ino directory) {
  return then(snapshot_of(inodes_.at(directory), directory), [this](Snapshot snapshot) {
    std::vector<Ino> unknown;
    for (const auto& [name, ino] : snapshot.names) {
      const bool is_known = inodes_.at(ino).is_delegated() || snapshot.described.contains(ino);
      if (!is_known) unknown.push_back(ino);
    }
    return then(refresh_all(std::move(unknown)), [this, names = std::move(snapshot.names)](Done) {
      EntriesWithStatus entries;
      entries.reserve(names.size());
      for (const auto& [name, ino] : names) {
        entries.push_back({name, ino, statuses_.last_status(ino)});
      }
      return Step<EntriesWithStatus>{std::move(entries)};
    });
  });
}

Step<> NameCache::refresh_all(std::vector<Ino> inos) {
  if (inos.empty()) return {};
  const auto requests = std::make_shared<Requests>();
  for (; !inos.empty() && requests->size() < statuses_asked_at_once; inos.pop_back()) {
    requests->push_back(connection_.send(GetStatus{inos.back()}).awaited);
  }
  return then(await_statuses(requests),
              [this, rest = std::move(inos)](Done) { return refresh_all(rest); });
}

std::map<std::string, std::uint64_t> NameCache::cached_in(const std::string& directory) {
  const auto* inode = inodes_.find(root_ino);
  for (const auto& name : std::filesystem::path(directory)) {
    if (inode != nullptr) inode = inodes_.find(inode->known_entry(name).value_or(0));
  }
  std::map<std::string, std::uint64_t> cached;
  if (inode == nullptr) return cached;
  for (const auto& [name, ino] : inode->names) {
    const auto* file = inodes_.find(ino);
    if (file != nullptr && file->bytes) cached[name] = file->bytes->cached_bytes();
  }
  return cached;
}

void NameCache::take_in(const Listing& listing, Ticket ticket) {
  auto& directory = inodes_.obtain(listing.directory);
  const bool cache_is_newer = directory.last_deferred > ticket || directory.is_complete;
  if (cache_is_newer) return;
  if (listing.is_complete) directory.names.clear();
  directory.is_complete = listing.is_complete && directory.is_delegated();
  for (const auto& [name, ino] : listing.names) inodes_.set_entry(listing.directory, name, ino);
}

}  // namespace ferry::detail::delegations
