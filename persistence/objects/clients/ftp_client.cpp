#include "persistence/objects/clients/ftp_client.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>

#include "persistence/base/paths.hpp"
#include "persistence/base/retries.hpp"
#include "persistence/objects/clients/ftp_listing.hpp"

namespace ferry::detail {
namespace {

using std::chrono::system_clock;

/// These connections never leave the directory of the login.
constexpr ConnectionNeed for_commands{.group = 0};
constexpr ConnectionNeed for_files{.group = 0, .is_bulk = true};
/// vsftpd lists a missing path as empty, so these go into the directory first.
constexpr ConnectionNeed for_directories{.group = 1};

ConnectionNeed to_list(const std::string& directory) {
  return directory.empty() ? for_commands : for_directories;
}

/// libcurl logs out after some failures, so the refusal need not be the last line.
std::string refusal_in(const CurlResponse& answer) {
  auto said = answer.detail;
  for (const auto& line : answer.lines) {
    if (line.starts_with('4') || line.starts_with('5')) said = line;
  }
  return said;
}

/// The last lines of the replies to the last `count` commands. A reply can have several lines, and
/// a new connection has those of the login before them.
std::vector<std::string> last_replies(const CurlResponse& answer, std::size_t count) {
  std::vector<std::string> replies;
  for (const auto& line : answer.lines) {
    if (line.size() > 3 && line[3] == ' ' && number_from(line) >= 100) replies.push_back(line);
  }
  if (replies.size() < count) throw store_error(EAGAIN, "the server has not answered each command");
  return {replies.end() - static_cast<std::ptrdiff_t>(count), replies.end()};
}

/// libcurl closes the connection after a command that fails, and a new login can take seconds. So a
/// last command is marked as one that may fail, and its reply is judged here.
CurlResponse judged_by_last_reply(CurlResponse answer) {
  if (answer.code == CURLE_OK && !last_replies(answer, 1).front().starts_with('2')) {
    answer.code = CURLE_QUOTE_ERROR;
  }
  return answer;
}

/// Whether a 550 about `path` says that it is forbidden, and not that it is missing.
bool is_denial(const std::string& reply, const std::string& path) {
  const auto words = without_names(reply, path);
  return mentions(words, {"denied", "not allowed", "privileges"}) &&
         !mentions(words, {"no such", "not found", "not exist"});
}

/// Servers end a listing with the code for a success even when they say that it is not whole.
bool ends_with_remark(const CurlResponse& listing,
                      std::initializer_list<std::string_view> phrases) {
  return std::ranges::any_of(listing.lines, [&](const std::string& line) {
    return line.starts_with("226") && mentions(line, phrases);
  });
}

}  // namespace

FtpClient::FtpClient(const StoreSettings& settings)
    : base_((settings.scheme == "ftps" && settings.host.ends_with(":990") ? "ftps://" : "ftp://") +
            settings.host + "/"),
      pool_(settings,
            [uses_tls = settings.scheme == "ftps"](CURL* handle, const CurlTransfer& transfer) {
              const bool enters = transfer.connection.group == for_directories.group;
              const long method = enters ? CURLFTPMETHOD_SINGLECWD : CURLFTPMETHOD_NOCWD;
              const long tls = uses_tls ? CURLUSESSL_ALL : CURLUSESSL_NONE;
              libcurl().easy_setopt(handle, CURLOPT_FTP_FILEMETHOD, method);
              libcurl().easy_setopt(handle, CURLOPT_USE_SSL, tls);
            }) {}

// A server ends a command at a line break, drops the spaces at its end, and takes the byte 255 for
// the start of a Telnet command. Each would make it act on another file.
void FtpClient::check_path(const std::string& path) {
  if (has_control_character(path) || path.find('\xff') != std::string::npos ||
      path.ends_with(' ')) {
    throw store_error(
        EINVAL, "FTP takes no control character or byte 255 in a name, nor a space at its end");
  }
}

std::string FtpClient::url_of(const std::string& path) const {
  check_path(path);
  return base_ + "./" + percent_encoded(path);
}

std::string FtpClient::url_of_directory(const std::string& path) const {
  return path.empty() ? base_ : url_of(path.ends_with(' ') ? path + "/." : path) + "/";
}

system_clock::time_point FtpClient::now() const {
  return system_clock::now() + clock_offset_.load();
}

void FtpClient::set_clock_by(const ObjectInfo& written) {
  clock_offset_ = written.modified - system_clock::now();
}

CurlResponse FtpClient::send(std::vector<std::string> commands) {
  return pool_.perform({.url = base_,
                        .before = std::move(commands),
                        .has_no_body = true,
                        .connection = for_commands});
}

// When it makes a name, Pure-FTPd drops a leading "./" and then turns the spaces at the start into
// underscores, so it would replace another file. An absolute path has no space at its start.
std::string FtpClient::argument_to_change(const std::string& path) {
  check_path(path);
  if (!path.starts_with(' ')) return "./" + path;
  const auto answer = send({"PWD"});
  check(answer, {});
  const auto reply = last_replies(answer, 1).front();
  const auto quoted = after(reply, "\"");
  const std::string home(quoted.substr(0, quoted.find('"')));
  // A quote in the directory's name is doubled, and not every system's paths start with a slash.
  if (!home.starts_with('/') || quoted.substr(home.size()).starts_with("\"\"")) {
    throw store_error(EINVAL, "this FTP server takes no path that starts with a space");
  }
  return without_slash(home) + "/" + path;
}

CurlResponse FtpClient::command(std::string_view verb, const std::string& path) {
  return judged_by_last_reply(send({fmt::format("*{} {}", verb, argument_to_change(path))}));
}

CurlResponse FtpClient::rename(const std::string& from, const std::string& to) {
  return judged_by_last_reply(
      send({"RNFR " + argument_to_change(from), "*RNTO " + argument_to_change(to)}));
}

void FtpClient::check(const CurlResponse& answer, const std::string& path,
                      const std::string& needed) {
  if (answer.code == CURLE_OK) return;
  const auto said = refusal_in(answer);
  const auto status = number_from(said).value_or(0);
  if (status == 452 || status == 552 ||
      mentions(without_names(said, path), {"space", "failure writing", "quota", "disk full"})) {
    throw store_error(ENOSPC, "the store is full: " + said);
  }
  if (status >= 450 && !needed.empty() && !stat_file(needed) && !is_directory(needed))
    throw missing_error();
  // 421 and 425 are about the connection, whatever the file.
  if (status > 425 && status < 500) throw ServerFailure("the server failed: " + said);
  if (status < 500) throw store_error(EAGAIN, "the server failed: " + said);
  throw store_error(EACCES, "the server denies access: " + said);
}

void FtpClient::store(const std::string& path, const Upload& upload) {
  // A lock file must not wait for the uploads that need it.
  const bool is_lock_file = leaf_of(path).starts_with(lock_file_prefix);
  const CurlTransfer transfer{.url = base_ + percent_encoded(argument_to_change(path)),
                              .upload = upload,
                              .connection = is_lock_file ? for_commands : for_files};
  auto answer = pool_.perform(transfer);
  // Its directory may have been made since it was refused.
  if (answer.status == 550 || answer.status == 553) {
    if (!is_directory(parent_of(path))) throw missing_error();
    answer = pool_.perform(transfer);
  }
  check(answer, path);
}

void FtpClient::retrieve(const std::string& path, std::uint64_t offset, std::uint64_t length,
                         const Sink& sink) {
  std::uint64_t received = 0;
  Sink counted = [&](std::string_view bytes) {
    received += bytes.size();
    sink(bytes);
  };
  const auto answer = pool_.perform({.url = url_of(path),
                                     .range = range_text(offset, length),
                                     .connection = for_files,
                                     .sink_for = [&](const CurlResponse&) { return counted; }});
  if (answer.code == CURLE_BAD_DOWNLOAD_RESUME) return;  // The range starts past the end.
  check(answer, path, path);
  for (const auto& line : answer.lines) {
    const auto size = line.starts_with("213 ") ? number_from(line.substr(4)) : std::nullopt;
    if (received < length && offset + received < size) {
      throw store_error(EAGAIN, "the server sent only a part of what was asked for");
    }
  }
}

CurlResponse FtpClient::send_listing(const std::string& directory, const std::string& command) {
  return pool_.perform(
      {.url = url_of_directory(directory), .command = command, .connection = to_list(directory)});
}

std::vector<ObjectInfo> FtpClient::list(const std::string& directory, const std::string& prefix) {
  const bool is_mlsd = has_mlsd_;
  auto answer = send_listing(directory, is_mlsd ? "MLSD" : "LIST -a");
  if (is_mlsd && answer.status >= 500 && answer.status <= 504) {
    has_mlsd_ = false;
    return list(directory, prefix);
  }
  if (ends_with_remark(answer, {"truncated"})) return list_start(directory, prefix);
  // A directory that only takes uploads has no lock files to look for.
  if (prefix.empty() && ends_with_remark(answer, {"failed to open", "unable to read"})) {
    throw store_error(EACCES, "the server denies access: it cannot read the directory");
  }
  if (answer.code == CURLE_REMOTE_ACCESS_DENIED && !is_directory(directory)) throw missing_error();
  // libcurl takes a 450 for an empty listing, which is all that some servers mean by it.
  if (const auto said = refusal_in(answer);
      answer.code == CURLE_OK && said.starts_with("450") &&
      !mentions(said, {"no files", "no such file", "empty"})) {
    throw store_error(EAGAIN, "the server failed: " + said);
  }
  check(answer, directory);
  return parse_listing(answer.body, is_mlsd, now());
}

/// For a directory whose listing is cut short. LIST is sorted, so it has all the names with an
/// early prefix, such as that of lock files.
std::vector<ObjectInfo> FtpClient::list_start(const std::string& directory,
                                              const std::string& prefix) {
  if (!prefix.empty()) {
    const auto answer = send_listing(directory, "LIST -a");
    check(answer, directory);
    auto found = parse_listing(answer.body, false, now());
    if (!found.empty() && std::ranges::is_sorted(found, {}, &ObjectInfo::name) &&
        found.back().name.substr(0, prefix.size()) > prefix) {
      std::erase_if(found, [&](const auto& each) { return !each.name.starts_with(prefix); });
      return found;
    }
  }
  throw Error(Errc::limit,
              "the server lists only a part of it (raise its limit, which Pure-FTPd calls "
              "LimitRecursion)",
              EOVERFLOW);
}

std::optional<ObjectInfo> FtpClient::stat_file(const std::string& path) {
  check_path(path);
  const auto answer = send({"TYPE I", "*SIZE ./" + path, "*MDTM ./" + path});
  check(answer, path);
  const auto replies = last_replies(answer, 2);
  const auto& size = replies[0];
  const auto& time = replies[1];
  ObjectInfo info{leaf_of(path)};
  if (size.starts_with("213")) info.size = number_from(size.substr(4));
  if (info.size && time.starts_with("213")) {
    info.modified = time_from(time.substr(4), "%Y%m%d%H%M%S");
    version_by_time(info, now());
    return info;
  }
  // Only a 550 says that there is no such file, and not if it is about rights.
  if (size.starts_with("550") && !is_denial(size, path)) return std::nullopt;
  for (const auto& reply : replies) {
    if (reply.starts_with('4')) throw store_error(EAGAIN, "the server failed: " + reply);
  }
  try {
    for (auto& each : list(parent_of(path), info.name)) {
      if (each.name != info.name || each.is_directory) continue;
      if (each.version.empty()) version_by_time(each, now());
      return std::move(each);
    }
  } catch (const Error& error) {
    if (error.os_error() != ENOENT) throw;
  }
  return std::nullopt;
}

bool FtpClient::is_directory(const std::string& path) {
  const auto answer = pool_.perform(
      {.url = url_of_directory(path), .has_no_body = true, .connection = to_list(path)});
  const auto said = refusal_in(answer);
  const bool is_missing =
      answer.code == CURLE_REMOTE_ACCESS_DENIED && said.starts_with('5') && !is_denial(said, path);
  if (!is_missing) check(answer, path);
  return !is_missing;
}

}  // namespace ferry::detail
