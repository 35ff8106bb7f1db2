#include "offload/pool/member/etcd.hpp"

#include <fmt/core.h>
#include <sodium.h>

#include <nlohmann/json.hpp>

#include "persistence/base/cancellation.hpp"
#include "persistence/base/paths.hpp"
#include "persistence/base/result.hpp"
#include "persistence/objects/clients/curl.hpp"

namespace ferry::detail::pool {
namespace {

using Json = nlohmann::json;

constexpr std::chrono::seconds patience{3};
constexpr int alphabet = sodium_base64_VARIANT_ORIGINAL;
constexpr std::size_t longest_event_line = std::size_t{64} << 20U;
constexpr const char* login_path = "auth/authenticate";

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
  const auto value = object.value(field, Json("0"));
  const auto number = number_from(value.is_string() ? value.get<std::string>() : value.dump());
  return static_cast<std::int64_t>(number.value_or(0));
}

/// Empty if `answer` is no error. Up to 3.5 an error has the field "error", and from 3.6 only
/// "code" and "message". In a stream it has one more level.
std::string error_in(const Json& answer) {
  if (answer.contains("error") && answer["error"].is_object()) {
    const auto inner = error_in(answer["error"]);
    return inner.empty() ? "it failed" : inner;
  }
  for (const auto* field : {"error", "message"}) {
    const auto text = answer.value(field, Json());
    if (text.is_string() && !text.get<std::string>().empty()) return text;
  }
  return answer.contains("code") ? "error " + answer["code"].dump() : "";
}

/// The gateway leaves out what is false, zero or empty, so `{}` would read as "no such key", "the
/// condition failed" or "the lease has run out". Each real result has a header.
bool is_result(const Json& result) {
  return result.is_object() && result.value("header", Json()).is_object();
}

/// The first key after all that start with `prefix`.
std::string end_of(std::string prefix) {
  while (prefix.ends_with('\xff')) prefix.pop_back();
  ++prefix.back();
  return prefix;
}

Error garbled(const Json::exception& cause) {
  return {Errc::unreachable, fmt::format("etcd's answer cannot be read: {}", cause.what())};
}

bool is_about(const std::string& error, std::initializer_list<const char*> subjects) {
  return std::ranges::any_of(subjects,
                             [&](auto* each) { return error.find(each) != std::string::npos; });
}

}  // namespace

Etcd::Etcd(const PoolOptions& options)
    : root_("/ferry/" + options.name + "/"), user_(options.user), password_(options.password) {
  if (!is_utf8(user_) || !is_utf8(password_)) {
    throw Error(Errc::invalid_argument, "etcd's user name and password must be UTF-8 text");
  }
  const auto tune = [cert = options.cert_file, key = options.key_file](CURL* handle,
                                                                       const CurlTransfer&) {
    libcurl().easy_setopt(handle, CURLOPT_HTTP_VERSION, static_cast<long>(CURL_HTTP_VERSION_1_1));
    if (!cert.empty()) libcurl().easy_setopt(handle, CURLOPT_SSLCERT, cert.c_str());
    if (!key.empty()) libcurl().easy_setopt(handle, CURLOPT_SSLKEY, key.c_str());
  };
  for (const auto& url : options.etcd) {
    StoreSettings settings{.host = "etcd at " + url};
    if (!options.ca_file.empty()) settings.options["ca_file"] = options.ca_file;
    servers_.push_back({without_slash(url), std::make_unique<CurlPool>(settings, tune)});
  }
}

Etcd::~Etcd() = default;

