// The functions and actors of libferry_authoring_actors.so, which its servers load or are sent.
#pragma once

#include <map>

#include "ferry/ferry.hpp"

namespace ferry::test {

/// Holds work up at numbered points, from wherever that work runs.
struct Gate {
  int opened_to = 0;
  int furthest = 0;
  int passes = 0;
  std::multimap<int, Postponed<void>> waiting;

  /// Is answered once the gate is open up to `point`.
  Postponed<void> pass(int point);
  void open_to(int point);
  [[nodiscard]] int reached() const { return furthest; }
  [[nodiscard]] int asked() const { return passes; }

  MSGPACK_DEFINE_MAP(opened_to, furthest, passes, waiting);
};
FERRY_ACTOR(Gate, "test.gate", 1, pass, open_to, reached, asked);

long square(long n);
FERRY_FUNCTION(square, "test.square", 1);
long square_unless(long n, long refused);
FERRY_FUNCTION(square_unless, "test.square_unless", 1);
/// Passes the gate at `point`, and returns where it ran.
std::string place_after(int point, const Ref<Gate>& gate);
FERRY_FUNCTION(place_after, "test.place_after", 1);
/// Takes a few milliseconds, and returns where it ran.
std::string place_of(int item);
FERRY_FUNCTION(place_of, "test.place_of", 1);
/// Tells the gate of point 1 when it begins, and of point 2 when it is cancelled.
void run_until_cancelled(const Ref<Gate>& gate);
FERRY_FUNCTION(run_until_cancelled, "test.run_until_cancelled", 1);
void crash();
FERRY_FUNCTION(crash, "test.crash", 1);
void append_to(const std::string& text, File file);
FERRY_FUNCTION(append_to, "test.append_to", 1);

/// Yields 0 to `end` - 1, and returns `end`. It passes the gate, if there is one, before each.
int count_up(Yield<int> yield, int end, const Ref<Gate>& gate);
FERRY_FUNCTION(count_up, "test.count_up", 1);
/// The same with one value for each step, from `next` on. It returns where each step ran.
Step<std::vector<std::string>> count_in_steps(Yield<int> yield, int next, int end,
                                              const Ref<Gate>& gate,
                                              std::vector<std::string> places);
FERRY_FUNCTION(count_in_steps, "test.count_in_steps", 1);
/// Yields where each step runs, until it is cancelled.
Step<void> report_place(Yield<std::string> yield);
FERRY_FUNCTION(report_place, "test.report_place", 1);

/// Counts, and keeps a log of it.
struct Tally {
  File log;
  std::vector<std::string> places;  ///< Where each step ran.

  /// Each step passes the gate, appends its number to the log and yields it.
  Step<int> count(Yield<int> yield, int next, int end, const Ref<Gate>& gate);
  Step<int> fail_at(int next, int failing);
  [[nodiscard]] std::vector<std::string> route() const { return places; }
  /// Yields blocks of text as fast as it may, and tells the gate how many it has yielded.
  void flood(Yield<std::string> yield, int count, const Ref<Gate>& gate) const;
  void yield_then_fail(Yield<int> yield) const;

  /// Draws a random number once, yields it, passes the gate at point 1, and returns it.
  std::uint64_t draw(Yield<std::uint64_t> yield, const Ref<Gate>& gate) const;
  /// Returns the message of an exception with a random number in it, which it throws once.
  std::string draw_failure(Yield<std::string> yield, const Ref<Gate>& gate) const;
  void send_inside_once(const Ref<Gate>& gate) const;

  MSGPACK_DEFINE_MAP(log, places);
};
FERRY_ACTOR(Tally, "test.tally", 1, count, fail_at, route, flood, yield_then_fail, draw,
            draw_failure, send_inside_once);

/// Asks other actors without waiting, and answers its own caller when they have replied.
struct Collector {
  std::vector<std::string> heard;
  Postponed<std::vector<std::string>> pending;
  int awaited = 0;

  /// Passes the gate at each point from 1 to `count`.
  Postponed<std::vector<std::string>> pass_all(const Ref<Gate>& gate, int count);
  void passed(const Future<void>& reply, int point);

  /// Has the tally count to `end`, and gives the values and then the result.
  Postponed<std::vector<std::string>> listen(const Ref<Tally>& tally, int end,
                                             const Ref<Gate>& gate);
  void value(int number);
  void counted(const Future<int>& reply);

  [[nodiscard]] int waiting() const { return awaited; }
  void wait_with_a_callback(const Ref<Gate>& gate) const;

  MSGPACK_DEFINE_MAP(heard, pending, awaited);
};
FERRY_ACTOR(Collector, "test.collector", 1, pass_all, passed, listen, value, counted, waiting,
            wait_with_a_callback);

/// Spawns children that end when it does.
struct Family {
  [[nodiscard]] Ref<Family> spawn_child() const;
  void follow(const Ref<Family>& parent) const;
  void parent_ended(const Ref<Family>& parent, const std::string& failure) const;
};
FERRY_ACTOR(Family, "test.family", 1, spawn_child, follow, parent_ended);

struct Index {
  std::vector<std::string> words;

  std::vector<std::string> add(const std::string& word);
  MSGPACK_DEFINE_MAP(words);
};
FERRY_ACTOR(Index, "test.index", 1, add);

}  // namespace ferry::test
