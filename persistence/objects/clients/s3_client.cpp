#include "persistence/objects/clients/s3_client.hpp"

#include <fmt/core.h>
#include <md5.h>

#include <array>
#include <cerrno>

#include "persistence/base/paths.hpp"
#include "persistence/base/retries.hpp"
#include "persistence/objects/clients/aws_profile.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;

/// Servers allow a signature's time to be 5 or 15 minutes out.
constexpr auto harmless_skew = 1min;
constexpr std::size_t longest_error = 64U << 10U;

/// Whether `text` can be a part of a host's name, or of a signature's scope, as it is.
bool is_plain(const std::string& text) {
  return !text.empty() && percent_encoded(text, false) == text;
}

std::string region_of(const StoreSettings& settings) {
  auto region = settings.option("region", "AWS_REGION");
  if (region.empty()) region = settings.option("region", "AWS_DEFAULT_REGION");
  if (region.empty()) return "us-east-1";
  if (is_plain(region)) return region;
  throw store_error(EINVAL,
                    "a region's name has only letters, digits and -._ (correct region or "
                    "AWS_REGION)");
}

std::string endpoint_of(const StoreSettings& settings) {
  auto endpoint = without_slash(settings.option("endpoint"));
  if (endpoint.empty()) return endpoint;
  if (has_control_character(endpoint) || endpoint.find_first_of(" ?#@\\") != std::string::npos) {
    throw store_error(EINVAL, "the endpoint must be a URL with no user, query or space in it");
  }
  if (!endpoint.starts_with("http://") && !endpoint.starts_with("https://")) {
    throw store_error(EINVAL, "the endpoint " + endpoint + " must start with https:// or http://");
  }
  return endpoint;
}

std::string bucket_url(const std::string& endpoint, const std::string& bucket,
                       const std::string& region) {
  if (!endpoint.empty()) return endpoint + "/" + percent_encoded(bucket, false);
  const auto host = fmt::format("s3.{}.amazonaws.com", region);
  // The certificate covers only one level of names.
  return is_plain(bucket) && bucket.find('.') == std::string::npos
             ? fmt::format("https://{}.{}", bucket, host)
             : fmt::format("https://{}/{}", host, percent_encoded(bucket, false));
}

/// As the Host header has it: with no port if that is the usual one.
std::string host_of(const std::string& url) {
  const auto rest = after(url, "://");
  auto host = rest.substr(0, rest.find('/'));
  const std::string_view usual_port = url.starts_with("https") ? ":443" : ":80";
  if (host.ends_with(usual_port)) host.remove_suffix(usual_port.size());
  return std::string(host);
}

/// The Error element of an answer. A copy, or the end of a multipart upload, can fail after its
/// 200.
struct Failure {
  explicit Failure(const CurlResponse& answer) {
    pugi::xml_document document;
    if (answer.body.size() < longest_error) document.load_string(answer.body.c_str());
    const auto error = document.child("Error");
    is_given = !error.empty();
    code = error.child_value("Code");
    message = error.child_value("Message");
    region = answer.header("x-amz-bucket-region");
    if (region.empty()) region = error.child_value("Region");
  }

  [[nodiscard]] bool refuses_keys() const {
    return code == "InvalidAccessKeyId" || code == "SignatureDoesNotMatch" ||
           code == "ExpiredToken";
  }

  bool is_given = false;
  std::string code;
  std::string message;
  std::string region;  ///< The bucket's, if the server names it.
};

}  // namespace

S3Client::S3Client(const StoreSettings& settings)
    : bucket(settings.host),
      endpoint_(endpoint_of(settings)),
      key_id_(settings.user),
      secret_(settings.password),
      token_(settings.option("session_token")),
      has_default_keys_(settings.options.contains(default_keys_option)),
      profile_problem_(settings.option(profile_problem_option)),
      is_anonymous_(key_id_.empty()),
      region_(region_of(settings)),
      http_({.host = host_of(bucket_url(endpoint_, bucket, region_)),
             .options = settings.options,
             .environment = settings.environment}) {}

CurlTransfer S3Client::signed_transfer(const S3Request& request, const std::string& region,
                                       Signing signing) const {
  auto transfer = request.transfer;
  transfer.url = bucket_url(endpoint_, bucket, region) + "/" + percent_encoded(request.key);
  transfer.command = request.method;
  transfer.has_no_body = request.method == "HEAD";

  const auto path = "/" + std::string(after(after(transfer.url, "://"), "/"));
  SignedParts parts{request.method, path, "", request.headers};
  for (const auto& [name, value] : request.query) {
    parts.query +=
        fmt::format("{}{}={}", parts.query.empty() ? "" : "&", name, percent_encoded(value, false));
  }
  parts.headers["host"] = host_of(transfer.url);
  parts.headers["x-amz-content-sha256"] = "UNSIGNED-PAYLOAD";
  if (signing == Signing::with_keys && !token_.empty())
    parts.headers["x-amz-security-token"] = token_;
  if (request.expected == "") {
    parts.headers["if-none-match"] = "*";
  } else if (request.expected) {
    parts.headers["if-match"] = '"' + bare_etag(*request.expected) + '"';
  }
  if (signing == Signing::with_keys) sign(parts, {key_id_, secret_, region}, http_.now());

  if (!parts.query.empty()) transfer.url += "?" + parts.query;
  for (const auto& [name, value] : parts.headers) transfer.headers.push_back(name + ": " += value);
  return transfer;
}

