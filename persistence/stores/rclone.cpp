// rclone://REMOTE/PATH: whatever an installed rclone reaches.
#include <cerrno>
#include <nlohmann/json.hpp>

#include "persistence/stores/clients/http.hpp"
#include "persistence/stores/clients/rclone_daemon.hpp"
#include "persistence/system/paths.hpp"

namespace ferry::detail {
namespace {

Error failure_of(const Response& answer) {
  const auto parsed = nlohmann::json::parse(answer.body, nullptr, false);
  const auto said = parsed.is_object() ? parsed.value("error", "")
                                       : answer.body.substr(0, answer.body.find('\n'));
  constexpr std::array<std::pair<std::string_view, int>, 13> meanings{{{"no space", ENOSPC},
                                                                       {"quota", ENOSPC},
                                                                       {"insufficient", ENOSPC},
                                                                       {"unauthorized", EACCES},
                                                                       {"denied", EACCES},
                                                                       {"forbidden", EACCES},
                                                                       {"dial tcp", EHOSTUNREACH},
                                                                       {"timeout", EHOSTUNREACH},
                                                                       {"connection reset", EAGAIN},
                                                                       {"not empty", ENOTEMPTY},
                                                                       {"no such file", ENOENT},
                                                                       {"not a directory", ENOENT},
                                                                       {"not found", ENOENT}}};
  for (const auto& [words, cause] : meanings) {
    if (lower_case(said).find(words) == std::string::npos) continue;
    return store_error(cause,
                       (cause == ENOSPC ? "the store is full: rclone: " : "rclone: ") + said);
  }
  return store_error(answer.status == 404 ? ENOENT : EIO, "rclone: " + said);
}

ObjectInfo info_of(const nlohmann::json& entry) {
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
      : settings_(settings), remote_(settings.host + ":") {
    if (settings.host.find_first_of(":,[]") != std::string::npos) {
      throw store_error(EINVAL, "it must name a remote of rclone config, with no colon");
    }
  }

  std::string put(const std::string& path, const Upload& upload, const Expected&) override {
    if (path.ends_with('/')) return call("mkdir", place(without_slash(path))), "";
    const auto boundary = random_word();
    const auto head = "--" + boundary +
                      "\r\nContent-Disposition: form-data; name=file; filename*=UTF-8''" +
                      percent_encoded(leaf_of(path)) + "\r\n\r\n";
    const auto tail = "\r\n--" + boundary + "--\r\n";
    call("uploadfile", place(parent_of(path)),
         {.headers = {"Expect:", "Content-Type: multipart/form-data; boundary=" + boundary},
          .upload = joined(upload_of(head), joined(upload, upload_of(tail)))});
    return {};
  }

  void get(const std::string& path, const std::string& /*version*/, std::uint64_t offset,
           std::uint64_t length, const Sink& sink) override {
    const auto rclone = daemon();
    const auto answer = get_range(
        rclone->pool(), {rclone->url() + percent_encoded("[" + remote_ + "]/" + path)}, offset,
        length, [](const std::string&) {}, sink);
    if (!is_success(answer)) throw failure_of(answer);
  }

  void remove(const std::string& path, const Expected& /*expected*/) override {
    call(path.ends_with('/') ? "rmdir" : "deletefile", place(without_slash(path)));
  }

  std::vector<ObjectInfo> query(const std::string& directory, const std::string&) override {
    std::vector<ObjectInfo> found;
    for (const auto& entry : call("list", place(directory)).value("list", nlohmann::json())) {
      found.push_back(info_of(entry));
    }
    return found;
  }

  std::optional<ObjectInfo> stat(const std::string& path) override try {
    const auto entry = call("stat", place(path))["item"];
    return entry.is_object() ? std::optional(info_of(entry)) : std::nullopt;
  } catch (const Error& error) {
    if (error.os_error() != ENOENT) throw;
    return std::nullopt;
  }

  std::string rename(const std::string& from, const std::string& to, const Expected&,
                     const Expected&) override {
    call("movefile", place(from, "srcFs", "srcRemote") + "&" + place(to, "dstFs", "dstRemote"));
    return {};
  }

 private:
  std::string place(const std::string& path, const std::string& fs = "fs",
                    const std::string& remote = "remote") {
    return fs + "=" + percent_encoded(remote_) + "&" + remote + "=" + percent_encoded(path);
  }

  std::shared_ptr<RcloneDaemon> daemon() {
    const std::lock_guard lock(mutex_);
    if (!daemon_ || !daemon_->is_running()) daemon_ = std::make_shared<RcloneDaemon>(settings_);
    return daemon_;
  }

  nlohmann::json call(const std::string& operation, const std::string& query,
                      Transfer transfer = {.upload = Upload()}) {
    const auto rclone = daemon();
    transfer.url = rclone->url() + "operations/" + operation + "?" + query;
    transfer.command = "POST";
    const auto answer = rclone->pool().perform(transfer);
    auto parsed = nlohmann::json::parse(answer.body, nullptr, false);
    return is_success(answer) && parsed.is_object() ? parsed : throw failure_of(answer);
  }

  StoreSettings settings_;
  std::string remote_;
  std::mutex mutex_;
  std::shared_ptr<RcloneDaemon> daemon_;
};
FERRY_STORE(RcloneStore, "rclone");

}  // namespace
}  // namespace ferry::detail