CurlTransfer Etcd::transfer_to(const Server& server, const std::string& path,
                               const std::string& body) {
  CurlTransfer transfer{server.url + "/v3/" + path, "POST", {"Expect:"}};
  transfer.upload = upload_of(body);
  const MutexLock lock(mutex_);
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
                            ? libcurl().easy_strerror(response.code)
                            : response.body.substr(0, response.body.find('\n'));
      // A web page can be a captive portal's, and an answer can have been cut short.
      const bool may_pass =
          response.status >= 500 || response.status == 200 || response.status == 429;
      throw Error(may_pass ? Errc::unreachable : Errc::invalid_argument,
                  fmt::format("{} does not answer as etcd 3.4 or later does: HTTP {}, {:.200}",
                              server.url, response.status, said));
    }
    auto error = error_in(answer);
    auto result = answer.value("result", answer);
    if (error.empty() && response.status == 200 && is_result(result)) return result;
    if (error.empty()) error = fmt::format("HTTP {} with no result", response.status);

    const bool wants_login = is_about(error, {"auth token", "user name is empty", "auth store"});
    if (wants_login && !has_logged_in && !user_.empty()) {
      const auto login = call(server, login_path, {{"name", user_}, {"password", password_}});
      const auto token = login.value("token", Json());
      const MutexLock lock(mutex_);
      token_ = token.is_string() ? token.get<std::string>() : "";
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
      const CancellationScope limit([&, outer = CancellationScope::current(),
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
  return {{"key", to_base64(root_ + prefix)}, {"range_end", to_base64(end_of(root_ + prefix))}};
}

Etcd::Entry Etcd::entry_of(const Json& pair) const try {
  const auto key = from_base64(pair.at("key"));
  if (!key.starts_with(root_)) throw Error(Errc::corrupt, "etcd sent a key of another pool");
  return {key.substr(root_.size()), from_base64(pair.value("value", "")),
          number_in(pair, "mod_revision")};
} catch (const Json::exception& cause) {
  throw garbled(cause);
}

Etcd::Listing Etcd::read(const Json& request) {
  const auto answer = call("kv/range", request);
  Listing listing{{}, number_in(answer.at("header"), "revision")};
  for (const auto& pair : answer.value("kvs", Json::array()))
    listing.entries.push_back(entry_of(pair));
  if (answer.value("more", Json()) == true ||
      std::ssize(listing.entries) < number_in(answer, "count")) {
    throw Error(Errc::unreachable, "etcd has sent only some of the keys");
  }
  return listing;
}

Etcd::Entry Etcd::get(const std::string& key) {
  const auto found = read({{"key", to_base64(root_ + key)}}).entries;
  return found.empty() ? Entry{key} : found.front();
}

Etcd::Listing Etcd::list(const std::string& prefix) { return read(range(prefix)); }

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
  return answer.value("succeeded", Json()) == true ? number_in(answer.at("header"), "revision") : 0;
}

Etcd::Lease Etcd::grant(std::chrono::seconds time) {
  const auto lease = number_in(call("lease/grant", {{"TTL", time.count()}}), "ID");
  // A key that is put under the lease 0 stays for ever.
  if (lease == 0) throw Error(Errc::unreachable, "etcd has granted no lease");
  return lease;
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
  const CancellationScope limit([&, outer = CancellationScope::current()] {
    outer();
    if (current_ != index) throw Error(Errc::cancelled, "another server is in use");
  });
  auto transfer = transfer_to(server, "watch", body);
  // Without a leader, a server would otherwise go on saying that nothing changes.
  transfer.headers.emplace_back("Grpc-Metadata-hasleader: true");
  std::string unread;
  const auto take_line = [&](const std::string& line) {
    // After an error of any form, the next call logs in again or says what is wrong.
    const auto result = Json::parse(line).value("result", Json());
    if (!is_result(result) || result.value("canceled", false)) {
      throw Error(Errc::cancelled, "etcd has ended the watch");
    }
    std::vector<Entry> changes;
    for (const auto& event : result.value("events", Json::array())) {
      auto& change = changes.emplace_back(entry_of(event.at("kv")));
      if (event.value("type", "PUT") == "DELETE") change.value.reset();
    }
    if (changes.empty()) return;
    take(changes);
    revision = changes.back().revision;
  };
  transfer.sink_for = [&](const CurlResponse&) -> Sink {
    return [&](std::string_view bytes) {
      unread += bytes;
      for (auto end = unread.find('\n'); end != std::string::npos; end = unread.find('\n')) {
        take_line(unread.substr(0, end));
        unread.erase(0, end + 1);
      }
      if (unread.size() > longest_event_line) throw Error(Errc::cancelled, "too much has changed");
    };
  };
  server.connections->perform(transfer);
} catch (const Error& error) {
  if (error.code() != Errc::cancelled) throw;
} catch (const Json::exception& cause) {
  throw garbled(cause);
}

}  // namespace ferry::detail::pool
