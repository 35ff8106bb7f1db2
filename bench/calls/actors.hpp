#pragma once

#include "ferry/node.hpp"

namespace ferry::bench {

struct Echo {
  [[nodiscard]] int echo(int number) const { return number; }
  /// One whose home is the node that this one is on.
  [[nodiscard]] Ref<Echo> spawn_here() const;
  void call(const Ref<Echo>& other, int calls) const;
};
FERRY_ACTOR(Echo, "bench.echo", 1, echo, spawn_here, call);

long square(long n);
FERRY_FUNCTION(square, "bench.square", 1);

struct Searcher {
  Directory tree;

  /// As grep -rl, and then wc -l.
  [[nodiscard]] int count_files_with(const std::string& text) const;
  MSGPACK_DEFINE_MAP(tree);
};
FERRY_ACTOR(Searcher, "bench.searcher", 1, count_files_with);

struct Laden {
  std::vector<File> files;
  std::string state;

  /// Reads from each file, and changes all of the state so that no delta can stand for it.
  void work(std::uint64_t seed);
  void read_all();
  void write(std::uint64_t bytes);
  MSGPACK_DEFINE_MAP(files, state);
};
FERRY_ACTOR(Laden, "bench.laden", 1, work, read_all, write);

}  // namespace ferry::bench
