#include "fsapi/delegations/client/status_cache.hpp"

#include "fsapi/vfs/permissions.hpp"

namespace ferry::detail::delegations {

Step<> StatusCache::refresh(Ino ino) {
  auto& inode = inodes_.at(ino);
  inode.used_at = context_.now;
  if (inode.is_delegated()) return {};
  return on_success(connection_.send(GetStatus{ino}).awaited, [this, &inode](const Response&) {
    inode.used_at = context_.now;
    return Step<>();
  });
}

struct stat StatusCache::last_status(Ino ino) const {
  const auto& inode = inodes_.at(ino);
  const auto& known = inode.status;
  const auto& home = connection_.greeting();
  struct stat status{};
  status.st_ino = inode.number;
  status.st_mode = known.mode;
  status.st_nlink = known.links;
  status.st_uid = swap_id(known.owner, home.user, context_.options.user);
  status.st_gid = swap_id(known.group, home.group, context_.options.group);
  status.st_size = static_cast<off_t>(known.size);
  status.st_blocks = static_cast<blkcnt_t>(known.blocks);
  status.st_blksize = limits::block_bytes;
  status.st_atim = known.accessed.to_timespec();
  status.st_mtim = known.modified.to_timespec();
  status.st_ctim = known.changed.to_timespec();
  return status;
}

Time StatusCache::valid_until(const CachedInode& inode) const {
  return inode.is_delegated() ? connection_.lease_ends() : Time();
}

Step<FileSystem::Seen> StatusCache::status(Ino ino) {
  return then(refresh(ino), [this, ino](Done) {
    return Step<FileSystem::Seen>{{last_status(ino), valid_until(inodes_.at(ino))}};
  });
}

Step<> StatusCache::check_access(Ino ino, int wanted) {
  if ((wanted & W_OK) != 0 && !connection_.greeting().is_writable) throw granted_read_only();
  return then(refresh(ino), [this, ino, wanted](Done) {
    if (!may_access(connection_.greeting(), inodes_.at(ino), wanted)) refuse(EACCES);
    return Step<>();
  });
}

Step<> StatusCache::change(Ino ino, Change change, const std::optional<Author>& author) {
  const auto& home = connection_.greeting();
  if (change.owner) change.owner = swap_id(*change.owner, home.user, context_.options.user);
  if (change.group) change.group = swap_id(*change.group, home.group, context_.options.group);
  const SetStatus request{.ino = ino, .change = change, .author = author};
  if (!change.size || !failures_.has_unreported_loss()) return send_change(request);
  return then(refresh(ino), [this, request](Done) {
    const auto& inode = inodes_.at(request.ino);
    const bool shrinks = *request.change.size < inode.status.size;
    auto loss = shrinks ? failures_.obstacle_to_overwriting(inode.parent, request.ino) : nullptr;
    return loss ? Step<>{.loss = std::move(loss)} : send_change(request);
  });
}

Step<> StatusCache::send_change(SetStatus request) {
  const auto ino = request.ino;
  const auto size = request.change.size;
  auto& inode = inodes_.at(ino);
  if (size == 0) inode.lacks_bytes = false;
  data_.write_back(ino);
  if (size) request.was_source = failures_.was_read(ino);
  if (!can_defer(inode, request.change)) {
    const auto effect = [&inode, size](const Response&) {
      if (size) inode.drop_bytes_from(*size);
    };
    return result_of(changes_.leave_to_home(request, {ino}, effect));
  }
  request.change = apply(inode, request.change);
  changes_.defer(request, {.kind = DeferredChange::Kind::set_status,
                           .subject = ino,
                           .is_replayable = request.author.has_value()});
  return {};
}

bool StatusCache::can_defer(const CachedInode& inode, const Change& change) const {
  const auto& status = inode.status;
  if (!changes_.can_defer(inode) || (status.mode & S_ISUID) != 0) return false;
  if (status.links == 0 && inode.handles == 0) return false;
  if (change.size && (!S_ISREG(status.mode) || *change.size > limits::safe_file_bytes)) {
    return false;
  }
  if (context_.options.is_for_api) {
    return !change.mode && !change.owner && !change.group && !change.accessed && !change.modified;
  }
  if (change.owner.value_or(status.owner) != status.owner) return false;
  if (change.group.value_or(status.group) != status.group) return false;
  if (!change.mode) return true;
  const bool needs_hold = !owner_can_reopen(*change.mode) && inode.handles > 0;
  return !S_ISLNK(status.mode) && (!needs_hold || handles_.can_count_on_hold());
}

Change StatusCache::apply(CachedInode& inode, Change change) {
  auto& status = inode.status;
  const auto now = changes_.mark_changed(inode);
  if (change.size) {
    inode.drop_bytes_from(*change.size);
    inode.zeros.add({status.size, *change.size});
    status.size = *change.size;
    status.blocks = std::min(status.blocks, blocks_for(status.size));
    change.modified = change.modified.value_or(now);
  }
  if (change.mode) {
    status.mode = (status.mode & S_IFMT) | allowed_permissions(status.mode, *change.mode);
  }
  if (change.accessed && change.accessed->is_now()) change.accessed = now;
  if (change.modified && change.modified->is_now()) change.modified = now;
  status.accessed = change.accessed.value_or(status.accessed);
  status.modified = change.modified.value_or(status.modified);
  change.owner.reset();
  change.group.reset();
  return change;
}

Step<XattrBytes> StatusCache::get_xattr(Ino ino, const std::string& name) {
  return then(refresh(ino), [this, ino, name](Done) {
    if (!inodes_.at(ino).status.has_xattrs) refuse(ENODATA);
    return connection_.ask<XattrBytes>(GetXattr{ino, name});
  });
}

Step<XattrBytes> StatusCache::list_xattrs(Ino ino) {
  return then(refresh(ino), [this, ino](Done) {
    if (!inodes_.at(ino).status.has_xattrs) return Step<XattrBytes>();
    return connection_.ask<XattrBytes>(ListXattrs{ino});
  });
}

Step<> StatusCache::set_xattr(SetXattr request) {
  const auto ino = request.ino;
  data_.write_back(ino);
  return result_of(changes_.leave_to_home(std::move(request), {ino}));
}

}  // namespace ferry::detail::delegations
