#pragma once

#include <utility>
#include <vector>

#include "ferry/ferry.hpp"

namespace ferry::test {

/// Uses a directory from wherever it runs, and remembers what it saw.
struct Visitor {
  Directory directory;
  File file;
  std::vector<std::string> notes;

  /// Notes the names and sizes in the directory, and whether `path` exists.
  void look(const std::string& path);
  [[nodiscard]] std::vector<std::string> all() const { return notes; }
  [[nodiscard]] std::string read_whole(const std::string& path) const;

  /// Talks to the test through empty files in `markers`, outside Ferry. It makes "begun", waits for
  /// "go", stats `path`, and makes a marker that is named after the size.
  void stat_on_signal(const std::string& path, const std::string& markers) const;

  /// Makes a file, so that its node has the directory's delegation. It then talks to the test as
  /// stat_on_signal() does, makes an empty `path` and drops it, and marks "dropped".
  void make_on_signal(const std::string& path, const std::string& markers) const;

  /// Writes one byte at `offset` of a new file, and drops the file.
  void write_and_drop(const std::string& path, std::uint64_t offset) const;
  /// The same, but it first syncs the file, and returns what that throws.
  [[nodiscard]] std::string write_and_sync(const std::string& path, std::uint64_t offset) const;

  /// For each number: unless `N.done` exists, appends the number to `N`, and renames every fifth
  /// file to `N.done`. A call that is made twice, or not at all, shows in the files.
  void make_files(int count) const;

  /// Makes a symlink to `path`, sets its target's permissions and time, and reads them all back.
  [[nodiscard]] std::string decorate(const std::string& path, bool has_symlinks) const;

  void open(const std::string& path, int flags) { file = directory.open(path, flags); }
  void write_and_drop_held(std::uint64_t offset) { std::exchange(file, {}).write_at(offset, "x"); }
  void write(const std::string& text) { file.write(text); }
  [[nodiscard]] std::string read() const { return file.read_at(0, 1000); }
  void close() { file.close(); }
  /// Opens `path`, appends a "+" under a lock of each kind, and closes it.
  void append_locked(const std::string& path) const;
  void lock() { file.lock(); }
  bool try_lock_range(std::uint64_t offset, std::uint64_t size) {
    return file.try_lock_range(offset, size);
  }

  MSGPACK_DEFINE_MAP(directory, file, notes);
};
FERRY_ACTOR(Visitor, "test.visitor", 1, look, all, read_whole, stat_on_signal, make_on_signal,
            write_and_drop, write_and_sync, write_and_drop_held, make_files, decorate, open, write,
            read, close, append_locked, lock, try_lock_range);

}  // namespace ferry::test
