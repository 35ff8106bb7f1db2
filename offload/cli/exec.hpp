// ferry exec, and the commands for its jobs. Each returns its exit status. Failures throw.
#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "offload/control/protocol.hpp"

namespace ferry::cli {

struct ExecOptions {
  std::string node;
  std::vector<std::string> shares;
  std::vector<std::string> environment;  ///< NAME or NAME=VALUE.
  std::vector<std::string> forwards;     ///< PORT or HERE:THERE.
  bool wants_preload = false;
  bool is_confined = false;
  bool detaches = false;
  bool prefetches = false;
  std::optional<bool> has_terminal;  ///< By default, if the command has one and stays.
  std::vector<std::string> program;
};

/// A mistake in the command line that shows only once the project is known.
struct BadUsage : std::runtime_error {
  using std::runtime_error::runtime_error;
};

int exec(const std::filesystem::path& data, const ExecOptions& options);
/// `job` is an id, or the start of one.
int follow(const std::filesystem::path& data, const std::string& job, detail::Following::Role role,
           const std::vector<std::string>& forwards = {}, bool is_forced = false);
/// Approves the file of the project that `directory` is in.
int approve(const std::filesystem::path& data, const std::string& directory);

}  // namespace ferry::cli
