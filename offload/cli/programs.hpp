// ferry mount, run and exec. Each returns its exit status. Failures throw.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

namespace ferry::cli {

struct ProgramOptions {
  std::string volume;
  std::string directory;
  std::vector<std::string> maps;  ///< DIR=VOLUME.
  std::string node;
  std::vector<std::string> shares;
  std::vector<std::string> environment;  ///< NAME or NAME=VALUE.
  bool wants_preload = false;
  bool is_confined = false;
  std::vector<std::string> program;
};

int mount(const std::filesystem::path& data, const ProgramOptions& options);
int run(const std::filesystem::path& data, const ProgramOptions& options);
int exec(const std::filesystem::path& data, const ProgramOptions& options);

}  // namespace ferry::cli
