// What Ferry needs to know of programs and shared libraries. Failures throw.
#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

struct ElfFile {
  std::string architecture;         ///< As uname -m has it, such as x86_64 or aarch64.
  std::vector<std::string> needed;  ///< The libraries that it is linked to.
};

ElfFile read_elf(const Descriptor& file);

/// The architectures that have a name here.
std::vector<std::string> known_architectures();
const std::string& own_architecture();

/// A program or library in this process's memory.
struct LoadedObject {
  std::filesystem::path path;  ///< Absolute.
  bool is_replaced = false;    ///< The file at that path is no longer the one that was loaded.
};

/// Finds the library that this process has loaded for a name in ElfFile::needed.
std::optional<LoadedObject> find_loaded(const std::string& name);
std::optional<LoadedObject> object_at(const void* address);

/// Whether the library is where the system's packages put theirs.
bool is_system_library(const std::filesystem::path& path);
bool has_system_library(const std::string& name);

/// Whether `name` is that of Ferry's own library, in any version.
inline bool is_ferry_library(const std::string& name) { return name.starts_with("libferry.so"); }

}  // namespace ferry::detail
