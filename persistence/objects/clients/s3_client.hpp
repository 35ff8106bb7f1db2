#pragma once

#include "persistence/base/mutex.hpp"
#include "persistence/objects/clients/http.hpp"
#include "persistence/objects/clients/s3_signature.hpp"

namespace ferry::detail {

struct S3Request {
  std::string method;
  std::string key;
  std::map<std::string, std::string> query;
  Expected expected;
  std::map<std::string, std::string> headers;  ///< By lower-case name.
  CurlTransfer transfer;                       ///< Its body and limits. The rest is filled in.
};

/// Signed requests to one bucket. Any thread may call it.
class S3Client {
 public:
  explicit S3Client(const StoreSettings& settings);

  /// If the server refuses the time or the region of the signature, it signs again with the
  /// server's own, and keeps to those.
  CurlResponse perform(const S3Request& request);
  /// Throws unless the answer is a success with no error in its body.
  CurlResponse checked(CurlResponse answer) const;
  CurlResponse send(const S3Request& request) { return checked(perform(request)); }

  const std::string bucket;

 private:
  enum class Signing : bool { with_keys, anonymous };
  CurlTransfer signed_transfer(const S3Request& request, const std::string& region,
                               Signing signing) const;
  CurlResponse perform(const S3Request& request, Signing signing);

  std::string endpoint_;  ///< Empty for Amazon's own.
  std::string key_id_;    ///< Empty for anonymous access.
  std::string secret_;
  std::string token_;
  bool has_default_keys_;  ///< Nobody has said that the keys are for this server.
  std::string profile_problem_;
  std::atomic<bool> is_anonymous_;
  Mutex mutex_;
  std::string region_ FERRY_GUARDED_BY(mutex_);
  HttpClient http_;
};

/// The value of a Content-MD5 header. It reads all of `upload`.
std::string content_md5(const Upload& upload);

}  // namespace ferry::detail