CurlResponse S3Client::perform(const S3Request& request) {
  if (is_anonymous_) return perform(request, Signing::anonymous);
  auto answer = perform(request, Signing::with_keys);
  if (!has_default_keys_ || answer.status != 403) return answer;
  // The reply to a HEAD does not say why it is refused.
  const bool are_keys_refused = Failure(answer).refuses_keys();
  if (!are_keys_refused && request.method != "HEAD") return answer;
  auto without_keys = perform(request, Signing::anonymous);
  if (without_keys.status == 403) return answer;
  if (are_keys_refused && is_success(without_keys)) is_anonymous_ = true;
  return without_keys;
}

CurlResponse S3Client::perform(const S3Request& request, Signing signing) {
  constexpr int most_tries = 3;  // The time and the region can both be wrong.
  for (int tries = 1;; ++tries) {
    MutexLock lock(mutex_);
    const auto region = region_;
    lock.unlock();
    const auto offset = [&] { return http_.now() - std::chrono::system_clock::now(); };
    const auto signed_offset = offset();
    auto answer = http_.perform(signed_transfer(request, region, signing));
    // Swift refuses an unsigned listing with 412, though a listing has no condition.
    if (signing == Signing::anonymous && answer.status == 412 && request.key.empty()) {
      answer.status = 403;
    }
    const bool is_refusal = answer.status == 301 || answer.status == 400 || answer.status == 403;
    if (!is_refusal || tries == most_tries) return answer;
    const auto named = Failure(answer).region;
    if (is_plain(named) && named != region && answer.status != 403) {
      lock.lock();
      region_ = named;
    } else if (signing == Signing::anonymous ||
               std::chrono::abs(offset() - signed_offset) < harmless_skew) {
      return answer;
    }
  }
}

CurlResponse S3Client::checked(CurlResponse answer) const {
  const Failure failure(answer);
  const auto& code = failure.code;
  if (is_success(answer) && !failure.is_given) return answer;
  if (code == "NoSuchBucket") throw Error(Errc::not_found, "there is no bucket " + bucket, ENXIO);
  if (answer.status == 403 && !profile_problem_.empty())
    throw store_error(EACCES, profile_problem_);
  if (failure.refuses_keys()) {
    throw store_error(EACCES, fmt::format("the server refused the credentials: {} (set user and "
                                          "password in ferry.toml, or AWS_ACCESS_KEY_ID and "
                                          "AWS_SECRET_ACCESS_KEY)",
                                          code));
  }
  if (code == "RequestTimeTooSkewed") {
    throw store_error(EACCES,
                      "the server refused the time of the request (set this device's clock)");
  }
  if (!failure.region.empty() && (answer.status == 301 || code == "AuthorizationHeaderMalformed")) {
    throw store_error(EINVAL, "the bucket is in " + failure.region + " (set region or AWS_REGION)");
  }
  const auto reason = code.empty() ? "" : code + ": " + failure.message;
  if (mentions(code, {"slowdown", "throttl", "requestlimitexceeded"}) &&
      answer.header("retry-after").empty()) {
    throw Throttled("the server is too busy: " + reason, {});
  }
  if (code == "QuotaExceeded" || code == "EntityTooLarge") answer.status = 413;
  if (code == "AccessDenied") answer.status = 403;
  if (answer.status == 403 && key_id_.empty()) {
    throw store_error(EACCES,
                      "the server denies access without keys (set them in ferry.toml, in "
                      "~/.aws/credentials, or as AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY)");
  }
  // An upload in parts is gone once it has been completed, also if the reply to that was lost.
  if (code == "PreconditionFailed" || code == "NoSuchUpload") answer.status = 412;
  if (code == "RequestTimeout" || code == "BadDigest" || answer.status == 409 ||
      is_success(answer)) {
    throw store_error(EAGAIN, fmt::format("the server failed: HTTP {}, {}", answer.status, reason));
  }
  throw_http_error(answer, reason);
}

std::string content_md5(const Upload& upload) {
  constexpr std::uint64_t piece_bytes = 256U << 10U;
  MD5_CTX state;
  ::MD5Init(&state);
  std::string piece;
  for (std::uint64_t at = 0; at < upload.size; at += piece.size()) {
    throw_if_cancelled();
    piece.resize(std::min(piece_bytes, upload.size - at));
    upload.read_at(at, piece);
    ::MD5Update(&state, reinterpret_cast<const std::uint8_t*>(piece.data()), piece.size());
  }
  std::array<std::uint8_t, MD5_DIGEST_LENGTH> digest{};
  ::MD5Final(digest.data(), &state);
  return to_base64({reinterpret_cast<const char*>(digest.data()), digest.size()});
}

}  // namespace ferry::detail
