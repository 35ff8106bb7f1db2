#include "fsapi/delegations/client/name_changes.hpp"

#include <cstdio>

#include "fsapi/vfs/permissions.hpp"

namespace ferry::detail::delegations {
namespace {

using Kind = DeferredChange::Kind;

// What every plain file system takes.
constexpr std::size_t safe_target_bytes = 1000;
constexpr std::uint32_t safe_links = 1000;

bool are_on_one_device(const CachedInode& one, const CachedInode& other) {
  return one.status.identity.device == other.status.identity.device;
}

}  // namespace

std::optional<Ino> NameChanges::editable_entry(Ino directory, const std::string& name) {
  check_name_length(name);
  const auto& parent = inodes_.at(directory);
  if (parent.status.links == 0) refuse(ENOENT);
  const auto entry = parent.known_entry(name);
  if (!entry || !changes_.can_defer(parent)) return std::nullopt;
  if (!may_access(connection_.greeting(), parent, W_OK | X_OK)) return std::nullopt;
  if (*entry == 0) return entry;
  const auto& child = inodes_.at(*entry);
  return changes_.can_defer(child) && are_on_one_device(child, parent) ? entry : std::nullopt;
}

Step<Ino> NameChanges::find_refreshed(Ino directory, const std::string& name) {
  return then(names_.find(directory, name), [this](const FileSystem::Found& found) {
    if (found.ino == 0) return Step<Ino>();
    return then(statuses_.refresh(found.ino), [ino = found.ino](Done) { return Step<Ino>{ino}; });
  });
}

Step<Ino> NameChanges::make(Ino directory, const std::string& name, std::uint32_t mode,
                            const std::string& target) {
  Make request{directory, name, mode, target, inodes_.next_own_ino()};
  if (can_defer(request) && !context_.options.is_for_api) return {defer_make(std::move(request))};
  return make_at_home(std::move(request));
}

Step<Ino> NameChanges::create(Ino directory, const std::string& name, int flags,
                              std::uint32_t permissions) {
  Make request{.directory = directory,
               .name = name,
               .mode = S_IFREG | permissions,
               .ino = inodes_.next_own_ino(),
               .holds = true};
  const bool home_must_decide = context_.options.is_for_api && (flags & O_EXCL) != 0;
  if (can_defer(request) && !home_must_decide) return {defer_make(std::move(request))};
  return make_at_home(std::move(request));
}

bool NameChanges::can_defer(const Make& request) {
  const auto type = request.mode & S_IFMT;
  const auto target_bytes = request.target.size();
  const bool is_plain = type == S_IFREG || type == S_IFDIR ||
                        (type == S_IFLNK && target_bytes > 0 && target_bytes < safe_target_bytes);
  const bool needs_hold = request.holds && !owner_can_reopen(request.mode);
  return editable_entry(request.directory, request.name) == 0 && is_plain &&
         (!needs_hold || handles_.can_count_on_hold());
}

Step<Ino> NameChanges::make_at_home(Make request) {
  const auto directory = request.directory;
  auto effect = [this, request](const Response& response) {
    note_made(request, outcome_in<Made>(response).ino);
  };
  const auto asked = changes_.leave_to_home(std::move(request), {directory}, std::move(effect));
  return on_success(
      asked, [](const Response& response) { return Step<Ino>{outcome_in<Made>(response).ino}; });
}

Ino NameChanges::defer_make(Make request) {
  const auto ino = request.ino;
  const auto directory = request.directory;
  const auto type = request.mode & S_IFMT;
  const auto& home = connection_.greeting();
  const auto now = changes_.mark_modified(inodes_.at(directory));
  auto& parent = inodes_.at(directory).status;
  const auto inherited = parent.mode & S_ISGID;
  auto& inode = inodes_.obtain(ino);
  inode.status = {.identity = {parent.identity.device},
                  .mode = type | allowed_permissions(type, request.mode),
                  .links = 1,
                  .owner = home.user,
                  .group = inherited != 0 ? parent.group : home.group,
                  .size = request.target.size(),
                  .accessed = now,
                  .modified = now,
                  .changed = now,
                  .target = request.target};
  if (type == S_IFDIR) {
    inode.status.mode |= inherited;
    // Some file systems count no directory's links, and say so with a 1.
    inode.status.links = std::min(parent.links, 2U);
    if (parent.links > 1) ++parent.links;
  }
  inode.right = Right::exclusive;
  inode.number = InodeTable::number_of_own(ino);
  inode.is_changed = true;
  note_made(request, ino);
  request.at = now;
  changes_.defer(std::move(request), {Kind::make, ino}, {directory});
  return ino;
}

void NameChanges::note_made(const Make& request, Ino ino) {
  inodes_.set_entry(request.directory, request.name, ino);
  auto& inode = inodes_.at(ino);
  inode.used_at = context_.now;
  inode.is_complete = S_ISDIR(request.mode) && inode.is_delegated();
  inode.holds_reader = request.holds;
  inode.holds_writer = request.holds;
}

Step<> NameChanges::link(Ino ino, Ino directory, const std::string& name) {
  data_.write_back_all();
  if (auto loss = failures_.obstacle_to_moving(ino)) return {.loss = std::move(loss)};
  auto& inode = inodes_.at(ino);
  auto& status = inode.status;
  const bool is_sure = editable_entry(directory, name) == 0 && changes_.can_defer(inode) &&
                       !S_ISDIR(status.mode) && status.links > 0 && status.links <= safe_links &&
                       are_on_one_device(inode, inodes_.at(directory));
  if (!is_sure || context_.options.is_for_api) {
    const auto effect = [=, this](const Response&) { inodes_.set_entry(directory, name, ino); };
    return result_of(changes_.leave_to_home(Link{ino, directory, name}, {directory, ino}, effect));
  }
  ++status.links;
  changes_.mark_changed(inode);
  changes_.mark_modified(inodes_.at(directory));
  inodes_.set_entry(directory, name, ino);
  changes_.defer(Link{ino, directory, name}, {Kind::link, ino}, {directory});
  return {};
}

void NameChanges::note_unlinked(Ino ino) {
  auto& inode = inodes_.at(ino);
  auto& links = inode.status.links;
  links = S_ISDIR(inode.status.mode) ? 0 : links - 1;
  if (links == 0 && inode.handles == 0) data_.discard(ino);
}

void NameChanges::note_unlinked_at_home(Ino ino, const Response& response) {
  auto* inode = inodes_.find(ino);
  // The home sends the new status if it can still reach the inode.
  const bool has_status = std::ranges::count(response.delegations, ino, &Delegation::ino) > 0;
  if (inode == nullptr || has_status) return;
  inode->status.links = 0;
  if (inode->handles == 0) data_.discard(ino);
}

Step<> NameChanges::remove(Ino directory, const std::string& name, bool is_directory) {
  const Remove request{directory, name, is_directory};
  if (!failures_.has_unreported_loss()) return send_remove(request);
  return then(find_refreshed(directory, name), [this, request](Ino ino) {
    auto loss = ino != 0 ? failures_.obstacle_to_removing(request.directory, ino) : nullptr;
    return loss ? Step<>{.loss = std::move(loss)} : send_remove(request);
  });
}

Step<> NameChanges::send_remove(Remove request) {
  const auto directory = request.directory;
  const auto ino = editable_entry(directory, request.name).value_or(0);
  request.expected = ino;
  if (ino != 0) request.was_source = failures_.was_source(ino);
  // The new version of this file may still be open, and must reach the home first.
  data_.write_back_all(ino);
  const auto can_remove = [&](const CachedInode& inode) {
    if (S_ISDIR(inode.status.mode) != request.is_directory) return false;
    if (request.is_directory) return inode.is_complete && inode.names.empty();
    return inode.handles == 0 || handles_.can_count_on_hold();
  };
  if (ino == 0 || !can_remove(inodes_.at(ino)) || context_.options.is_for_api) {
    handles_.hold_all();
    auto effect = [this, directory, name = request.name](const Response& response) {
      inodes_.set_entry(directory, name, 0);
      note_unlinked_at_home(outcome_in<Removed>(response).ino, response);
    };
    return result_of(changes_.leave_to_home(std::move(request), {directory}, std::move(effect)));
  }
  handles_.hold(ino);
  auto& parent = inodes_.at(directory);
  if (request.is_directory && parent.status.links > 2) --parent.status.links;
  changes_.mark_changed(inodes_.at(ino));
  changes_.mark_modified(parent);
  inodes_.set_entry(directory, request.name, 0);
  note_unlinked(ino);
  changes_.defer(std::move(request), {Kind::remove, ino}, {directory});
  return {};
}

Step<> NameChanges::rename(Ino directory, const std::string& name, Ino new_directory,
                           const std::string& new_name, unsigned flags) {
  const Rename request{directory, name, new_directory, new_name, flags};
  if (failures_.losses().empty()) return send_rename(request);
  return then(check_can_rename(request), [this, request](Done) { return send_rename(request); });
}

/// Is refused if the rename would make a loss worse.
Step<> NameChanges::check_can_rename(const Rename& request) {
  const auto check_replaced = [this, directory = request.new_directory](Ino replaced) {
    if (replaced == 0) return Step<>();
    return Step<>{.loss = failures_.obstacle_to_overwriting(directory, replaced)};
  };
  const auto check_moved = [this, request, check_replaced](const FileSystem::Found& moved) {
    auto loss = moved.ino != 0 ? failures_.obstacle_to_moving(moved.ino) : nullptr;
    if (loss || !failures_.has_unreported_loss()) return Step<>{.loss = std::move(loss)};
    return then(find_refreshed(request.new_directory, request.new_name), check_replaced);
  };
  return then(names_.find(request.directory, request.name), check_moved);
}

Step<> NameChanges::send_rename(Rename request) {
  const auto directory = request.directory;
  const auto new_directory = request.new_directory;
  // So that the home never has the new name without the bytes.
  data_.write_back_all();
  const auto moved = editable_entry(directory, request.name).value_or(0);
  const auto replaced = editable_entry(new_directory, request.new_name);
  request.expected = moved;
  if (replaced) request.was_source = failures_.was_read(*replaced);
  if (moved == 0 || !replaced || !can_defer(request, moved, *replaced)) {
    handles_.hold_all();
    auto effect = [this, request](const Response& response) {
      const auto& renamed = outcome_in<Renamed>(response);
      if (note_renamed(request, renamed)) note_unlinked_at_home(renamed.replaced, response);
    };
    return result_of(
        changes_.leave_to_home(std::move(request), {directory, new_directory}, std::move(effect)));
  }
  if (*replaced != 0) handles_.hold(*replaced);
  changes_.mark_changed(inodes_.at(moved));
  changes_.mark_modified(inodes_.at(directory));
  changes_.mark_modified(inodes_.at(new_directory));
  if (note_renamed(request, {moved, *replaced})) note_unlinked(*replaced);
  changes_.defer(std::move(request),
                 {.kind = Kind::rename, .subject = moved, .replaced = *replaced},
                 {directory, new_directory, *replaced});
  return {};
}

bool NameChanges::can_defer(const Rename& request, Ino moved, Ino replaced) {
  if (context_.options.is_for_api) return false;
  if (moved == replaced || (request.flags & ~RENAME_NOREPLACE) != 0) return false;
  if (!are_on_one_device(inodes_.at(request.directory), inodes_.at(request.new_directory))) {
    return false;
  }
  const auto& status = inodes_.at(moved).status;
  if (replaced != 0) {
    const auto& victim = inodes_.at(replaced);
    return request.flags == 0 && !S_ISDIR(status.mode) && !S_ISDIR(victim.status.mode) &&
           (victim.handles == 0 || handles_.can_count_on_hold());
  }
  if (!S_ISDIR(status.mode)) return true;
  // An overlay, whose files have no birth time here, may refuse to rename an older directory.
  return request.directory == request.new_directory &&
         (is_numbered_by_cache(moved) || status.identity.born != Moment());
}

bool NameChanges::note_renamed(const Rename& request, const Renamed& renamed) {
  const auto [moved, replaced] = renamed;
  if (moved == replaced) return false;
  const bool exchanges = (request.flags & RENAME_EXCHANGE) != 0;
  inodes_.set_entry(request.directory, request.name, exchanges ? replaced : 0);
  inodes_.set_entry(request.new_directory, request.new_name, moved);
  if (!exchanges && replaced != 0) return true;
  for (const auto aside : {moved, replaced}) {
    if (auto* inode = inodes_.find(aside)) inode->moved_at = context_.now;
  }
  return false;
}

}  // namespace ferry::detail::delegations
