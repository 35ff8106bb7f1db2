#include "persistence/base/start_up_pages.hpp"

#include <link.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstdint>
#include <fstream>
#include <set>
#include <span>
#include <string>

namespace ferry::detail {
namespace {

constexpr std::array large_libraries{"/libferry.so", "/librocksdb.so", "/libcaf_core.so",
                                     "/libstdc++.so"};

using Pages = std::pair<std::uint64_t, std::uint64_t>;  ///< A start and an end.

std::set<Pages> read_only_segments() {
  const auto add = [](dl_phdr_info* library, std::size_t /*size*/, void* found) {
    const std::string_view path = library->dlpi_name;
    if (std::ranges::none_of(large_libraries,
                             [&](auto name) { return path.find(name) != path.npos; }))
      return 0;
    const std::uint64_t page = ::getpagesize();
    for (const auto& segment : std::span(library->dlpi_phdr, library->dlpi_phnum)) {
      if (segment.p_type != PT_LOAD || (segment.p_flags & PF_W) != 0) continue;
      const std::uint64_t start = library->dlpi_addr + segment.p_vaddr;
      static_cast<std::set<Pages>*>(found)->emplace(
          start / page * page, (start + segment.p_memsz + page - 1) / page * page);
    }
    return 0;
  };
  std::set<Pages> segments;
  ::dl_iterate_phdr(add, &segments);
  return segments;
}

}  // namespace

// Each mapping has a line that starts with "START-END", and then lines of figures.
void release_start_up_pages() {
  const auto segments = read_only_segments();
  std::ifstream mappings("/proc/self/smaps");
  Pages pages;
  for (std::string line; std::getline(mappings, line);) {
    char* rest = nullptr;
    if (const auto start = std::strtoull(line.c_str(), &rest, 16); *rest == '-')
      pages = {start, std::strtoull(rest + 1, nullptr, 16)};
    // An anonymous page is one that a debugger has changed, and that the file could not give back.
    if (!line.starts_with("Anonymous:") || !line.ends_with(" 0 kB") || !segments.contains(pages))
      continue;
    // NOLINTNEXTLINE(performance-no-int-to-ptr): the loader gives addresses as numbers
    ::madvise(reinterpret_cast<void*>(pages.first), pages.second - pages.first, MADV_DONTNEED);
  }
}

}  // namespace ferry::detail
