// rclone://REMOTE/PATH: whatever an installed rclone reaches.
#include <cerrno>
#include <nlohmann/json.hpp>

#include "persistence/base/cancellation.hpp"
#include "persistence/base/mutex.hpp"
#include "persistence/base/paths.hpp"
#include "persistence/base/retries.hpp"
#include "persistence/objects/clients/dot_names.hpp"
#include "persistence/objects/clients/http.hpp"
#include "persistence/objects/clients/rclone_daemon.hpp"

namespace ferry::detail {
namespace {

using Json = nlohmann::json;

/// rclone passes on the words of each remote, and has no codes. `paths` are those of the call.
[[noreturn]] void throw_failure(const std::string& said, const std::string& paths, long status) {
  const auto words = without_names(said, paths);
  const auto message = "rclone: " + said;
  if (mentions(words, {"too many requests", "rate limit", "ratelimit", "slowdown"})) {
    throw Throttled(message, {});
  }
  if (mentions(words, {"no space", "remaining disk space", "quota", "insufficient"})) {
    throw store_error(ENOSPC, "the store is full: " + message);
  }
  const bool is_missing =
      status == 404 || mentions(words, {"no such file", "not a directory", "object not found",
                                        "directory not found"});
  throw store_error(mentions(words, {"unauthorized", "denied", "forbidden"}) ? EACCES
                    : mentions(words, {"dial tcp", "timeout"})               ? EHOSTUNREACH
                    : mentions(words, {"connection reset"})                  ? EAGAIN
                    : mentions(words, {"not empty"})                         ? ENOTEMPTY
                    : is_missing                                             ? ENOENT
                                                                             : EIO,
                    message);
}

[[noreturn]] void throw_failure(const CurlResponse& answer, const std::string& paths) {
  const auto parsed = Json::parse(answer.body, nullptr, false);
  throw_failure(parsed.is_object() ? parsed.value("error", "")
                                   : answer.body.substr(0, answer.body.find('\n')),
                paths, answer.status);
}

/// A reply that lacks its result must not pass for an empty one.
const Json& result_in(const Json& reply, const char* field) {
  if (reply.contains(field)) return reply[field];
  throw store_error(EIO, std::string("rclone's reply has no ") + field);
}

ObjectInfo info_of(const Json& entry) {
  const auto time = entry.value("ModTime", "");
  const auto size = entry.value("Size", std::int64_t{-1});
  const auto zone = time.substr(std::min(time.find_first_of("Z+-", 19), time.size()));
  ObjectInfo info{entry.value("Name", ""), entry.value("IsDir", false),
                  size < 0 ? std::nullopt : std::optional<std::uint64_t>(size),
                  time_from(time.substr(0, 19) + zone, "%Y-%m-%dT%T%z")};
  version_by_time(info);
  const auto fraction = time.size() > 19 ? time.substr(19, time.size() - 19 - zone.size()) : "";
  if (fraction.find_first_not_of(".0") != std::string::npos) info.doubt = {};
  info.version += fraction;
  return info;
}

class RcloneStore final : public ObjectStore {
 public:
  explicit RcloneStore(const StoreSettings& settings)
      : settings_(settings), remote_(settings.host + ":"), dot_names_(*this, settings.writer) {
    // rclone would take some of these for options of the remote, or for a path on this disk.
    if (has_control_character(settings.host) || settings.host.starts_with('-') ||
        settings.host.find_first_of(":,[]/\\\"'=") != std::string::npos) {
      throw store_error(EINVAL, "it must name a remote of rclone config, with no colon");
    }
    features.may_hide_dot_names = true;
  }

  std::string put(const std::string& path, const Upload& upload, const Expected&) override {
    check_path(path);
    if (path.ends_with('/')) return call("mkdir", without_slash(path)), "";
    if (leaf_of(path).starts_with(reserved_prefix)) return send(path, upload), "";
    // A remote that writes in place would lose the old version to an upload that fails.
    const auto part =
        traits().writes_in_place ? hidden_beside(path, "part", settings_.writer) : path;
    bool is_whole = false;
    try {
      send(part, upload);
      const auto stored = stat(part);
      if (!stored)
        throw store_error(EIO, "the store took it, but does not show it under that name");
      if (stored->size.value_or(upload.size) != upload.size) throw changed_error();
      is_whole = true;
      if (part != path) rename(part, path, {}, {});
      return stored->version;
    } catch (const Error&) {
      // rclone removes the old file just before it moves the new one, which must then stay.
      tidy_up([&] {
        if (part != path && (!is_whole || stat(path))) remove(part, {});
      });
      throw;
    }
  }

  void get(const std::string& path, const std::string& /*version*/, std::uint64_t offset,
           std::uint64_t length, const Sink& sink) override {
    const auto answer = get_range(
        *this, {path, "", offset, length, sink}, {percent_encoded("[" + remote_ + "]/" + path)},
        [&](const CurlTransfer& transfer) { return daemon()->perform(transfer); });
    if (!is_success(answer)) throw_failure(answer, path);
  }

