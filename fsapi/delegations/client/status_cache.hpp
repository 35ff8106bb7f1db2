#pragma once

#include "fsapi/delegations/client/handle_table.hpp"

namespace ferry::detail::delegations {

/// The statuses and extended attributes of inodes.
class StatusCache {
 public:
  StatusCache(const ClientContext& context, Connection& connection, InodeTable& inodes,
              const WritebackFailures& failures, ChangeSender& changes, DataCache& data,
              HandleTable& handles)
      : context_(context),
        connection_(connection),
        inodes_(inodes),
        failures_(failures),
        changes_(changes),
        data_(data),
        handles_(handles) {}

  /// Asks the home for the inode's status, unless the cache has a delegation.
  Step<> refresh(Ino ino);
  /// The status as last heard, with this node's user and group in place of the home's.
  [[nodiscard]] struct stat last_status(Ino ino) const;
  /// For how long a cache above may repeat what is known of `inode`.
  [[nodiscard]] Time valid_until(const CachedInode& inode) const;

  Step<FileSystem::Seen> status(Ino ino);
  /// `wanted` is of R_OK, W_OK and X_OK.
  Step<> check_access(Ino ino, int wanted);
  /// `author` is that of a change of the size.
  Step<> change(Ino ino, Change change, const std::optional<Author>& author = std::nullopt);

  Step<XattrBytes> get_xattr(Ino ino, const std::string& name);
  Step<XattrBytes> list_xattrs(Ino ino);
  Step<> set_xattr(SetXattr request);

 private:
  Step<> send_change(SetStatus request);
  [[nodiscard]] bool can_defer(const CachedInode& inode, const Change& change) const;
  /// Makes the change in the cache, and returns what the home must do to match that.
  Change apply(CachedInode& inode, Change change);

  const ClientContext& context_;
  Connection& connection_;
  InodeTable& inodes_;
  const WritebackFailures& failures_;
  ChangeSender& changes_;
  DataCache& data_;
  HandleTable& handles_;
};

}  // namespace ferry::detail::delegations
