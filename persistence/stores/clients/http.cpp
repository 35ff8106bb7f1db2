#include "persistence/stores/clients/http.hpp"

#include <fmt/core.h>

#include <cerrno>

namespace ferry::detail {
namespace {

struct HasEnough {};

struct PrefixRemover final : pugi::xml_tree_walker {
  bool for_each(pugi::xml_node& node) override {
    const std::string name = node.name();
    if (name.find(':') != std::string::npos) node.set_name(name.substr(name.find(':') + 1).c_str());
    return true;
  }
};

}  // namespace

Error http_error(const Response& answer, const std::string& reason) {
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
      {507, {ENOSPC, "the store is full"}}};
  std::pair<int, std::string> meaning{answer.status >= 500 ? EAGAIN : EIO, "the server failed"};
  if (const auto found = meanings.find(answer.status); found != meanings.end()) {
    meaning = found->second;
  } else if (answer.status / 100 == 3) {
    meaning.second = "the server has moved it to " + answer.header("location");
  } else if (answer.code != CURLE_OK) {
    meaning.second = ::curl_easy_strerror(answer.code);
  }
  if (meaning.first == ENOENT) return store_error(ENOENT, meaning.second);
  return store_error(meaning.first, fmt::format("{}: HTTP {}{}{}", meaning.second, answer.status,
                                                reason.empty() ? "" : ", ", reason));
}

std::string bare_etag(std::string etag) {
  if (etag.starts_with("W/")) etag.erase(0, 2);
  std::erase_if(etag, [](unsigned char each) { return each == '"' || each < ' '; });
  return etag;
}

Response get_range(CurlPool& pool, Transfer transfer, std::uint64_t offset, std::uint64_t length,
                   const std::function<void(const std::string&)>& check, const Sink& sink) try {
  transfer.range = range_text(offset, length);
  bool is_checked = false;
  transfer.sink_for = [&](const Response& answer) -> Sink {
    if (answer.status / 100 != 2) return nullptr;
    check(bare_etag(answer.header("etag")));
    is_checked = true;
    if (answer.status != 206) {
      return [&](std::string_view bytes) {
        const auto skipped = std::min<std::uint64_t>(offset, bytes.size());
        const auto wanted = bytes.substr(skipped, length);
        offset -= skipped;
        length -= wanted.size();
        sink(wanted);
        if (skipped + wanted.size() < bytes.size()) throw HasEnough();
      };
    }
    if (answer.header("content-range").starts_with(fmt::format("bytes {}-", offset))) return sink;
    throw store_error(EIO, "the server sent another range than was asked for");
  };
  auto answer = pool.perform(transfer);
  if (answer.status == 416) answer.status = 206;
  if (is_success(answer) && !is_checked) check(bare_etag(answer.header("etag")));
  return answer;
} catch (const HasEnough&) {
  return {.status = 206};
}

pugi::xml_document parse_xml(const std::string& text, std::string_view root) {
  pugi::xml_document document;
  PrefixRemover remover;
  const bool is_xml = document.load_buffer(text.data(), text.size(),
                                           pugi::parse_default | pugi::parse_ws_pcdata_single);
  if (is_xml && document.traverse(remover) && document.document_element().name() == root) {
    return document;
  }
  throw Error(Errc::corrupt,
              fmt::format("the server's answer is no {} (check the URL and its scheme)", root),
              EIO);
}

}  // namespace ferry::detail
