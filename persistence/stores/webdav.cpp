// dav://HOST/PATH and davs://HOST/PATH
#include <fmt/core.h>

#include <cerrno>

#include "persistence/stores/clients/http.hpp"
#include "persistence/system/paths.hpp"

namespace ferry::detail {
namespace {

class DavStore final : public ObjectStore {
 public:
  explicit DavStore(const StoreSettings& settings)
      : base_((settings.scheme == "davs" ? "https://" : "http://") + settings.host + "/"),
        owner_("ferry-" + settings.writer),
        pool_(settings) {
    features = {.locks = true, .checks_version = true, .transfers = 16, .moves_directories = true};
  }

  std::string put(const std::string& path, const Upload& upload,
                  const Expected& /*expected*/) override {
    auto transfer = request(path.ends_with('/') ? "MKCOL" : "PUT", path, {path});
    if (!path.ends_with('/')) transfer.upload = upload;
    const auto answer = pool_.perform(transfer);
    const bool may_be_there = path.ends_with('/') && (answer.status == 405 || answer.status == 403);
    if (!may_be_there || !stat(without_slash(path))) checked(answer);
    const std::lock_guard lock(mutex_);
    if (locks_.contains(path)) locks_[path].is_placeholder = false;
    return {};
  }

  void get(const std::string& path, const std::string& version, std::uint64_t offset,
           std::uint64_t length, const Sink& sink) override {
    const auto check = [&](const std::string& etag) {
      if (version.empty() || etag == version) return;
      if (stat(path).value_or(ObjectInfo()).version != version) throw http_error({.status = 412});
    };
    checked(get_range(pool_, request("GET", path), offset, length, check, sink));
  }

  void remove(const std::string& path, const Expected& /*expected*/) override {
    checked(pool_.perform(request("DELETE", path, {path})));
    take_lock(path);
  }

  std::vector<ObjectInfo> query(const std::string& directory, const std::string&) override {
    return describe(directory.empty() ? "" : directory + "/", 1);
  }

  std::optional<ObjectInfo> stat(const std::string& path) override try {
    if (lock_on(path).is_placeholder) return std::nullopt;
    const auto found = describe(path, 0);
    return found.empty() ? std::nullopt : std::optional(found.front());
  } catch (const Error& error) {
    if (error.os_error() != ENOENT) throw;
    return std::nullopt;
  }

  std::string rename(const std::string& from, const std::string& to, const Expected&,
                     const Expected&) override {
    if (from.ends_with('/')) return move_directory(from, to), "";
    auto transfer = request("MOVE", from, {from, to});
    transfer.headers.push_back("Destination: " + base_ + percent_encoded(to));
    transfer.headers.emplace_back("Overwrite: T");
    checked(pool_.perform(transfer));
    take_lock(from);
    const std::lock_guard lock(mutex_);
    locks_[to].is_placeholder = false;
    return {};
  }

  void lock(const std::string& path, std::chrono::seconds time) override {
    const auto body = fmt::format(
        "<lockinfo xmlns='DAV:'><lockscope><exclusive/></lockscope><locktype><write/></locktype>"
        "<owner>{}</owner></lockinfo>",
        owner_);
    const auto held = lock_on(path).token;
    auto transfer = request("LOCK", path, {}, held.empty() ? body : std::string_view());
    transfer.headers.push_back(fmt::format("Timeout: Second-{}", time.count()));
    transfer.headers.push_back(held.empty() ? "Depth: 0" : "If: (" + held + ")");
    const auto answer = pool_.perform(transfer);
    if (answer.status == 405) throw store_error(ENOTSUP, "the server has no locks");
    auto token = answer.status == 423 ? token_of_earlier_run(path) : "";
    if (token.empty()) token = checked(answer).header("lock-token");
    if (!held.empty()) return;
    if (token.empty()) throw store_error(ENOTSUP, "the server has no locks");
    std::unique_lock guard(mutex_);
    locks_[path] = {token.starts_with('<') ? token : "<" + token + ">", answer.status == 201};
    guard.unlock();
    if (answer.status == 423) lock(path, time);
  }

  void unlock(const std::string& path) override {
    auto removal = request("DELETE", path, {path});
    const auto [token, is_placeholder] = take_lock(path);
    if (is_placeholder) pool_.perform(removal);
    auto transfer = request("UNLOCK", path);
    transfer.headers.push_back("Lock-Token: " + token);
    if (!token.empty()) pool_.perform(transfer);
  }

 private:
  struct Lock {
    std::string token;
    bool is_placeholder = false;  ///< The server has made an empty file to put it on.
  };