  void remove(const std::string& path, const Expected& /*expected*/) override {
    if (!path.ends_with('/')) return void(call("deletefile", path));
    // On a disk, rmdir removes a file of that name too.
    const auto directory = without_slash(path);
    if (const auto there = stat(directory); there && !there->is_directory) {
      throw store_error(ENOTDIR, "Not a directory");
    }
    // On WebDAV, rmdir deletes all that is in a directory if its listing is empty.
    if (traits().may_be_webdav && dot_names_.beside(directory) != DotNames::listed) {
      throw store_error(ENOTEMPTY, "its remote may hide names that start with a dot");
    }
    call("rmdir", directory);
  }

  std::vector<ObjectInfo> query(const std::string& directory, const std::string&) override {
    // A local remote only counts an entry that it cannot read as an error, and lists the others.
    const auto group = random_word();
    const Finally forgotten(
        [&] { tidy_up([&] { post("core/stats-delete?group=" + group, ""); }); });
    const auto reply = post("operations/list?" + place(directory) + "&_group=" + group, directory);
    const auto failure = post("core/stats?group=" + group, "").value("lastError", "");
    if (mentions(failure,
                 {"failed to open directory", "failed to read directory", "permission denied"})) {
      throw store_error(EACCES, "rclone: " + failure);
    }
    std::vector<ObjectInfo> found;
    for (const auto& entry : result_in(reply, "list")) found.push_back(info_of(entry));
    return found;
  }

  std::optional<ObjectInfo> stat(const std::string& path) override try {
    const auto entry = result_in(call("stat", path), "item");
    return entry.is_object() ? std::optional(info_of(entry)) : std::nullopt;
  } catch (const Error& error) {
    if (error.os_error() != ENOENT) throw;
    return std::nullopt;
  }

  std::string rename(const std::string& from, const std::string& to, const Expected&,
                     const Expected&) override {
    // Its move of a directory merges, and falls back to moving the files that it has listed.
    if (from.ends_with('/')) throw store_error(EXDEV, "rclone cannot move a directory safely");
    check_path(to);
    post("operations/movefile?" + place(from, "srcFs", "srcRemote") + "&" +
             place(to, "dstFs", "dstRemote"),
         join_path(from, to));
    return {};
  }

  void check_path(const std::string& path) override {
    // rclone would list such a name with other characters in it.
    if (has_control_character(path) || !is_utf8(path)) {
      throw store_error(EINVAL, "rclone takes only names in UTF-8, with no control character");
    }
  }

 private:
  struct Traits {
    bool writes_in_place = false;
    bool may_be_webdav = false;
  };

  Traits traits() {
    if (const MutexLock lock(mutex_); traits_) return *traits_;
    const auto reply = call("fsinfo", "");
    const auto has = [&](const char* feature, bool otherwise = false) {
      return result_in(reply, "Features").value(feature, otherwise);
    };
    // Before 1.63 rclone does not say. Cloud drives, which replace a file at once, have links.
    const Traits found{has("Move") && has("PartialUploads", !has("PublicLink")),
                       has("Purge") && has("DirMove") && !has("IsLocal")};
    const MutexLock lock(mutex_);
    return *(traits_ = found);
  }

  void send(const std::string& path, const Upload& upload) {
    const auto boundary = random_word();
    const auto head = "--" + boundary +
                      "\r\nContent-Disposition: form-data; name=file; filename*=UTF-8''" +
                      percent_encoded(leaf_of(path)) + "\r\n\r\n";
    const auto tail = "\r\n--" + boundary + "--\r\n";
    post("operations/uploadfile?" + place(parent_of(path)), path,
         {.headers = {"Expect:", "Content-Type: multipart/form-data; boundary=" + boundary},
          .upload = joined(upload_of(head), joined(upload, upload_of(tail)))});
  }

  std::string place(const std::string& path, const std::string& fs = "fs",
                    const std::string& remote = "remote") {
    return fs + "=" + percent_encoded(remote_) + "&" + remote + "=" + percent_encoded(path);
  }

  std::shared_ptr<RcloneDaemon> daemon() {
    const MutexLock lock(mutex_);
    if (!daemon_ || !daemon_->is_running()) daemon_ = std::make_shared<RcloneDaemon>(settings_);
    return daemon_;
  }

  Json call(const std::string& operation, const std::string& path) {
    return post("operations/" + operation + "?" + place(path), path);
  }

  /// `paths` are those in `url`.
  Json post(const std::string& url, const std::string& paths,
            CurlTransfer transfer = {.upload = Upload()}) {
    transfer.url = url;
    transfer.command = "POST";
    const auto answer = daemon()->perform(transfer);
    auto parsed = Json::parse(answer.body, nullptr, false);
    if (!is_success(answer) || !parsed.is_object()) throw_failure(answer, paths);
    return parsed;
  }

  StoreSettings settings_;
  std::string remote_;
  DotNameProbe dot_names_;
  Mutex mutex_;
  std::shared_ptr<RcloneDaemon> daemon_ FERRY_GUARDED_BY(mutex_);
  std::optional<Traits> traits_ FERRY_GUARDED_BY(mutex_);
};
FERRY_STORE(RcloneStore, "rclone");

}  // namespace
}  // namespace ferry::detail
