#pragma once

#include "fsapi/delegations/client/name_cache.hpp"

namespace ferry::detail::delegations {

/// Makes, links, removes and renames. It defers each change whose result it can tell beforehand,
/// and leaves the others to the home.
class NameChanges {
 public:
  NameChanges(const ClientContext& context, Connection& connection, InodeTable& inodes,
              const WritebackFailures& failures, ChangeSender& changes, DataCache& data,
              HandleTable& handles, StatusCache& statuses, NameCache& names)
      : context_(context),
        connection_(connection),
        inodes_(inodes),
        failures_(failures),
        changes_(changes),
        data_(data),
        handles_(handles),
        statuses_(statuses),
        names_(names) {}

  // As the functions of FileSystem.
  Step<Ino> make(Ino directory, const std::string& name, std::uint32_t mode,
                 const std::string& target);
  Step<> link(Ino ino, Ino directory, const std::string& name);
  Step<> remove(Ino directory, const std::string& name, bool is_directory);
  Step<> rename(Ino directory, const std::string& name, Ino new_directory,
                const std::string& new_name, unsigned flags);
  /// Makes a regular file that the home holds open, for HandleTable::add(). It fails with EEXIST if
  /// the name is taken. Only O_EXCL in `flags` counts.
  Step<Ino> create(Ino directory, const std::string& name, int flags, std::uint32_t permissions);

 private:
  /// The inode under `name`, or 0 if there is none. Empty unless the cache knows that, and can
  /// defer a change to both the directory and that inode.
  std::optional<Ino> editable_entry(Ino directory, const std::string& name);
  /// Looks `name` up, and refreshes the status of what is there.
  Step<Ino> find_refreshed(Ino directory, const std::string& name);

  bool can_defer(const Make& request);
  Ino defer_make(Make request);
  Step<Ino> make_at_home(Make request);
  void note_made(const Make& request, Ino ino);

  Step<> send_remove(Remove request);
  Step<> check_can_rename(const Rename& request);
  Step<> send_rename(Rename request);
  bool can_defer(const Rename& request, Ino moved, Ino replaced);
  /// Returns whether the rename has taken a name from `renamed.replaced`.
  bool note_renamed(const Rename& request, const Renamed& renamed);

  /// The cache has removed one name of `ino`.
  void note_unlinked(Ino ino);
  /// The home has removed one name of `ino`.
  void note_unlinked_at_home(Ino ino, const Response& response);

  const ClientContext& context_;
  Connection& connection_;
  InodeTable& inodes_;
  const WritebackFailures& failures_;
  ChangeSender& changes_;
  DataCache& data_;
  HandleTable& handles_;
  StatusCache& statuses_;
  NameCache& names_;
};

}  // namespace ferry::detail::delegations
