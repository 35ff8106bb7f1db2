// How shares and volumes are spelled.
#pragma once

#include <filesystem>
#include <string>
#include <string_view>

#include "persistence/base/paths.hpp"
#include "persistence/base/result.hpp"

namespace ferry::detail {

inline constexpr std::string_view locker_url = "locker://";

/// A parsed URL. Nothing is percent-decoded: every byte of a name stands for itself.
struct Url {
  std::string node;    ///< Empty for file://.
  std::string share;   ///< Empty for file://, and for the list of a node's shares.
  std::string path;    ///< Absolute for file://, and otherwise relative to the share or the host.
  std::string scheme;  ///< In lower case. Empty for file:// and ferry://.
  std::string host;    ///< For IMAP, with the mailbox.
  std::string user;
  bool is_memory = false;  ///< For memory://. The other fields are as for file://.
  bool is_locker = false;  ///< For locker://, which has only a path.

  [[nodiscard]] bool is_store() const { return !scheme.empty(); }
};

/// Whether `text` starts with SCHEME://, known or not.
bool is_url(std::string_view text);

/// A store's scheme must have a plug-in, unless `takes_any_scheme` is set.
Result<Url> parse_url(std::string_view text, bool takes_any_scheme = false);

/// Why `name` cannot name a share or a volume, if it cannot.
Result<> check_volume_name(std::string_view name);
Result<> check_service_name(std::string_view name);

/// `text` with a leading ~ as $HOME, for where no shell has done that.
std::filesystem::path expand_home(const std::string& text);

}  // namespace ferry::detail
