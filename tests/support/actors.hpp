// The actors of libferry_test_actors.so, which test programs link and their servers load.
#pragma once

#include <vector>

#include "ferry/ferry.hpp"

namespace ferry::test {

/// Remembers the numbers that it is sent, and does small things on request.
struct Probe {
  std::vector<int> numbers;
  int in_order = 0;
  std::string ballast;
  bool refuses_to_leave = false;
  int transient = 0;

  /// Returns how many it has.
  int add(int number);
  [[nodiscard]] std::vector<int> all() const { return numbers; }
  /// Counts 0, 1, 2 and so on, and throws at any other. Returns the process that ran it.
  int count(int number);
  [[nodiscard]] int counted() const { return in_order; }

  [[nodiscard]] int process() const;
  [[nodiscard]] std::string echo(std::string text) const { return text; }
  void fail(bool as_ferry_error) const;
  void gain(std::size_t bytes) { ballast.resize(bytes); }
  void refuse_to_leave(bool refuses) { refuses_to_leave = refuses; }
  int bump_transient() { return ++transient; }

  void go(const std::string& node) const { this_actor::move_to(node); }
  void end() const { this_actor::stop(); }
  TimerId add_later(int milliseconds, int number);
  [[nodiscard]] bool cancel(TimerId timer) const { return this_actor::cancel(timer); }

  /// Blocks, outside Ferry, until the file exists. It first makes `path` + ".waiting".
  void wait_for_file(const std::string& path) const;
  /// Each in the chain calls the next and waits.
  [[nodiscard]] int pass_on(std::vector<Ref<Probe>> chain) const;
  void wait_for_itself() const;
  [[nodiscard]] Ref<Probe> spawn_child() const { return this_actor::spawn<Probe>(); }
  /// Tells `target` to count, and moves on after each few numbers.
  void count_while_moving(const Ref<Probe>& target, int next, int end,
                          std::vector<std::string> nodes) const;

  void before_save() const;
  MSGPACK_DEFINE_MAP(numbers, in_order, ballast, refuses_to_leave);
  FERRY_TRANSIENT(transient);
};
FERRY_ACTOR(Probe, "test.probe", 1, add, all, count, counted, process, echo, fail, gain,
            refuse_to_leave, bump_transient, go, end, add_later, cancel, wait_for_file, pass_on,
            wait_for_itself, spawn_child, count_while_moving);

/// Does to its file and directory what it is told.
struct Clerk {
  File file;
  Directory directory;

  std::string read(std::size_t size) { return file.read(size); }
  [[nodiscard]] std::string read_at(std::uint64_t at, std::size_t size) const;
  void write(const std::string& text) { file.write(text); }
  void write_at(std::uint64_t at, const std::string& text) { file.write_at(at, text); }
  std::uint64_t append(const std::string& text) { return file.append(text); }
  std::uint64_t seek_from_end(std::int64_t distance) { return file.seek(distance, Seek::end); }
  void truncate(std::uint64_t size) { file.truncate(size); }
  [[nodiscard]] std::uint64_t size() const { return file.size(); }
  [[nodiscard]] std::uint64_t stat_size() const { return file.stat().size; }
  void sync() { file.sync(); }
  void close() { file.close(); }
  /// Reads to the end in small steps, and returns a hash of the bytes.
  std::size_t hash_rest();
  std::string read_line();

  void take(File other) { file = std::move(other); }
  /// Gives the file to a new clerk, whose home is this node.
  Ref<Clerk> hire();
  void wait_for_file(const std::string& path) const { Probe().wait_for_file(path); }
  File give() { return std::move(file); }

  void open(const std::string& path, int flags) { file = directory.open(path, flags); }
  void enter(const std::string& path) { directory = directory.subdirectory(path); }
  [[nodiscard]] std::vector<std::string> list(const std::string& path) const;
  [[nodiscard]] bool exists(const std::string& path) const { return directory.exists(path); }
  void make_directory(const std::string& path) const { directory.make_directory(path); }
  void remove(const std::string& path) const { directory.remove(path); }
  void rename(const std::string& from, const std::string& to, bool replace) const;

  MSGPACK_DEFINE_MAP(file, directory);
};
FERRY_ACTOR(Clerk, "test.clerk", 1, read, read_at, write, write_at, append, seek_from_end, truncate,
            size, stat_size, sync, close, hash_rest, read_line, take, give, hire, wait_for_file,
            open, enter, list, exists, make_directory, remove, rename);

}  // namespace ferry::test
