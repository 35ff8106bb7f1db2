// The settings for ferry exec that a project keeps in its top directory.
#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

namespace ferry::detail {

inline constexpr const char* project_file_name = ".ferry.toml";

struct Project {
  std::filesystem::path file;
  std::string text;
  std::string node;
  std::filesystem::path root;  ///< This and `shares` are absolute, with no symlink.
  std::vector<std::filesystem::path> shares;
  std::vector<std::string> excluded;
  std::vector<std::string> scratch;      ///< Relative to `root`.
  std::vector<std::string> environment;  ///< NAME or NAME=VALUE.
  /// What it does that a file from a stranger must not do unasked, each as in "it ...".
  std::vector<std::string> privileges;
};

/// The project whose file is in `directory`, or in the nearest directory above it on the same file
/// system. A mistake in the file throws, with its line.
std::optional<Project> find_project(const std::filesystem::path& directory);

/// An approval is of one text at one path, and is kept in the data directory.
bool is_approved(const std::filesystem::path& data, const Project& project);
void approve(const std::filesystem::path& data, const Project& project);

}  // namespace ferry::detail
