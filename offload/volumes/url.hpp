// How shares and volumes are spelled.
#pragma once

#include <filesystem>
#include <string>
#include <string_view>

#include "persistence/result.hpp"

namespace ferry::detail {

/// Nothing in it is percent-decoded: every byte of a name stands for itself.
struct Url {
  std::string node;   ///< Empty for file://.
  std::string share;  ///< Empty for file://, and for the list of a node's shares.
  std::string path;   ///< Absolute for file://, and otherwise relative to the share.
};

/// Whether `text` starts with SCHEME://, known or not.
bool is_url(std::string_view text);

Result<Url> parse_url(std::string_view text);

/// Why `name` cannot name a share or a volume, if it cannot.
Result<> check_volume_name(std::string_view name);

/// `text` with a leading ~ as $HOME, for where no shell has done that.
std::filesystem::path expand_home(const std::string& text);

/// `parent`/`name`, where either may be empty.
std::string join_path(const std::string& parent, const std::string& name);

}  // namespace ferry::detail
