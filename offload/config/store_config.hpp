#pragma once

#include <filesystem>

#include "fsapi/backends/store/settings.hpp"

namespace ferry::detail {

/// What a volume's table says beyond its URL.
struct StoreConfig {
  /// A secret is in the table itself, or in a file that is read when it is needed.
  struct Secret {
    std::string text;
    std::filesystem::path file;

    [[nodiscard]] bool is_set() const { return !text.empty() || !file.empty(); }
    bool operator==(const Secret&) const = default;
  };

  std::string user;
  Secret password;
  std::map<std::string, std::string> options;  ///< For the store's plug-in.
  bool read_only = false;
  bool locks = true;
  bool compress = false;
  Secret encryption_key;
  std::string encryption_salt;
  bool for_peers = false;
  /// For a mash-up: the name or URL of the part that holds each folder, and each type of file.
  std::map<std::string, std::string> folders;
  std::map<std::string, std::string> types;
  RemoteSettings cache;

  [[nodiscard]] bool is_mash_up() const { return !folders.empty() || !types.empty(); }
  [[nodiscard]] bool has_filters() const { return compress || encryption_key.is_set(); }
  bool operator==(const StoreConfig&) const = default;
};

}  // namespace ferry::detail
