// s3://BUCKET/PREFIX
#include <algorithm>
#include <cerrno>
#include <sstream>
#include <utility>

#include "persistence/base/cancellation.hpp"
#include "persistence/base/parallel.hpp"
#include "persistence/base/paths.hpp"
#include "persistence/base/retries.hpp"
#include "persistence/objects/clients/s3_client.hpp"

namespace ferry::detail {
namespace {

constexpr std::uint64_t part_bytes = 16U << 20U;
constexpr std::uint64_t most_parts = 10'000;
constexpr std::size_t longest_key = 1024 - 64;  // With room for the name of its lock file.
constexpr std::uint64_t always_summed_bytes = 64U << 10U;

/// The ETag in the reply to a write is the proof that it took place.
std::string confirmed(const std::string& etag) {
  auto version = bare_etag(etag);
  if (version.empty()) throw store_error(EAGAIN, "the server has not confirmed it with an ETag");
  return version;
}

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
    const S3Request request{"PUT", path, {}, expected, {}, {.upload = upload}};
    // A put with no condition goes on while its lock file is made, and only its last byte waits for
    // that. A checksum needs that byte first, so such a put has one only where the server insists.
    if (expected || upload.size <= always_summed_bytes || demands_checksum_) {
      return put_with_checksum(request);
    }
    auto answer = client_.perform(request);
    if (answer.status != 400) return version_in(std::move(answer));
    auto version = put_with_checksum(request);
    demands_checksum_ = true;
    return version;
  }

  void get(const std::string& path, const std::string& version, std::uint64_t offset,
           std::uint64_t length, const Sink& sink) override {
    client_.checked(get_range(
        *this, {path, version, offset, length, sink}, {}, [&](const CurlTransfer& transfer) {
          return client_.perform({.method = "GET", .key = path, .transfer = transfer});
        }));
  }

  void remove(const std::string& path, const Expected& expected) override {
    check_done(client_.send({"DELETE", path, {}, expected}));
  }

  std::vector<ObjectInfo> query(const std::string& directory, const std::string& prefix) override {
    return list(directory.empty() ? "" : directory + "/", prefix, 1000, SIZE_MAX).entries;
  }

  std::optional<ObjectInfo> stat(const std::string& path) override try {
    return stat_by_listing(path);
  } catch (const Error& error) {
    if (error.os_error() != EACCES) throw;
    return stat_without_parent(path, error);
  }

  std::string rename(const std::string& from, const std::string& to, const Expected& expected_from,
                     const Expected& expected_to) override {
    S3Request copy{"PUT", to, {}, expected_to};
    copy.headers["x-amz-copy-source"] = percent_encoded(client_.bucket + "/" + from);
    if (expected_from) {
      copy.headers["x-amz-copy-source-if-match"] = '"' + bare_etag(*expected_from) + '"';
    }
    copy.transfer = {.upload = Upload(), .longest_silence = silence_while_working};
    const auto answer = client_.perform(copy);
    if (answer.status == 400) throw store_error(EXDEV, "it is too large for the store to copy");
    auto version = confirmed(result_in(answer, "CopyObjectResult", "ETag"));
    with_retries([&] { remove(from, expected_from); });  // A retry of both would find the copy.
    return version;
  }

  void check_path(const std::string& path) override {
    if (path.size() > longest_key) throw store_error(ENAMETOOLONG, "S3 takes no path so long");
    if (!is_utf8(path)) throw store_error(EINVAL, "S3 takes only names in UTF-8");
  }

 private:
  struct Listing {
    std::vector<ObjectInfo> entries;
    bool has_more = false;
  };

  std::string version_in(CurlResponse answer) {
    answer = client_.checked(std::move(answer));
    check_done(answer);
    return confirmed(answer.header("etag"));
  }

  /// A bucket with Object Lock takes no upload without a checksum.
  std::string put_with_checksum(S3Request request) {
    request.headers["content-md5"] = content_md5(*request.transfer.upload);
    auto answer = client_.checked(client_.perform(request));
    // SeaweedFS makes a real directory of a marker, and gives that no ETag.
    if (request.key.ends_with('/') && answer.header("etag").empty() &&
        stat(without_slash(request.key)))
      return {};
    return version_in(std::move(answer));
  }

  std::string result_in(const CurlResponse& answer, std::string_view root, const char* field) {
    return parse_xml(client_.checked(answer), root).document_element().child_value(field);
  }

  /// One listing finds a file or a directory, where HEAD finds only a file.
  std::optional<ObjectInfo> stat_by_listing(const std::string& path) {
    const auto leaf = leaf_of(path);
    // The file's own key comes before all others that start with it. The directory's need not.
    const auto [found, has_more] = list(path.substr(0, path.size() - leaf.size()), leaf, 20, 1);
    const auto match = std::ranges::find(found, leaf, &ObjectInfo::name);
    if (match != found.end()) return *match;
    if (!has_more || list(path + "/", "", 1, 1).entries.empty()) return std::nullopt;
    return ObjectInfo{leaf, true};
  }

