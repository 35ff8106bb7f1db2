#pragma once

#include "ferry/directory.hpp"

namespace ferry::detail {

class KnownMounts;
struct StoreDirectory;

/// A path in an open volume, as a user has named it. There may be nothing at the path yet.
struct VolumePath {
  Directory volume;
  std::string path;      ///< Relative to `volume`, and never empty.
  std::string spelling;  ///< As the user wrote it, for messages.
  std::string origin;    ///< NODE/SHARE or a remote volume's name; empty for this machine's disk.
  /// The root of `volume` if that is a remote volume, and otherwise null.
  std::shared_ptr<const StoreDirectory> remote;
  bool is_in_memory = false;
  /// Null unless the path is on this machine's disks.
  const KnownMounts* mounts = nullptr;
  /// It is in a remote or memory volume that another node of this device has.
  bool is_borrowed = false;

  [[nodiscard]] bool is_share() const {
    return !origin.empty() && !remote && !is_in_memory && !is_borrowed;
  }
  /// With its origin, and one slash at the end, so that a path inside another has it as a prefix.
  [[nodiscard]] std::string full_name() const;

  /// The remote volume, with this path as its top.
  [[nodiscard]] StoreDirectory in_remote() const;
  /// A Directory that reaches this path and nothing above it.
  [[nodiscard]] Directory open_directory() const;
  /// Makes the path a directory, with those above it, if its store needs no directories to be made.
  void imply_directory() const;

  /// Throws if the path is in the bare mount point of one of this machine's disks that is away.
  /// Otherwise the node remembers the path's disk.
  void check_mounted() const;

  [[nodiscard]] VolumePath below(const std::string& relative) const;
  /// The directory that has this path. For the top of the volume, that is the top.
  [[nodiscard]] VolumePath above() const;

  /// The last name in the spelling, or nothing if that is "." or "..".
  [[nodiscard]] std::string name() const;

  /// The same path, past the symlinks that lead to it on this machine's disk.
  [[nodiscard]] VolumePath followed() const;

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

}  // namespace ferry::detail
