#pragma once

#include "offload/config/environment.hpp"
#include "persistence/filters/layers.hpp"
#include "tests/remote/client.hpp"
#include "tests/stores/proxy.hpp"

namespace ferry::test {

/// `via` is the address of a proxy.
inline StoreSettings settings_for(const StoreServer& server, const std::string& via = {}) {
  const auto address = via.empty() ? server.address() : via;
  StoreSettings settings{.scheme = server.scheme(),
                         .host = address,
                         .user = "tester",
                         .password = "secret-pw",
                         .environment = detail::own_store_variables(),
                         .writer = "b0"};
  if (server.is_s3()) settings.options["endpoint"] = "http://" + address;
  if (server.is_s3()) settings.host = "bucket";
  if (settings.scheme == "imap") settings.host += "/Files";
  if (settings.scheme == "rclone") settings.host = "far";
  return settings;
}

/// A plug-in with retries and no other layer, so that nothing checks a change before it does.
class Plugin {
 public:
  explicit Plugin(const StoreSettings& settings)
      : store_(detail::with_retries_of(detail::open_plugin(settings))) {}
  explicit Plugin(const StoreServer& server) : Plugin(settings_for(server)) {}

  ObjectStore* operator->() const { return store_.get(); }

  /// Returns the version.
  std::string put(const std::string& path, const std::string& bytes) const {
    return store_->put(path, detail::upload_of(bytes), {});
  }
  [[nodiscard]] std::string get(const std::string& path, const std::string& version = {}) const {
    return detail::get_bytes(*store_, path, version, 0, ObjectStore::to_end);
  }
  /// Sorted. Those of directories end in a slash.
  [[nodiscard]] Words names(const std::string& directory = {}) const {
    Words names;
    for (const auto& each : store_->query(directory, "")) {
      if (each.name == "." || each.name == "..") continue;
      names.push_back(each.name + (each.is_directory ? "/" : ""));
    }
    std::ranges::sort(names);
    return names;
  }

 private:
  detail::StorePtr store_;
};

/// A real server, and a plug-in that reaches it through a proxy.
template <class Proxy>
struct Proxied {
  explicit Proxied(const std::string& kind) : server(kind) {}

  StoreServer server;
  Proxy proxy{server.port()};
  Plugin store{settings_for(server, proxy.address())};
};

inline bool has(const std::string& text, const std::string& part) {
  return text.find(part) != std::string::npos;
}

inline std::string with_all_replaced(std::string text, const std::string& old,
                                     const std::string& with) {
  for (auto at = text.find(old); at != std::string::npos; at = text.find(old, at + with.size())) {
    text.replace(at, old.size(), with);
  }
  return text;
}

inline const auto kind_as_name = [](const auto& info) { return info.param; };

/// Each file below `top` on this disk, hidden ones too.
inline Files files_below(const std::filesystem::path& top) {
  Files files;
  for (const auto& each : std::filesystem::recursive_directory_iterator(top)) {
    const auto path = each.path().lexically_relative(top).string();
    const bool is_apaches = path.find(".DAV/") != std::string::npos;
    if (each.is_regular_file() && !is_apaches) files[path] = read_file(each.path());
  }
  return files;
}

/// Writes `files` as a program on the server would, and lets the server's own user change them.
inline void plant(const StoreServer& server, const Files& files) {
  for (const auto& [path, bytes] : files) write_file(server.files() / path, bytes);
  run({"chmod", "-R", "a+rwX", server.files()});
}

}  // namespace ferry::test
