#include "offload/pool/member/etcd.hpp"

#include <fmt/core.h>
#include <sodium.h>

#include <nlohmann/json.hpp>

#include "persistence/result.hpp"
#include "persistence/stores/clients/curl.hpp"
#include "persistence/system/paths.hpp"
#include "persistence/system/threads.hpp"

namespace ferry::detail::pool {
namespace {

using Json = nlohmann::json;

constexpr std::chrono::seconds patience{3};
constexpr int alphabet = sodium_base64_VARIANT_ORIGINAL;
constexpr const char* login_path = "auth/authenticate";

std::string to_base64(const std::string& bytes) {
  std::string text(sodium_base64_encoded_len(bytes.size(), alphabet), '\0');
  sodium_bin2base64(text.data(), text.size(), reinterpret_cast<const unsigned char*>(bytes.data()),
                    bytes.size(), alphabet);
  text.pop_back();
  return text;
}

std::string from_base64(const std::string& text) {
  std::string bytes(text.size(), '\0');
  std::size_t size = 0;
  if (sodium_base642bin(reinterpret_cast<unsigned char*>(bytes.data()), bytes.size(), text.data(),
                        text.size(), nullptr, &size, nullptr, alphabet) != 0) {
    throw Error(Errc::corrupt, "etcd sent something that is not base64");
  }
  bytes.resize(size);
  return bytes;
}

/// The gateway writes large numbers as text, and leaves out zeros.
std::int64_t number_in(const Json& object, const char* field) {
  return std::stoll(object.value(field, "0"));
}

/// In a stream, the error has one more level.
std::string error_in(const Json& answer) {
  const auto error = answer.value("error", Json(""));
  return error.is_object() ? error.value("message", "it failed") : error.get<std::string>();
}

bool is_about(const std::string& error, std::initializer_list<const char*> subjects) {
  return std::ranges::any_of(subjects,
                             [&](auto* each) { return error.find(each) != std::string::npos; });
}

}  // namespace

Etcd::Etcd(const PoolOptions& options)
    : root_("/ferry/" + options.name + "/"), user_(options.user), password_(options.password) {
  const auto tune = [cert = options.cert_file, key = options.key_file](CURL* handle) {
    ::curl_easy_setopt(handle, CURLOPT_HTTP_VERSION, static_cast<long>(CURL_HTTP_VERSION_1_1));
    if (!cert.empty()) ::curl_easy_setopt(handle, CURLOPT_SSLCERT, cert.c_str());
    if (!key.empty()) ::curl_easy_setopt(handle, CURLOPT_SSLKEY, key.c_str());
  };
  for (const auto& url : options.etcd) {
    StoreSettings settings{.host = "etcd at " + url};
    if (!options.ca_file.empty()) settings.options["ca_file"] = options.ca_file;
    servers_.push_back({without_slash(url), std::make_unique<CurlPool>(settings, tune)});
  }
}

Etcd::~Etcd() = default;

Transfer Etcd::transfer_to(const Server& server, const std::string& path, const std::string& body) {
  Transfer transfer{server.url + "/v3/" + path, "POST", {"Expect:"}};
  transfer.upload = upload_of(body);
  const std::lock_guard lock(mutex_);
  if (!token_.empty() && path != login_path) transfer.headers.push_back("Authorization: " + token_);
  return transfer;
}

Json Etcd::call(Server& server, const std::string& path, const Json& request) {
  const auto body = request.dump();
  for (bool has_logged_in = path == login_path;; has_logged_in = true) {
    const auto response = server.connections->perform(transfer_to(server, path, body));
    const auto answer = Json::parse(response.body, nullptr, false);
    if (response.code == CURLE_SSL_CERTPROBLEM)
      throw Error(Errc::invalid_argument, "cannot use the pool's cert_file and key_file");
    if (!answer.is_object()) {
      const auto said = response.code != CURLE_OK
                            ? ::curl_easy_strerror(response.code)
                            : response.body.substr(0, response.body.find('\n'));
      throw Error(response.status >= 500 ? Errc::unreachable : Errc::invalid_argument,
                  fmt::format("{} does not answer as etcd 3.4 or later does: HTTP {}, {:.200}",
                              server.url, response.status, said));
    }
    const auto error = error_in(answer);
    if (error.empty()) return answer.value("result", answer);

    const bool wants_login = is_about(error, {"auth token", "user name is empty", "auth store"});
    if (wants_login && !has_logged_in && !user_.empty()) {
      const auto login = call(server, login_path, {{"name", user_}, {"password", password_}});
      const std::lock_guard lock(mutex_);
      token_ = login.value("token", "");
    } else if (wants_login || is_about(error, {"authentication", "permission denied"})) {
      throw Error(Errc::denied,
                  fmt::format("etcd at {} refuses: {} (give a user who may read and write {}, as "
                              "user and password_file under [pool] in ferry.toml)",
                              server.url, error, root_));
    } else {
      throw Error(Errc::unreachable, fmt::format("etcd at {} failed: {}", server.url, error));
    }
  }
}

Json Etcd::call(const std::string& path, const Json& request) {
  for (std::size_t tries = 1;; ++tries) {
    auto index = current_.load();
    auto& server = servers_[index];
    try {
      const Cancellation limit([&, outer = Cancellation::current(),
                                deadline = std::chrono::steady_clock::now() + patience] {
        outer();
        if (std::chrono::steady_clock::now() > deadline)
          throw Error(Errc::unreachable, fmt::format("etcd at {} does not answer", server.url));
      });
      return call(server, path, request);
    } catch (const Error& error) {
      const bool may_pass = error.code() == Errc::unreachable || error.os_error() == EAGAIN ||
                            error.os_error() == EHOSTUNREACH;
      if (!may_pass) throw;
      current_.compare_exchange_strong(index, (index + 1) % servers_.size());
      if (tries < servers_.size()) continue;
      // etcd hangs up on a client whose certificate it does not like.
      const bool broke_tls = error.os_error() == EAGAIN && server.url.starts_with("https");
      throw Error(Errc::unreachable,
                  fmt::format("{}{}", error.what(),
                              broke_tls ? " (if it wants a certificate, give cert_file and "
                                          "key_file under [pool] in ferry.toml)"
                                        : ""));
    }
  }
}

Json Etcd::range(const std::string& prefix) const {
  return {{"key", to_base64(root_ + prefix)}, {"range_end", to_base64(root_ + prefix + '\x7f')}};
}

Etcd::Entry Etcd::entry_of(const Json& pair) const {
  return {from_base64(pair.at("key")).substr(root_.size()), from_base64(pair.value("value", "")),
          number_in(pair, "mod_revision")};
}

Etcd::Entry Etcd::get(const std::string& key) {
  const auto found =
      call("kv/range", {{"key", to_base64(root_ + key)}}).value("kvs", Json::array());
  return found.empty() ? Entry{key} : entry_of(found[0]);
}

Etcd::Listing Etcd::list(const std::string& prefix) {
  const auto answer = call("kv/range", range(prefix));
  Listing listing{{}, number_in(answer.at("header"), "revision")};
  for (const auto& pair : answer.value("kvs", Json::array()))
    listing.entries.push_back(entry_of(pair));
  return listing;
}

Etcd::Revision Etcd::commit(const std::vector<Condition>& conditions, const std::string& key,
                            const std::optional<std::string>& value, Lease lease) {
  auto compare = Json::array();
  for (const auto& each : conditions) {
    compare.push_back({{"key", to_base64(root_ + each.key)},
                       {"target", "MOD"},
                       {"mod_revision", std::to_string(each.revision)}});
  }
  Json change{{"key", to_base64(root_ + key)}};
  if (value) change.update({{"value", to_base64(*value)}, {"lease", std::to_string(lease)}});
  const Json operation{{value ? "request_put" : "request_delete_range", change}};
  const auto answer = call("kv/txn", {{"compare", compare}, {"success", Json::array({operation})}});
  return answer.value("succeeded", false) ? number_in(answer.at("header"), "revision") : 0;
}

Etcd::Lease Etcd::grant(std::chrono::seconds time) {
  return number_in(call("lease/grant", {{"TTL", time.count()}}), "ID");
}

bool Etcd::renew(Lease lease) {
  return number_in(call("lease/keepalive", {{"ID", std::to_string(lease)}}), "TTL") > 0;
}

void Etcd::revoke(Lease lease) { call("lease/revoke", {{"ID", std::to_string(lease)}}); }

void Etcd::watch(const std::string& prefix, Revision& revision,
                 const std::function<void(const std::vector<Entry>&)>& take) try {
  auto request = range(prefix);
  request["start_revision"] = std::to_string(revision + 1);
  const auto body = Json{{"create_request", request}}.dump();
  const auto index = current_.load();
  auto& server = servers_[index];
  // A silent server looks like a quiet pool, so only the other calls can tell.
  const Cancellation limit([&, outer = Cancellation::current()] {
    outer();
    if (current_ != index) throw Error(Errc::cancelled, "another server is in use");
  });
  auto transfer = transfer_to(server, "watch", body);
  // Without a leader, a server would otherwise go on saying that nothing changes.
  transfer.headers.emplace_back("Grpc-Metadata-hasleader: true");
  std::string unread;
  const auto take_line = [&](const std::string& line) {
    const auto result = Json::parse(line).value("result", Json{{"canceled", true}});
    if (result.value("canceled", false)) throw Error(Errc::cancelled, "etcd has ended the watch");
    std::vector<Entry> changes;
    for (const auto& event : result.value("events", Json::array())) {
      auto& change = changes.emplace_back(entry_of(event.at("kv")));
      if (event.value("type", "PUT") == "DELETE") change.value.reset();
    }
    if (changes.empty()) return;
    take(changes);
    revision = changes.back().revision;
  };
  transfer.sink_for = [&](const Response&) -> Sink {
    return [&](std::string_view bytes) {
      unread += bytes;
      for (auto end = unread.find('\n'); end != std::string::npos; end = unread.find('\n')) {
        take_line(unread.substr(0, end));
        unread.erase(0, end + 1);
      }
    };
  };
  server.connections->perform(transfer);
} catch (const Error& error) {
  if (error.code() != Errc::cancelled) throw;
}

}  // namespace ferry::detail::pool
