#pragma once

#include <filesystem>
#include <string>
#include <vector>

namespace ferry::cli {

/// Has the node that runs on `data` answer `request`, which is for `command`. If none runs, this
/// process opens the directory, and for a command on files is a node until that is done.
/// Failures throw.
std::string ask_node(const std::filesystem::path& data, const std::string& command,
                     const std::string& request);

/// This process's variables that say how to reach stores, as NAME=VALUE.
std::vector<std::string> store_entries();

}  // namespace ferry::cli
