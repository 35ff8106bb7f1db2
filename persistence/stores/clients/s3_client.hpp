#pragma once

#include "persistence/stores/clients/http.hpp"

namespace ferry::detail {

/// Signed requests to one bucket.
class S3Client {
 public:
  /// Sorted, as libcurl signs a query in the order in which it is given.
  using Query = std::map<std::string, std::string>;

  explicit S3Client(const StoreSettings& settings);

  [[nodiscard]] Transfer request(const std::string& method, const std::string& key,
                                 const Query& query = {}, const Expected& expected = {}) const;
  /// Throws unless it succeeds.
  Response send(const Transfer& transfer) { return checked(pool_.perform(transfer)); }
  Response checked(Response answer) const;
  CurlPool& pool() { return pool_; }

  const std::string bucket;

 private:
  std::string base_;
  std::string token_;
  CurlPool pool_;
};

}  // namespace ferry::detail
