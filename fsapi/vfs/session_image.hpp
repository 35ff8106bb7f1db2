// Grants on files and directories, as they travel in messages and lie in checkpoints. These are
// stored formats: add fields only at the end, as Later.
#pragma once

#include <fcntl.h>

#include "actors/base/clock.hpp"
#include "actors/wire/codec.hpp"
#include "ferry/consistency.hpp"
#include "fsapi/vfs/content_version.hpp"

namespace ferry::detail {

/// A file as it is in a store, for a node that can read it there by itself.
struct StoreSource {
  std::string volume;  ///< The volume's URL, with no credentials.
  std::string path;
  std::string version;
  std::string proof;  ///< Shows that the sender has the same S3 secret, if it has one.
  FERRY_FIELDS(volume, path, version, proof)
};

/// All of a session, as it travels in its task's state or in a message.
struct SessionImage {
  RemoteRef grant;
  Address file;  ///< The File actor.
  std::string name;
  int access_mode = O_RDONLY;
  bool appends = false;
  std::uint64_t offset = 0;
  std::uint64_t errors_seen = 0;  ///< How many of the file's write-back errors it need not report.
  bool has_written = false;
  std::uint64_t visible_bits = 0;  ///< Keeps the session's id in listings across moves.
  Duration relaxation{};
  /// If the file is in a tree that its home declares present on both sides: its path and size.
  std::string mirrored_path;
  std::uint64_t mirrored_size = 0;
  /// Set if the session is read-only, and its home has the file from a store.
  Later<StoreSource> source;
  Later<bool> has_locked;         ///< The session ends the grant's locks when it is closed.
  Later<ContentVersion> version;  ///< The file's when it was opened. It is only a hint.
  FERRY_FIELDS(grant, file, name, access_mode, appends, offset, errors_seen, has_written,
               visible_bits, relaxation, mirrored_path, mirrored_size, source, has_locked, version)
};

/// What the opener of a ferry::File asks of its session.
struct SessionOptions {
  std::string name;  ///< The path that the file was opened by, for messages.
  int access_mode = O_RDONLY;
  bool appends = false;
  bool is_new = false;  ///< The open has just made the file, with O_EXCL.
  bool empties = false;
  std::optional<Policy> policy;
  std::optional<std::chrono::milliseconds> relaxation;

  static SessionOptions of(const std::string& name, int flags, const Consistency& consistency) {
    return {name,
            flags & O_ACCMODE,
            (flags & O_APPEND) != 0,
            (flags & O_EXCL) != 0,
            (flags & O_TRUNC) != 0,
            consistency.policy,
            consistency.relaxation};
  }
  /// As for open(). The numbers differ between processors, which is why they are not sent.
  [[nodiscard]] int flags() const {
    return access_mode | (appends ? O_APPEND : 0) | (is_new ? O_EXCL : 0) | (empties ? O_TRUNC : 0);
  }
  [[nodiscard]] Consistency consistency() const { return {policy, relaxation}; }
  FERRY_FIELDS(name, access_mode, appends, is_new, empties, policy, relaxation)
};

/// A grant, and the actor on its home that serves it. That is a `ferry.directory` for the grant on
/// a directory, and a `ferry.tree` for one cache's connection to a directory.
struct ServedGrant {
  RemoteRef grant;
  Address server;
  FERRY_FIELDS(grant, server)
};

}  // namespace ferry::detail