  /// For credentials that may not list the directory above `path`; `refusal` says so.
  std::optional<ObjectInfo> stat_without_parent(const std::string& path, const Error& refusal) {
    const auto head = client_.perform({"HEAD", path});
    if (head.status != 403 && head.status != 404) {
      return ObjectInfo{leaf_of(path), false, number_from(head.header("content-length")),
                        http_time(head.header("last-modified")), version_in(head)};
    }
    try {
      // If this is allowed, the credentials are for just this prefix, even while it has no keys.
      list(path + "/", "", 1, 1);
      return ObjectInfo{leaf_of(path), true};
    } catch (const Error& error) {
      if (error.os_error() != EACCES) throw;
    }
    // Amazon answers 403 for a missing key too, if the bucket may not be listed.
    if (head.status == 403) throw refusal;
    return std::nullopt;
  }

  /// Reads pages of `page_size` until it has `enough` entries. A page can be empty and not the
  /// last.
  Listing list(const std::string& base, const std::string& prefix, int page_size,
               std::size_t enough) {
    S3Request request{"GET",
                      "",
                      {{"delimiter", "/"},
                       {"encoding-type", "url"},
                       {"list-type", "2"},
                       {"max-keys", std::to_string(page_size)},
                       {"prefix", base + prefix}}};
    Listing listing;
    for (std::size_t pages = 1;; ++pages) {
      const auto document = parse_xml(client_.send(request), "ListBucketResult");
      const auto page = document.document_element();
      read_page(page, base, listing.entries);
      check_listing(std::max(listing.entries.size(), pages));
      const std::string next = page.child_value("NextContinuationToken");
      listing.has_more = page.child("IsTruncated").text().as_bool(!next.empty());
      if (!listing.has_more || listing.entries.size() >= enough) return listing;
      if (next.empty() || std::exchange(request.query["continuation-token"], next) == next) {
        throw store_error(EIO, "its listing breaks off");
      }
    }
  }

  static void read_page(pugi::xml_node page, const std::string& base,
                        std::vector<ObjectInfo>& found) {
    const bool is_encoded = !page.child("EncodingType").empty();
    const auto add = [&](std::string key, ObjectInfo info) {
      if (is_encoded) std::ranges::replace(key, '+', ' ');
      if (is_encoded) key = percent_decoded(key);
      const auto slash = key.find('/', base.size());
      if (key.empty() || !key.starts_with(base) || slash < key.size() - 1) {
        throw store_error(EIO, "its listing has a key that was not asked for");
      }
      info.name = key.substr(base.size(), slash - base.size());
      info.is_directory |= slash != std::string::npos;
      found.push_back(std::move(info));
    };
    const auto before = found.size();
    for (const auto& each : page.children("Contents")) {
      add(each.child_value("Key"),
          {.size = number_from(each.child_value("Size")),
           .modified = time_from(each.child_value("LastModified"), "%Y-%m-%dT%T"),
           .version = bare_etag(each.child_value("ETag"))});
    }
    for (const auto& each : page.children("CommonPrefixes")) {
      add(each.child_value("Prefix"), {.is_directory = true});
    }
    if (found.size() - before < number_from(page.child_value("KeyCount"))) {
      throw store_error(EAGAIN, "its listing has fewer keys than it counts");
    }
  }

  std::string put_in_parts(const std::string& path, const Upload& upload,
                           const Expected& expected) {
    const auto id =
        result_in(client_.perform({"POST", path, {{"uploads", ""}}, {}, {}, {.upload = Upload()}}),
                  "InitiateMultipartUploadResult", "UploadId");
    if (id.empty()) throw store_error(EAGAIN, "the server has not begun the upload");
    const auto each = std::max(part_bytes, upload.size / most_parts + 1);
    std::vector<std::string> etags((upload.size + each - 1) / each);
    try {
      in_parallel(etags.size(), 3, [&](std::size_t index) {
        S3Request part{"PUT", path, {{"partNumber", std::to_string(index + 1)}, {"uploadId", id}}};
        part.transfer.upload = {
            std::min(each, upload.size - index * each),
            [&](auto at, auto buffer) { upload.read_at(index * each + at, buffer); }};
        etags[index] = with_retries([&] { return put_with_checksum(part); });
      });
      const auto parts = list_of_parts(etags);
      S3Request end{"POST", path, {{"uploadId", id}}, expected};
      end.transfer = {.headers = {"Content-Type: application/xml"},
                      .upload = upload_of(parts),
                      .longest_silence = silence_while_working};
      return with_retries([&] {
        return confirmed(result_in(client_.perform(end), "CompleteMultipartUploadResult", "ETag"));
      });
    } catch (const Error&) {
      tidy_up([&] { client_.send({"DELETE", path, {{"uploadId", id}}}); });
      throw;
    }
  }

  static std::string list_of_parts(const std::vector<std::string>& etags) {
    pugi::xml_document document;
    auto list = document.append_child("CompleteMultipartUpload");
    for (std::size_t index = 0; index < etags.size(); ++index) {
      auto part = list.append_child("Part");
      part.append_child("PartNumber").text() = index + 1;
      part.append_child("ETag").text() = ('"' + etags[index] + '"').c_str();
    }
    std::ostringstream text;
    list.print(text, "", pugi::format_raw);
    return text.str();
  }

  S3Client client_;
  std::atomic<bool> demands_checksum_ = false;
};
FERRY_STORE(S3Store, "s3");

}  // namespace
}  // namespace ferry::detail
