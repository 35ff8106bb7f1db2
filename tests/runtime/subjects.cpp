#include "tests/runtime/subjects.hpp"

#include <numeric>

#include "tests/support/process.hpp"

namespace ferry::test {
namespace {

/// Overwrites memory that has just been freed, so that a dangling view shows.
void churn_heap() {
  std::vector<std::string> litter;
  for (std::size_t size = 16; size < 10'000; size += 16) litter.emplace_back(size, '!');
}

}  // namespace

std::string Viewer::join(std::string_view text, std::span<const char> bytes,
                         const char* c_text) const {
  churn_heap();
  return std::string(text) + std::string(bytes.begin(), bytes.end()) +
         (c_text != nullptr ? c_text : "(null)");
}

std::string Viewer::join_all(const std::vector<std::string_view>& words,
                             const std::map<std::string_view, Caption>& captions) const {
  churn_heap();
  std::string all;
  for (const auto word : words) all += word;
  for (const auto& [key, caption] : captions) all.append(key).append(caption.text);
  return all;
}

int Viewer::sum(std::span<const int> numbers) const {
  return std::accumulate(numbers.begin(), numbers.end(), 0);
}

std::span<const char> Viewer::tail(std::span<const char> bytes) const { return bytes.subspan(1); }

std::vector<std::string_view> Viewer::halves(std::string_view text) const {
  return {text.substr(0, text.size() / 2), text.substr(text.size() / 2)};
}

void Viewer::note_later(const std::string& text) const {
  this_actor::after<&Viewer::note>(std::chrono::milliseconds(1), text);
}

std::size_t Walker::read_each(int count) {
  for (int number = 0; number < count; ++number)
    bytes_read += directory.open(std::to_string(number)).read(100).size();
  return bytes_read;
}

void Walker::append_to_each(int count, const std::string& text) const {
  for (int number = 0; number < count; ++number)
    directory.open(std::to_string(number), O_WRONLY | O_CREAT | O_APPEND).write(text);
}

int Labourer::work(int milliseconds) {
  if (output.is_open()) output.append("step\n");
  std::ofstream(trace, std::ios::app) << "work\n";
  std::this_thread::sleep_for(std::chrono::milliseconds(milliseconds));
  return ++steps;
}

void Labourer::crash() const {
  std::ofstream(trace, std::ios::app) << "crash\n";
  ::raise(SIGKILL);
}

}  // namespace ferry::test
