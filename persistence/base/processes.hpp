#pragma once

#include <unistd.h>

#include <string>
#include <vector>

namespace ferry::detail {

/// This process's environment, as NAME=VALUE.
inline std::vector<std::string> own_environment() {
  std::vector<std::string> entries;
  for (char** entry = environ; *entry != nullptr; ++entry) entries.emplace_back(*entry);
  return entries;
}

/// Pointers to `words`, with a null at the end, for execve().
inline std::vector<char*> pointers_to(std::vector<std::string>& words) {
  std::vector<char*> pointers;
  pointers.reserve(words.size() + 1);
  for (auto& word : words) pointers.push_back(word.data());
  pointers.push_back(nullptr);
  return pointers;
}

}  // namespace ferry::detail
