#include "persistence/objects/clients/http.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>

#include "persistence/base/paths.hpp"
#include "persistence/base/retries.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;
using std::chrono::steady_clock;
using std::chrono::system_clock;

/// A server that asks for a longer pause is asked again after this one.
constexpr std::chrono::seconds longest_retry_after = 5min;
/// A 503 that names no pause is how nginx limits a rate, but also how a proxy says that its server
/// is down.
constexpr auto patience_with_bare_503 = 8s;

struct PrefixRemover final : pugi::xml_tree_walker {
  bool for_each(pugi::xml_node& node) override {
    const std::string name = node.name();
    if (name.find(':') != std::string::npos) node.set_name(name.substr(name.find(':') + 1).c_str());
    return true;
  }
};

/// The pause that a 429 or 503 asks for, if it names one.
std::optional<std::chrono::seconds> retry_after(const CurlResponse& answer) {
  const auto text = answer.header("retry-after");
  if (text.empty() || (answer.status != 429 && answer.status != 503)) return std::nullopt;
  if (const auto seconds = number_from(text)) {
    return std::chrono::seconds(std::min<std::uint64_t>(*seconds, longest_retry_after.count()));
  }
  const auto date = answer.header("date");
  const auto left = http_time(text) - (date.empty() ? system_clock::now() : http_time(date));
  return std::clamp(std::chrono::ceil<std::chrono::seconds>(left), 0s, longest_retry_after);
}

bool is_labelled_html(const CurlResponse& answer) {
  return mentions(answer.header("content-type"), {"html"});
}

bool is_web_page(const CurlResponse& answer) {
  const auto start = std::string_view(answer.body).substr(0, 512);
  return mentions(start, {"<html", "<!doctype html"}) ||
         (is_labelled_html(answer) && mentions(start, {"<"}) && !mentions(start, {"<?xml"}));
}

Error web_page_error() {
  return store_error(EHOSTUNREACH,
                     "a web page came in place of the store's answer (check the URL and its "
                     "scheme, and whether this network wants a login)");
}

/// Checks the reply to one GET, and passes on the bytes that were asked for.
class RangeReceiver {
 public:
  /// Ends a transfer that goes on past the range.
  struct HasEnough {};

  RangeReceiver(ObjectStore& store, const RangeRead& read)
      : store_(store), read_(read), left_(read.length) {}

  [[nodiscard]] bool has_begun() const { return has_begun_; }

  void begin(const CurlResponse& answer) {
    has_begun_ = true;
    const auto range = answer.header("content-range");
    if (answer.status == 200 && range.empty()) {
      size_ = number_from(answer.header("content-length"));
      to_skip_ = read_.offset;
    } else {
      size_ = number_from(after(range, "/"));
      const auto start = answer.status == 416 ? read_.offset : number_from(after(range, "bytes "));
      if (!start || *start > read_.offset) {
        throw store_error(EIO, "the server sent another range than was asked for");
      }
      to_skip_ = read_.offset - *start;
    }
    check_identity(answer);
  }

  void take(std::string_view bytes) {
    const auto skipped = std::min<std::uint64_t>(to_skip_, bytes.size());
    const auto wanted = bytes.substr(skipped, left_);
    to_skip_ -= skipped;
    left_ -= wanted.size();
    read_.sink(wanted);
    if (skipped + wanted.size() < bytes.size()) throw HasEnough();
  }

  void end() const {
    const auto reached = read_.offset + (read_.length - left_);
    if (left_ > 0 && size_ && reached < *size_) {
      throw store_error(EAGAIN, "the server sent only a part of what was asked for");
    }
  }

 private:
  static bool is_md5(const std::string& etag) {
    return etag.size() == 32 && etag.find_first_not_of("0123456789abcdef") == std::string::npos;
  }

  void check_identity(const CurlResponse& answer) {
    const auto etag = bare_etag(answer.header("etag"));
    const bool has_version = !read_.version.empty();
    const bool may_be_page =
        answer.status == 200 && is_labelled_html(answer) && (etag.empty() || etag != read_.version);
    if (size_ && !may_be_page && (!has_version || etag == read_.version)) return;
    // A GET and a listing may spell one ETag differently, but two hashes are two contents.
    if (is_md5(etag) && is_md5(read_.version) && etag != read_.version) throw changed_error();
    const auto info = store_.stat(read_.path);
    if (has_version && (!info || info->version != read_.version)) throw changed_error();
    if (!info || info->is_directory) throw missing_error();
    if (!info->size) return;
    const bool names_a_file = !etag.empty() || !answer.header("last-modified").empty();
    if (may_be_page && (size_ ? size_ != info->size : !names_a_file)) throw web_page_error();
    if (size_ && size_ != info->size) {
      throw store_error(EAGAIN, "the server sent a file of another size than it lists");
    }
    size_ = info->size;
  }

  ObjectStore& store_;
  const RangeRead& read_;
  bool has_begun_ = false;
  std::optional<std::uint64_t> size_;  ///< Of the whole file.
  std::uint64_t to_skip_ = 0;
  std::uint64_t left_;
};

}  // namespace