  void move_directory(const std::string& from, const std::string& to) {
    check_directory_move(*this, from, to);
    auto transfer = request("MOVE", from, {from});
    transfer.headers.push_back("Destination: " + base_ + percent_encoded(to));
    transfer.headers.emplace_back("Overwrite: F");
    const auto answer = pool_.perform(transfer);
    if (answer.status == 207) throw store_error(EIO, "the server moved only a part of it");
    if (!is_success(answer)) check_directory_move(*this, from, to);
    if (answer.status == 500 && !stat(parent_of(to))) throw http_error({.status = 404});
    checked(answer);
    take_lock(from);
  }

  Lock lock_on(const std::string& path) {
    const std::lock_guard lock(mutex_);
    return locks_.contains(path) ? locks_[path] : Lock();
  }

  Lock take_lock(const std::string& path) {
    const std::lock_guard lock(mutex_);
    const auto taken = locks_.extract(path);
    return taken ? taken.mapped() : Lock();
  }

  Transfer request(const std::string& method, const std::string& path,
                   const std::vector<std::string>& locked = {}, std::string_view xml = {}) {
    Transfer transfer{base_ + percent_encoded(path), method, {"Expect:"}};
    std::string tokens;
    for (const auto& each : locked) {
      const auto token = lock_on(each).token;
      if (!token.empty())
        tokens += fmt::format(" <{}{}> ({})", base_, percent_encoded(each), token);
    }
    if (!tokens.empty()) transfer.headers.push_back("If:" + tokens);
    if (!xml.empty()) transfer.headers.emplace_back("Content-Type: application/xml");
    if (!xml.empty()) transfer.upload = upload_of(xml);
    return transfer;
  }

  Response checked(Response answer) {
    if (answer.status == 401) throw pool_.refused_login();
    if (answer.status == 409) answer.status = 404;  // Of the directory above.
    if (answer.status == 412) throw store_error(EAGAIN, "its lock has run out");
    if (!is_success(answer)) throw http_error(answer);
    return answer;
  }

  pugi::xml_document find(const std::string& path, int depth, const std::string& properties) {
    const auto body = "<propfind xmlns='DAV:'><prop>" + properties + "</prop></propfind>";
    auto transfer = request("PROPFIND", path, {}, body);
    transfer.headers.push_back(fmt::format("Depth: {}", depth));
    auto answer = pool_.perform(transfer);
    if (answer.status / 100 == 3 && !transfer.url.ends_with('/')) {
      return find(path + "/", depth, properties);
    }
    if (answer.status == 400 && depth == 0) answer.status = 404;  // Apache, below a file.
    if (answer.status == 405) throw store_error(EIO, "the server has no WebDAV at that path");
    return parse_xml(checked(std::move(answer)).body, "multistatus");
  }

  std::string token_of_earlier_run(const std::string& path) {
    const auto query = "//activelock[owner='" + owner_ + "']/locktoken/href";
    return find(path, 0, "<lockdiscovery/>").select_node(query.c_str()).node().child_value();
  }

  std::vector<ObjectInfo> describe(const std::string& path, int depth) {
    static const pugi::xpath_query properties("propstat[contains(status, ' 200')]/prop");
    const auto document =
        find(path, depth, "<resourcetype/><getcontentlength/><getlastmodified/><getetag/>");
    std::vector<ObjectInfo> found;
    for (const auto& each : document.document_element().children("response")) {
      std::string href = each.child_value("href");
      if (href.starts_with("http")) href.erase(0, href.find('/', href.find("//") + 2));
      href = without_slash(percent_decoded(href));
      const auto has = each.select_node(properties).node();
      ObjectInfo info{leaf_of(href), !has.child("resourcetype").child("collection").empty(),
                      number_from(has.child_value("getcontentlength")),
                      time_from(has.child_value("getlastmodified"), "%a, %d %b %Y %T"),
                      bare_etag(has.child_value("getetag"))};
      if (info.version.empty()) version_by_time(info);
      const bool is_itself = depth == 1 && href == without_slash("/" + path);
      // Apache shows a name that is only locked, and the file that an upload is going to.
      const bool is_real = (info.is_directory || info.size) && !info.name.starts_with(".davfs.tmp");
      if (!is_itself && is_real) found.push_back(std::move(info));
    }
    return found;
  }

  std::string base_;
  std::string owner_;
  CurlPool pool_;
  std::mutex mutex_;
  std::map<std::string, Lock> locks_;
};
FERRY_STORE(DavStore, "dav");
using SecureDavStore = DavStore;
FERRY_STORE(SecureDavStore, "davs");

}  // namespace
}  // namespace ferry::detail
