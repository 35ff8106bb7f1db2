// What uses local paths in libferry_authoring_actors.so.
#pragma once

#include "ferry/ferry.hpp"

namespace ferry::test {

/// Runs a script in a child process, in the folder's local path. Returns all that it printed.
std::string shell_in(const Directory& folder, const std::string& script);
FERRY_FUNCTION(shell_in, "test.shell_in", 1);
/// The same in no folder, with the file's local path as $0.
std::string shell_on(const File& file, const std::string& script);
FERRY_FUNCTION(shell_on, "test.shell_on", 1);

/// Keeps a descriptor or an SQLite connection open between its messages.
struct PathUser {
  Directory folder;
  File file;
  std::shared_ptr<void> held;

  [[nodiscard]] std::filesystem::path path() const { return folder.local_path(); }
  /// Writes through the File and the path in turn, and returns what the other read each time.
  std::vector<std::string> alternate();
  /// Takes a POSIX write lock on the whole file and keeps it. Returns whether it got it.
  bool lock(const std::string& name);
  /// Opens `name` if nothing is open. Returns the first column of each row, or the error.
  std::string sql(const std::string& name, const std::string& statements);
  void release() { held.reset(); }
  [[nodiscard]] std::string shell(const std::string& script) const;
  /// Appends by the path, always and then once, and through the File.
  void append_three_ways();
  /// Crashes while it holds a file open, with a write in it.
  void crash_holding(const std::string& name) const;

  MSGPACK_DEFINE_MAP(folder, file);
  FERRY_TRANSIENT(held);
};
FERRY_ACTOR(PathUser, "test.path_user", 1, path, alternate, lock, sql, release, shell,
            append_three_ways, crash_holding);

}  // namespace ferry::test
