#include "persistence/stores/clients/s3_client.hpp"

#include <fmt/core.h>

#include <cerrno>

#include "persistence/system/paths.hpp"

namespace ferry::detail {
namespace {

std::string region_of(const StoreSettings& settings) {
  auto region = settings.option("region", "AWS_REGION");
  if (region.empty()) region = settings.option("region", "AWS_DEFAULT_REGION");
  return region.empty() ? "us-east-1" : region;
}

std::string base_of(const StoreSettings& settings) {
  const auto endpoint = without_slash(settings.option("endpoint"));
  if (endpoint.empty()) {
    const auto host = fmt::format("s3.{}.amazonaws.com", region_of(settings));
    // The certificate covers only one level of names.
    return settings.host.find('.') == std::string::npos
               ? fmt::format("https://{}.{}", settings.host, host)
               : fmt::format("https://{}/{}", host, settings.host);
  }
  if (!endpoint.starts_with("http://") && !endpoint.starts_with("https://")) {
    throw store_error(EINVAL, "the endpoint " + endpoint + " must start with https:// or http://");
  }
  return endpoint + "/" + percent_encoded(settings.host);
}

StoreSettings named_after(StoreSettings settings, const std::string& base) {
  const auto start = base.find("://") + 3;
  settings.host = base.substr(start, base.find('/', start) - start);
  return settings;
}

}  // namespace

S3Client::S3Client(const StoreSettings& settings)
    : bucket(settings.host),
      base_(base_of(settings)),
      token_(settings.option("session_token")),
      pool_(named_after(settings, base_),
            [signs = !settings.user.empty(),
             scope = "aws:amz:" + region_of(settings) + ":s3"](CURL* handle) {
              if (signs) ::curl_easy_setopt(handle, CURLOPT_AWS_SIGV4, scope.c_str());
            }) {}

Transfer S3Client::request(const std::string& method, const std::string& key, const Query& query,
                           const Expected& expected) const {
  Transfer transfer{
      base_ + "/" + percent_encoded(key), method, {"x-amz-content-sha256: UNSIGNED-PAYLOAD"}};
  char separator = '?';
  for (const auto& [name, value] : query) {
    transfer.url += fmt::format("{}{}={}", separator, name, percent_encoded(value, false));
    separator = '&';
  }
  if (!token_.empty()) transfer.headers.push_back("x-amz-security-token: " + token_);
  if (expected) {
    transfer.headers.push_back(expected->empty() ? "If-None-Match: *"
                                                 : "If-Match: \"" + *expected + "\"");
  }
  transfer.has_no_body = method == "HEAD";
  return transfer;
}

Response S3Client::checked(Response answer) const {
  pugi::xml_document document;
  // A copy, or the end of a multipart upload, can still fail after its 200.
  if (answer.body.size() < 1U << 16U) document.load_string(answer.body.c_str());
  const std::string code = document.child("Error").child_value("Code");
  if (is_success(answer) && code.empty()) return answer;
  if (code == "NoSuchBucket") throw Error(Errc::not_found, "there is no bucket " + bucket, ENXIO);
  if (code == "InvalidAccessKeyId" || code == "SignatureDoesNotMatch" || code == "ExpiredToken") {
    throw store_error(EACCES, fmt::format("the server refused the credentials: {} (set user and "
                                          "password in ferry.toml, or AWS_ACCESS_KEY_ID and "
                                          "AWS_SECRET_ACCESS_KEY)",
                                          code));
  }
  if (const auto region = answer.header("x-amz-bucket-region");
      !region.empty() && (answer.status == 301 || code == "AuthorizationHeaderMalformed")) {
    throw store_error(EINVAL, "the bucket is in " + region + " (set region or AWS_REGION)");
  }
  if (code == "QuotaExceeded" || code == "EntityTooLarge") answer.status = 413;
  if (code == "PreconditionFailed") answer.status = 412;
  if (code == "RequestTimeout" || answer.status == 409 || is_success(answer)) answer.status = 503;
  throw http_error(
      answer, code.empty() ? "" : code + ": " + document.child("Error").child_value("Message"));
}

}  // namespace ferry::detail
