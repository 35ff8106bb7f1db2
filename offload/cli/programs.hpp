// ferry mount and run. Each returns its exit status. Failures throw.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

namespace ferry::cli {

struct ProgramOptions {
  std::string volume;
  std::string directory;
  std::vector<std::string> maps;  ///< DIR=VOLUME.
  bool allows_others = false;
  std::vector<std::string> program;
};

int mount(const std::filesystem::path& data, const ProgramOptions& options);
int run(const std::filesystem::path& data, const ProgramOptions& options);

/// The absolute path of `text`, with no symlink. The path need not exist, and must not be the root.
std::string real_path(const std::string& text, const char* verb);
void refuse_under_preload(const char* command);

}  // namespace ferry::cli
