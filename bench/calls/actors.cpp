#include "bench/calls/actors.hpp"

#include "bench/noise.hpp"

namespace ferry::bench {
namespace {

constexpr std::size_t piece_bytes = std::size_t{256} << 10U;

int count_below(const Directory& tree, const std::string& directory, const std::string& text) {
  int count = 0;
  for (const auto& [name, status] : tree.list(directory)) {
    const auto path = (directory + '/').append(name);
    if (status.type == FileType::directory) {
      count += count_below(tree, path, text);
    } else if (tree.open(path).read(status.size).find(text) != std::string::npos) {
      ++count;
    }
  }
  return count;
}

}  // namespace

int Searcher::count_files_with(const std::string& text) const {
  return count_below(tree, ".", text);
}

Ref<Echo> Echo::spawn_here() const { return this_actor::spawn<Echo>(); }

void Echo::call(const Ref<Echo>& other, int calls) const {
  for (int number = 0; number < calls; ++number) {
    if (other.call<&Echo::echo>(number).get() != number) throw std::runtime_error("a wrong answer");
  }
}

long square(long n) { return n * n; }

void Laden::work(std::uint64_t seed) {
  state = Noise(seed).take(state.size());
  for (auto& file : files) file.read(1);
}

void Laden::read_all() {
  while (!files.at(0).read(piece_bytes).empty()) {
  }
}

void Laden::write(std::uint64_t bytes) {
  Noise noise(1);
  for (std::uint64_t done = 0; done < bytes; done += piece_bytes) {
    files.at(0).write(noise.take(piece_bytes));
  }
  files.at(0).sync();
}

}  // namespace ferry::bench
