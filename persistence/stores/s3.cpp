// s3://BUCKET/PREFIX
#include <algorithm>
#include <cerrno>

#include "persistence/stores/clients/s3_client.hpp"
#include "persistence/system/paths.hpp"
#include "persistence/system/threads.hpp"

namespace ferry::detail {
namespace {

constexpr std::uint64_t part_bytes = 16U << 20U;
constexpr std::uint64_t most_parts = 10'000;
constexpr std::size_t longest_key = 1024 - 64;  // With room for the name of its lock file.

class S3Store final : public ObjectStore {
 public:
  explicit S3Store(const StoreSettings& settings) : client_(settings) {
    features = {.conditions = true,
                .atomic_put = true,
                .checks_version = true,
                .implicit_directories = true,
                .transfers = 16};
  }

  std::string put(const std::string& path, const Upload& upload,
                  const Expected& expected) override {
    if (upload.size > 2 * part_bytes) return put_in_parts(path, upload, expected);
    auto transfer = client_.request("PUT", path, {}, expected);
    transfer.upload = upload;
    return bare_etag(client_.send(transfer).header("etag"));
  }

  void get(const std::string& path, const std::string& version, std::uint64_t offset,
           std::uint64_t length, const Sink& sink) override {
    const auto check = [&](const std::string& etag) {
      if (version.empty() || etag == version) return;
      if (stat(path).value_or(ObjectInfo()).version != version) throw http_error({.status = 412});
    };
    client_.checked(
        get_range(client_.pool(), client_.request("GET", path), offset, length, check, sink));
  }

  void remove(const std::string& path, const Expected& expected) override {
    client_.send(client_.request("DELETE", path, {}, expected));
  }

  std::vector<ObjectInfo> query(const std::string& directory, const std::string& prefix) override {
    std::vector<ObjectInfo> found;
    std::string token;
    do {
      token = list_page(directory.empty() ? "" : directory + "/", prefix, token, 1000, found);
      check_listing(found.size());
    } while (!token.empty());
    return found;
  }

  /// One listing finds a file or a directory, where HEAD finds only a file.
  std::optional<ObjectInfo> stat(const std::string& path) override {
    const auto leaf = leaf_of(path);
    std::vector<ObjectInfo> found;
    const auto more = list_page(path.substr(0, path.size() - leaf.size()), leaf, "", 20, found);
    const auto match = std::ranges::find(found, leaf, &ObjectInfo::name);
    if (match != found.end()) return *match;
    found.clear();
    if (!more.empty()) list_page(path + "/", "", "", 1, found);
    return more.empty() || found.empty() ? std::nullopt : std::optional(ObjectInfo{leaf, true});
  }

  std::string rename(const std::string& from, const std::string& to, const Expected& expected_from,
                     const Expected& expected_to) override {
    auto copy = client_.request("PUT", to, {}, expected_to);
    copy.headers.push_back("x-amz-copy-source: " + percent_encoded(client_.bucket + "/" + from));
    copy.upload = Upload();
    const auto answer = client_.pool().perform(copy);
    if (answer.status == 400) throw store_error(EXDEV, "it is too large for the store to copy");
    client_.checked(answer);
    with_retries([&] { remove(from, expected_from); });  // A retry of both would find the copy.
    return {};
  }

  void check_path(const std::string& path) override {
    if (path.size() > longest_key) throw store_error(ENAMETOOLONG, "S3 takes no path so long");
  }

 private:
  /// Returns the token of the next page, if there is one.
  std::string list_page(const std::string& base, const std::string& prefix,
                        const std::string& token, int most, std::vector<ObjectInfo>& found) {
    S3Client::Query query{{"delimiter", "/"},
                          {"encoding-type", "url"},
                          {"list-type", "2"},
                          {"max-keys", std::to_string(most)},
                          {"prefix", base + prefix}};
    if (!token.empty()) query["continuation-token"] = token;
    const auto document =
        parse_xml(client_.send(client_.request("GET", "", query)).body, "ListBucketResult");
    const auto page = document.document_element();
    const auto name_of = [&, is_encoded = !page.child("EncodingType").empty()](std::string key) {
      if (is_encoded) std::ranges::replace(key, '+', ' ');
      if (is_encoded) key = percent_decoded(key);
      return without_slash(key.substr(std::min(base.size(), key.size())));
    };
    for (const auto& each : page.children("Contents")) {
      found.push_back({name_of(each.child_value("Key")), false,
                       number_from(each.child_value("Size")),
                       time_from(each.child_value("LastModified"), "%Y-%m-%dT%T"),
                       bare_etag(each.child_value("ETag"))});
    }
    for (const auto& each : page.children("CommonPrefixes")) {
      found.push_back({name_of(each.child_value("Prefix")), true});
    }
    if (!page.child("IsTruncated").text().as_bool()) return {};
    const std::string next = page.child_value("NextContinuationToken");
    return !next.empty() && next != token ? next : throw store_error(EIO, "its listing breaks off");
  }

  std::string put_in_parts(const std::string& path, const Upload& upload,
                           const Expected& expected) {
    auto begin = client_.request("POST", path, {{"uploads", ""}});
    begin.upload = Upload();
    const std::string id = parse_xml(client_.send(begin).body, "InitiateMultipartUploadResult")
                               .document_element()
                               .child_value("UploadId");
    const auto each = std::max(part_bytes, upload.size / most_parts + 1);
    std::vector<std::string> etags((upload.size + each - 1) / each);
    try {
      in_parallel(etags.size(), 3, [&](std::size_t index) {
        auto part = client_.request("PUT", path,
                                    {{"partNumber", std::to_string(index + 1)}, {"uploadId", id}});
        part.upload = {std::min(each, upload.size - index * each),
                       [&](auto at, auto buffer) { upload.read_at(index * each + at, buffer); }};
        etags[index] = with_retries([&] { return bare_etag(client_.send(part).header("etag")); });
      });
      std::string list = "<CompleteMultipartUpload>";
      for (std::size_t index = 0; index < etags.size(); ++index) {
        list += "<Part><PartNumber>" + std::to_string(index + 1) + "</PartNumber><ETag>\"" +
                etags[index] + "\"</ETag></Part>";
      }
      auto end = client_.request("POST", path, {{"uploadId", id}}, expected);
      end.upload = upload_of(list += "</CompleteMultipartUpload>");
      client_.send(end);
      return {};
    } catch (const Error&) {
      tidy_up([&] { client_.send(client_.request("DELETE", path, {{"uploadId", id}})); });
      throw;
    }
  }

  S3Client client_;
};
FERRY_STORE(S3Store, "s3");

}  // namespace
}  // namespace ferry::detail
