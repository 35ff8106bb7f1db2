// Actors of libferry_test_actors.so for the tests of recovery and placement.
#pragma once

#include <vector>

#include "tests/support/actors.hpp"

namespace ferry::test {

/// Appends the numbers from 1 up to a file, a line each.
struct Scribe {
  File file;
  int written = 0;

  /// Writes the next, and returns it.
  int next();
  /// Goes on by itself up to `last`, with a pause after each.
  void run_to(int last, int pause_microseconds);
  [[nodiscard]] int count() const { return written; }
  /// Writes the next, and then makes a checkpoint of that.
  void next_and_checkpoint();
  void sync() { file.sync(); }

  MSGPACK_DEFINE_MAP(file, written);
};
FERRY_ACTOR(Scribe, "test.scribe", 1, next, run_to, count, next_and_checkpoint, sync);

/// Does things that a replay must not do twice, and things that go wrong.
struct Worker {
  Directory directory;
  std::vector<std::string> notes;

  /// Calls `other`, and notes its answer.
  int ask(const Ref<Probe>& other, int number);
  /// Waits for the file `gate`, asks `other` with each number below `count`, and makes `gate`.done.
  void ask_often(const Ref<Probe>& other, int count, const std::string& gate);
  /// Copies `from` by way of a part file, in capitals, and removes it. It first waits for `gate`.
  void shout(const std::string& from, const std::string& to, const std::string& gate);
  /// Waits until it is cancelled. It first makes `path`.
  void wait_for_cancel(const std::string& path);
  void note(const std::string& text) { notes.push_back(text); }
  [[nodiscard]] std::vector<std::string> all() const { return notes; }
  /// Ends the process. It first appends a line to `path`, outside Ferry.
  void crash(const std::string& path);
  void watch(const Ref<Probe>& other) const;
  void on_end(const Ref<Probe>& other, const std::string& failure);
  /// Takes that long at home, and no time elsewhere.
  void toil(int milliseconds) const;

  MSGPACK_DEFINE_MAP(directory, notes);
};
FERRY_ACTOR(Worker, "test.worker", 1, ask, ask_often, shout, wait_for_cancel, note, all, crash,
            watch, on_end, toil);

}  // namespace ferry::test
