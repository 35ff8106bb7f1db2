// A recording of a program's reads and writes. docs/traces.md defines its text form.
#pragma once

#include <chrono>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace ferry::bench {

/// A replay keeps a copy of every file in memory, to check what it reads.
inline constexpr std::uint64_t largest_traced_file = std::uint64_t{1} << 30U;

enum class Verb : std::uint8_t { read, write, append, truncate };

struct Event {
  std::chrono::microseconds time{0};
  std::uint64_t thread = 0;
  Verb verb = Verb::read;
  std::size_t file = 0;
  std::uint64_t offset = 0;  ///< The new size for a truncate. Unused by an append.
  std::uint64_t length = 0;  ///< What a read asks for, which may be more than there is.
};

struct TracedFile {
  std::string name;        ///< Only a label: a file keeps its number when it is renamed.
  std::uint64_t size = 0;  ///< Before the first event.
};

struct Trace {
  std::vector<TracedFile> files;
  std::vector<Event> events;
};

/// Throws std::runtime_error, which names the line.
Trace parse_trace(std::string_view text);
std::string format_trace(const Trace& trace);

/// Reads the output of `strace -f -ttt -y`, and keeps what touches files below the absolute path
/// `root`. Throws std::runtime_error if that is nothing.
Trace convert_strace(std::string_view log, const std::string& root);

}  // namespace ferry::bench
