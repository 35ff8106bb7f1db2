// From what a user writes to a path in a volume.
#pragma once

#include "ferry/directory.hpp"
#include "offload/caller.hpp"
#include "offload/volumes/url.hpp"

namespace ferry::detail {

class KnownMounts;
class Station;
struct RemoteTop;
enum class Presence : std::uint8_t;

/// A path in an open volume. There may be nothing at it yet.
struct Place {
  Directory volume;
  std::string path;      ///< Relative to `volume`, and never empty.
  std::string spelling;  ///< As the user wrote it, for messages.
  std::string origin;    ///< NODE/SHARE or a remote volume's name; empty for this machine's disk.
  /// Of a path in `volume`, with no umask applied.
  std::function<void(const std::string&, std::uint32_t)> set_permissions;
  std::shared_ptr<const RemoteTop> remote;  ///< What `volume` is, if it is a remote one.
  bool is_in_memory = false;
  const KnownMounts* mounts =
      nullptr;  ///< Set if it is on this machine's disks, and not in memory.

  /// Its remote volume, with this place as the top.
  [[nodiscard]] RemoteTop in_remote() const;
  /// Makes it and the directories above it, if its store is one that needs none to be made.
  void imply_directory() const;

  /// Throws if it is on this machine, in the bare mount point of a disk that is away. Otherwise the
  /// node remembers its disk.
  void check_mounted() const;

  [[nodiscard]] Place below(const std::string& relative) const;

  /// The last name in its spelling, or nothing if that is "." or "..".
  [[nodiscard]] std::string name() const;

  /// The same place, past the symlinks that lead to it on this machine's disk.
  [[nodiscard]] Place followed() const;

  /// `cause`, which came from `volume`, as "cannot `verb` `spelling`" with the next step.
  [[nodiscard]] Error failure(std::string_view verb, const Error& cause) const;

  /// Runs `operation`, and words what it throws as failure() does.
  template <class Operation>
  auto attempt(std::string_view verb, const Operation& operation) const {
    try {
      return operation();
    } catch (const Error& error) {
      throw failure(verb, error);
    }
  }
};

/// What to do with a relative path that starts with a volume's name and also exists on this disk.
enum class IfAmbiguous : std::uint8_t { take_volume, fail };

// These take a URL, a volume's name with or without /PATH, or a path of the caller's. `station`
// must be started. Failures throw.

Place find_place(const Station& station, const std::string& text, const Caller& caller,
                 IfAmbiguous if_ambiguous = IfAmbiguous::take_volume);

/// A grant on the directory at `text`, and on nothing above it. It takes no plain paths.
Directory open_volume(const Station& station, const std::string& text, Environment environment);
Directory open_volume(const Place& place);

struct PlaceListing {
  std::vector<DirectoryEntry> entries;
  std::map<std::string, Presence> presences;  ///< By name, in a remote volume.
};

/// What is in a directory, a file by itself, or for ferry://NODE/ the shares.
PlaceListing list_place(const Station& station, const std::string& text, const Caller& caller);
PlaceListing list_remote(const Station& station, const RemoteTop& remote);

/// Returns once all that was written at or below `text` is on its source's disk. The result
/// is warnings of conflicts.
std::vector<std::string> sync_place(const Station& station, const std::string& text,
                                    const Caller& caller);

}  // namespace ferry::detail
