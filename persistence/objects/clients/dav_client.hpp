#pragma once

#include "persistence/base/mutex.hpp"
#include "persistence/objects/clients/dav_multistatus.hpp"

namespace ferry::detail {

/// WebDAV's requests to one server, and the locks that this client holds there. A path of a
/// directory ends in a slash, except for stat() and list(). Any thread may call it.
class DavClient {
 public:
  explicit DavClient(const StoreSettings& settings);

  /// Throws only if the network or the login fails.
  CurlResponse send(const std::string& method, const std::string& path, CurlTransfer transfer = {});
  /// As send(), with the tokens of the locks that are held on `path` and on its directory.
  CurlResponse change(const std::string& method, const std::string& path,
                      CurlTransfer transfer = {});
  /// Throws unless all of a change to `path` has been made.
  void check_change(const CurlResponse& answer, const std::string& path);

  std::optional<DavEntry> stat(const std::string& path);
  /// An entry that the server would not describe has only its name.
  std::vector<ObjectInfo> list(const std::string& directory);

  /// Removes the file that stat() has shown as `seen`, and never a directory that took its place.
  void remove_file(const std::string& path, const DavEntry& seen);
  /// Removes a directory with all that is in it.
  void remove_tree(const std::string& path);
  /// Replaces nothing but the file that stat() has shown as `replaced`. EXDEV if the server cannot.
  void move(const std::string& from, const std::string& to,
            const std::optional<DavEntry>& replaced = {});

  void lock(const std::string& path, std::chrono::seconds time);
  void unlock(const std::string& path);
  bool holds_lock(const std::string& path) { return !lock_on(path).token.empty(); }
  /// Whether `seen` is only the empty file that the server has made to put this client's lock on.
  bool is_placeholder(const std::string& path, const DavEntry& seen);
  /// Says that even an empty file at `path` may now be a real one.
  void forget_placeholder(const std::string& path);

  /// Whether listings have ETags, as far as has been seen.
  [[nodiscard]] bool lists_etags() const { return lists_etags_; }
  /// Whether the server is one that keeps a file's old version until an upload is complete.
  [[nodiscard]] bool has_atomic_put() const { return has_atomic_put_; }

 private:
  struct Lock {
    std::string token;  ///< In angle brackets.
    bool has_placeholder = false;
  };

  /// How the paths below `prefix` are written inside a header. A proxy may change the scheme and
  /// the path of a request, and leave those in its headers as they are.
  struct HeaderUrls {
    std::string prefix;
    std::string replacement;  ///< The start of a URL. Empty if no way of writing them works.
  };

  CurlResponse propfind(const std::string& path, int depth, std::string_view properties);
  void complete(ObjectInfo& info);
  CurlResponse unless_changed(const std::string& path, const DavEntry& seen,
                              const std::function<CurlResponse(const std::string& etag)>& request);

  CurlResponse send_move(const std::string& from, const std::string& to, const HeaderUrls& urls,
                         bool replaces, const std::string& etag);
  std::optional<HeaderUrls> known_header_urls(const std::string& path);
  HeaderUrls find_header_urls(const std::string& path);

  std::string lock_conditions(const std::string& path, const std::string& destination = {});
  std::string token_of_earlier_run(const std::string& path);
  Lock lock_on(const std::string& path);
  void forget_lock(const std::string& path);

  std::string base_;
  std::string owner_;
  std::atomic<bool> uses_digest_ = false;
  std::atomic<bool> lists_etags_ = true;
  std::atomic<bool> is_behind_proxy_ = false;  ///< The server's paths differ from those requested.
  std::atomic<bool> has_atomic_put_ = false;
  std::atomic<bool> may_be_nginx_ = true;
  HttpClient http_;
  Mutex mutex_;
  std::map<std::string, Lock> locks_ FERRY_GUARDED_BY(mutex_);
  std::vector<HeaderUrls> header_urls_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
