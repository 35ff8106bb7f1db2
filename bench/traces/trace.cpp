#include "bench/traces/trace.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <stdexcept>

#include "bench/traces/scanning.hpp"

namespace ferry::bench {
namespace {

constexpr std::string_view header = "ferry-trace 1";
constexpr std::array<std::string_view, 4> verb_names{"read", "write", "append", "truncate"};

bool has_offset(Verb verb) { return verb != Verb::append; }
bool has_length(Verb verb) { return verb != Verb::truncate; }

std::uint64_t take_number(std::string_view& line, std::string_view what,
                          std::uint64_t most = INT64_MAX) {
  const auto word = take_word(line);
  const auto value = whole_number(word);
  if (!value || *value > most) {
    throw std::runtime_error(fmt::format("the {} is \"{}\", not 0 to {}", what, word, most));
  }
  return *value;
}

void add_file(Trace& trace, std::string_view line) {
  if (take_number(line, "file number") != trace.files.size()) {
    throw std::runtime_error(fmt::format("the next file number is {}", trace.files.size()));
  }
  const auto size = take_number(line, "size", largest_traced_file);
  trace.files.push_back({std::string(line), size});
}

void add_event(Trace& trace, std::string_view line) {
  Event event;
  event.time = std::chrono::microseconds(take_number(line, "time"));
  event.thread = take_number(line, "thread");
  const auto word = take_word(line);
  const auto* name = std::ranges::find(verb_names, word);
  if (name == verb_names.end()) {
    throw std::runtime_error(fmt::format("\"{}\" is not read, write, append or truncate", word));
  }
  event.verb = static_cast<Verb>(name - verb_names.begin());
  event.file = take_number(line, "file number");
  if (has_offset(event.verb)) event.offset = take_number(line, "offset", largest_traced_file);
  if (has_length(event.verb)) event.length = take_number(line, "length", largest_traced_file);

  if (!line.empty()) throw std::runtime_error(fmt::format("\"{}\" is left over", line));
  if (event.file >= trace.files.size()) {
    throw std::runtime_error(fmt::format("file {} has not been declared", event.file));
  }
  if (!trace.events.empty() && event.time < trace.events.back().time) {
    throw std::runtime_error("its time is before that of the event above it");
  }
  trace.events.push_back(event);
}

}  // namespace

Trace parse_trace(std::string_view text) {
  if (take_until(text, '\n') != header) {
    throw std::runtime_error(fmt::format("line 1: this program reads only \"{}\"", header));
  }
  Trace trace;
  for (std::size_t number = 2; !text.empty(); ++number) {
    const auto line = take_until(text, '\n');
    try {
      if (line.starts_with("file ")) {
        add_file(trace, line.substr(line.find(' ')));
      } else if (!line.empty() && !line.starts_with('#')) {
        add_event(trace, line);
      }
    } catch (const std::runtime_error& error) {
      throw std::runtime_error(fmt::format("line {}: {}", number, error.what()));
    }
  }
  return trace;
}

std::string format_trace(const Trace& trace) {
  auto text = fmt::format("{}\n", header);
  for (std::size_t number = 0; const auto& file : trace.files) {
    text += fmt::format("file {} {} {}\n", number++, file.size, file.name);
  }
  for (const auto& event : trace.events) {
    text += fmt::format("{} {} {} {}", event.time.count(), event.thread,
                        verb_names.at(static_cast<std::size_t>(event.verb)), event.file);
    if (has_offset(event.verb)) text += fmt::format(" {}", event.offset);
    if (has_length(event.verb)) text += fmt::format(" {}", event.length);
    text += '\n';
  }
  return text;
}

}  // namespace ferry::bench
