#pragma once

#include <nlohmann/json.hpp>

#include "offload/control/escape.hpp"
#include "offload/volumes/volume_resolver.hpp"

namespace ferry::detail {

/// The arguments of a command that works on files.
class FileRequest {
 public:
  explicit FileRequest(const nlohmann::ordered_json& request)
      : request_(request), client_{text("directory")} {
    if (has("environment")) client_.environment = store_variables(texts("environment"));
  }

  [[nodiscard]] const ClientContext& client() const { return client_; }
  [[nodiscard]] bool has(const char* key) const { return request_.contains(key); }
  [[nodiscard]] std::int64_t number(const char* key) const { return request_.at(key); }
  [[nodiscard]] std::string text(const char* key) const { return unescape_bytes(request_.at(key)); }
  /// Empty if there is no such list.
  [[nodiscard]] std::vector<std::string> texts(const char* key) const {
    std::vector<std::string> all;
    for (const auto& each : request_.value(key, nlohmann::ordered_json::array()))
      all.push_back(unescape_bytes(each));
    return all;
  }

 private:
  const nlohmann::ordered_json& request_;
  ClientContext client_;
};

}  // namespace ferry::detail