void throw_http_error(const CurlResponse& answer, const std::string& reason) {
  static const std::map<long, std::pair<int, const char*>> meanings{
      {403, {EACCES, "the server denies access"}},
      {404, {ENOENT, "No such file or directory"}},
      {405, {EROFS, "the server does not allow that"}},
      {408, {EAGAIN, "the server gave up waiting"}},
      {410, {ENOENT, "No such file or directory"}},
      {412, {ESTALE, "it has changed in the store"}},
      {413, {ENOSPC, "the store is full, or takes no file so large"}},
      {414, {ENAMETOOLONG, "the server takes no path so long"}},
      {423, {EBUSY, "another writer has locked it"}},
      {429, {EAGAIN, "the server is too busy"}},
      {501, {ENOTSUP, "the server cannot do that"}},
      {503, {EAGAIN, "the server is busy or down"}},
      {507, {ENOSPC, "the store is full"}},
      {511, {EHOSTUNREACH, "this network wants a login"}}};
  std::pair<int, std::string> meaning{answer.status >= 500 ? EAGAIN : EIO, "the server failed"};
  if (const auto found = meanings.find(answer.status); found != meanings.end()) {
    meaning = found->second;
  } else if (answer.status / 100 == 3) {
    meaning.second = "the server has moved it to " + answer.header("location");
  } else if (answer.code != CURLE_OK) {
    meaning.second = libcurl().easy_strerror(answer.code);
  }
  if (meaning.first == ENOENT) throw store_error(ENOENT, meaning.second);
  const auto message = fmt::format("{}: HTTP {}{}{}", meaning.second, answer.status,
                                   reason.empty() ? "" : ", ", reason);
  if (const auto pause = retry_after(answer)) throw Throttled(message, *pause);
  if (answer.status == 429) throw Throttled(message, {});
  if (answer.status == 503) throw Throttled(message, {}, patience_with_bare_503);
  if (answer.status >= 500 && meaning.first == EAGAIN) throw ServerFailure(message);
  throw store_error(meaning.first, message);
}

void check_done(const CurlResponse& answer) {
  if (!is_success(answer)) throw_http_error(answer);
  if (answer.status == 201 || answer.status == 204) return;
  if (is_web_page(answer)) throw web_page_error();
  if (answer.status != 200) {
    throw store_error(EAGAIN,
                      fmt::format("the server has not confirmed it: HTTP {}", answer.status));
  }
}

CurlResponse HttpClient::perform(CurlTransfer transfer) {
  if (const auto left = resumes_at_.load() - steady_clock::now(); left > 0s) {
    throw Throttled("the server is too busy, and has asked for a pause",
                    std::chrono::ceil<std::chrono::milliseconds>(left));
  }
  transfer.headers.emplace_back("Expect:");  // Or each upload would wait for a round trip first.
  auto answer = pool_.perform(transfer);
  // The Date of a download is as old as the download was long.
  const auto date = http_time(answer.header("date"));
  if (date != system_clock::time_point() && (!transfer.sink_for || !is_success(answer))) {
    clock_offset_ = date - system_clock::now();
  }
  if (const auto pause = retry_after(answer)) resumes_at_ = steady_clock::now() + *pause;
  return answer;
}

std::string bare_etag(std::string etag) {
  if (etag.starts_with("W/")) etag.erase(0, 2);
  std::erase_if(etag, [](unsigned char each) { return each == '"' || each < ' '; });
  return etag;
}

system_clock::time_point http_time(const std::string& text) {
  return time_from(text, "%a, %d %b %Y %T");
}

CurlResponse get_range(ObjectStore& store, const RangeRead& read, CurlTransfer transfer,
                       const std::function<CurlResponse(const CurlTransfer&)>& perform) try {
  RangeReceiver receiver(store, read);
  const auto has_file = [](const CurlResponse& answer) {
    return answer.status == 200 || answer.status == 206;
  };
  transfer.range = range_text(read.offset, read.length);
  transfer.sink_for = [&](const CurlResponse& answer) -> Sink {
    if (!has_file(answer)) return nullptr;
    receiver.begin(answer);
    return [&](std::string_view bytes) { receiver.take(bytes); };
  };
  auto answer = perform(transfer);
  // 416 is for a range that starts past the end, and some servers give 204 for an empty file.
  const bool has_no_bytes = answer.status == 416 || answer.status == 204;
  if (!has_no_bytes && !is_success(answer)) return answer;
  if (!has_no_bytes && !has_file(answer)) throw_http_error(answer);
  if (has_no_bytes) answer.status = 416;
  if (!receiver.has_begun()) receiver.begin(answer);
  receiver.end();
  return {.status = 206};
} catch (const RangeReceiver::HasEnough&) {
  return {.status = 206};
}

pugi::xml_document parse_xml(const CurlResponse& answer, std::string_view root) {
  pugi::xml_document document;
  PrefixRemover remover;
  // A name keeps its carriage returns and its spaces.
  constexpr auto options = (pugi::parse_default & ~pugi::parse_eol) | pugi::parse_ws_pcdata_single;
  const bool is_whole = document.load_buffer(answer.body.data(), answer.body.size(), options);
  document.traverse(remover);
  const std::string_view found = document.document_element().name();
  if (is_whole && found == root) return document;
  if (found != root && is_web_page(answer)) throw web_page_error();
  const bool has_other_text = found.empty() && !mentions(answer.body, {"<"}) &&
                              answer.body.find_first_not_of(" \t\r\n") != std::string::npos;
  if (!has_other_text && (!is_whole || found.empty())) {
    throw store_error(EAGAIN, fmt::format("the server's answer ends before its {} does", root));
  }
  throw Error(Errc::corrupt,
              fmt::format("the server's answer is no {} (check the URL and its scheme)", root),
              EIO);
}

}  // namespace ferry::detail
