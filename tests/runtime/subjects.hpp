// The actors of libferry_test_subjects.so, which do what app authors have found to go wrong.
#pragma once

#include <map>
#include <span>

#include "tests/support/survivors.hpp"

namespace ferry::test {

struct Caption {
  std::string_view text;
  MSGPACK_DEFINE_MAP(text);
};

/// Takes, returns and holds views.
struct Viewer {
  std::string_view motto;
  std::string noted;

  [[nodiscard]] std::string join(std::string_view text, std::span<const char> bytes,
                                 const char* c_text) const;
  [[nodiscard]] std::string join_all(const std::vector<std::string_view>& words,
                                     const std::map<std::string_view, Caption>& captions) const;
  [[nodiscard]] int sum(std::span<const int> numbers) const;
  [[nodiscard]] std::span<const char> tail(std::span<const char> bytes) const;
  [[nodiscard]] std::vector<std::string_view> halves(std::string_view text) const;
  [[nodiscard]] std::string_view get_motto() const { return motto; }
  [[nodiscard]] Caption get_caption() const { return {motto}; }
  void note(std::string_view text) { noted = text; }
  void note_later(const std::string& text) const;
  [[nodiscard]] std::string get_note() const { return noted; }

  MSGPACK_DEFINE_MAP(motto, noted);
};
FERRY_ACTOR(Viewer, "test.viewer", 1, join, join_all, sum, tail, halves, get_motto, get_caption,
            note, note_later, get_note);

/// Goes through the files 0, 1, 2 and so on of a directory, with one open at a time.
struct Walker {
  Directory directory;
  File held;
  std::size_t bytes_read = 0;

  std::size_t read_each(int count);
  /// Appends to each, and makes those that are missing.
  void append_to_each(int count, const std::string& text) const;
  [[nodiscard]] std::size_t total() const { return bytes_read; }
  [[nodiscard]] std::string read_held() const { return held.read_at(0, 100); }

  MSGPACK_DEFINE_MAP(directory, held, bytes_read);
};
FERRY_ACTOR(Walker, "test.walker", 1, read_each, append_to_each, total, read_held);

/// Appends a line to the file `trace`, outside Ferry, as each of its handlers begins.
struct Labourer {
  std::string trace;
  File output;
  Ref<Labourer> helper;
  int steps = 0;

  /// Sleeps without looking at is_cancelled(). If it has an output, it first appends to that.
  int work(int milliseconds);
  void crash() const;
  void employ(const Ref<Labourer>& other) { helper = other; }
  [[nodiscard]] Ref<Labourer> get_helper() const { return helper; }
  [[nodiscard]] Ref<Labourer> spawn_helper() const { return this_actor::spawn<Labourer>(trace); }

  MSGPACK_DEFINE_MAP(trace, output, helper, steps);
};
FERRY_ACTOR(Labourer, "test.labourer", 1, work, crash, employ, get_helper, spawn_helper);

}  // namespace ferry::test
