#include "persistence/objects/clients/mailbox.hpp"

#include <fmt/chrono.h>
#include <sodium.h>

#include <algorithm>
#include <cerrno>
#include <set>
#include <utility>

#include "persistence/base/paths.hpp"
#include "persistence/base/retries.hpp"
#include "persistence/objects/clients/imap_reply.hpp"

namespace ferry::detail {
namespace {

constexpr std::string_view subject_mark = "ferry-file-1 ";
constexpr int base64 = sodium_base64_VARIANT_ORIGINAL;
constexpr std::size_t fold_at = 900;

constexpr ConnectionNeed for_commands{.group = 0};
constexpr ConnectionNeed for_files{.group = 1, .is_bulk = true};
/// A lock file must not wait for the uploads that need it.
constexpr ConnectionNeed for_lock_files{.group = 1};

CurlPool::Tuning tuning(const StoreSettings& settings) {
  const long tls = settings.scheme == "imaps" ? CURLUSESSL_ALL : CURLUSESSL_NONE;
  return [tls](CURL* handle, const CurlTransfer&) {
    libcurl().easy_setopt(handle, CURLOPT_USE_SSL, tls);
  };
}

/// libcurl logs out after a refusal, so that is not the last line.
std::string refusal_in(const CurlResponse& answer) {
  for (const auto& line : answer.lines) {
    const auto rest = after(line, " ");
    if (!line.starts_with('*') && (rest.starts_with("NO ") || rest.starts_with("BAD "))) {
      return std::string(rest);
    }
  }
  return libcurl().easy_strerror(answer.code);
}

bool has_said(const CurlResponse& answer, std::string_view words) {
  return answer.code != CURLE_OK && refusal_in(answer).find(words) != std::string::npos;
}

void check(const CurlResponse& answer) {
  if (answer.code == CURLE_OK) return;
  const auto said = refusal_in(answer);
  if (has_said(answer, "QUOTA]")) throw store_error(ENOSPC, "the store is full: " + said);
  if (mentions(said, {"[throttled]", "[limit]"}))
    throw Throttled("the server is too busy: " + said, {});
  // RFC 5530's codes for what may pass.
  const bool may_pass =
      mentions(said, {"[unavailable]", "[inuse]", "[serverbug]", "[expungeissued]"});
  if (said.starts_with("NO ") && !may_pass)
    throw store_error(EACCES, "the server refused: " + said);
  if (said.starts_with("NO ")) throw ServerFailure("the server failed: " + said);
  throw store_error(EAGAIN, "the server failed: " + said);
}

std::uint64_t count_expunged(const CurlResponse& answer) {
  return static_cast<std::uint64_t>(std::ranges::count_if(answer.lines, [](const auto& line) {
    return line.starts_with("* ") && after(after(line, " "), " ") == "EXPUNGE";
  }));
}

Mailbox::Message message_of(const Fetched& fetched) {
  if (!fetched.subject.starts_with(subject_mark)) return {};
  const auto subject = std::string_view(fetched.subject).substr(subject_mark.size());
  std::string path(after(subject, " "));
  std::erase_if(path, [](unsigned char each) { return each <= ' '; });  // From folding.
  return {percent_decoded(path), number_from(subject).value_or(0),
          time_from(fetched.received, "%d-%b-%Y %T %z")};
}

std::string header_of(const std::string& path, std::uint64_t size) {
  std::string folded;
  const auto encoded = percent_encoded(path);
  for (std::size_t at = 0; at < encoded.size(); at += fold_at) {
    folded += (at == 0 ? " " : "\r\n ") + encoded.substr(at, fold_at);
  }
  return fmt::format(
      "From: Ferry <ferry@localhost>\r\nDate: {:%a, %d %b %Y %T} +0000\r\nSubject: {}{}{}\r\n"
      "MIME-Version: 1.0\r\nContent-Type: application/octet-stream\r\n"
      "Content-Disposition: attachment; filename*=UTF-8''{}\r\n"
      "Content-Transfer-Encoding: base64\r\n\r\n",
      fmt::gmtime(std::time(nullptr)), subject_mark, size, folded, percent_encoded(leaf_of(path)));
}

void read_encoded(const Upload& upload, std::uint64_t offset, std::span<char> buffer) {
  const auto first = offset / Mailbox::encoded_line_bytes * Mailbox::line_bytes;
  const auto lines = (offset + buffer.size() - 1) / Mailbox::encoded_line_bytes + 1;
  std::string plain(std::min(lines * Mailbox::line_bytes, upload.size) - first, '\0');
  upload.read_at(first, plain);
  std::string text;
  std::array<char, Mailbox::encoded_line_bytes> line{};
  for (std::size_t at = 0; at < plain.size(); at += Mailbox::line_bytes) {
    text += ::sodium_bin2base64(
        line.data(), line.size(), reinterpret_cast<const unsigned char*>(&plain[at]),
        std::min<std::size_t>(Mailbox::line_bytes, plain.size() - at), base64);
    text += "\r\n";
  }
  text.copy(buffer.data(), buffer.size(), offset % Mailbox::encoded_line_bytes);
}

}  // namespace

Mailbox::Mailbox(const StoreSettings& settings)
    : server_(settings.host.substr(0, settings.host.find('/'))),
      name_(after(settings.host, "/")),
      pool_(settings, tuning(settings)) {
  const auto is_plain = [](char each) { return each >= ' ' && each < 0x7f; };
  if (!std::ranges::all_of(name_, is_plain) ||
      name_.find_first_of("\"\\&%*") != std::string::npos) {
    throw store_error(EINVAL, "a mailbox's name must be ASCII, with none of \" \\ & % *");
  }
  const bool starts_in_tls = settings.scheme == "imaps" && !server_.ends_with(":143");
  server_ = (starts_in_tls ? "imaps://" : "imap://") + server_ + "/";
}

std::uint64_t Mailbox::uid_of(const std::string& version) {
  return number_from(after(version, ".")).value_or(0);
}

/// libcurl selects the mailbox first if the connection is new, and stops if its UIDs have changed.
CurlResponse Mailbox::command(const std::string& line) {
  const auto url =
      fmt::format("{}{};UIDVALIDITY={}", server_, percent_encoded(name_), selected_.validity);
  auto answer = pool_.perform({.url = url, .command = line, .connection = for_commands});
  if (answer.code == CURLE_REMOTE_FILE_NOT_FOUND) throw changed_error();
  check(answer);
  return answer;
}

/// Nothing if there is no such mailbox.
std::optional<Mailbox::Selection> Mailbox::select() {
  const auto answer = pool_.perform(
      {.url = server_, .command = "SELECT \"" + name_ + "\"", .connection = for_commands});
  if (answer.code != CURLE_OK && mentions(refusal_in(answer), {"[nonexistent]", "n't exist",
                                                               "not exist", "no such mailbox"})) {
    return std::nullopt;
  }
  check(answer);
  std::optional<std::uint64_t> count;
  Selection selection;
  for (const auto& line : answer.lines) {
    if (line.ends_with(" EXISTS")) count = number_from(after(line, "* "));
    selection.validity = number_from(after(line, "[UIDVALIDITY ")).value_or(selection.validity);
    selection.next_uid = number_from(after(line, "[UIDNEXT ")).value_or(selection.next_uid);
  }
  if (!count || selection.validity == 0) {
    throw store_error(EAGAIN, "the server has not said what is in the mailbox");
  }
  selection.count = *count;
  return selection;
}

void Mailbox::catch_up() {
  // Messages can go while they are listed. Only a mailbox that stands still proves a listing short.
  constexpr int most_rounds = 8;
  for (int round = 0; round < most_rounds; ++round) {
    const auto selection = select().value_or(Selection());
    if (round > 0 && selection == selected_) break;
    const bool is_whole = fetch_changes(selection);
    highest_seen_ = messages_.empty() ? 0 : messages_.rbegin()->first;
    if (is_whole) return;
  }
  messages_.clear();
  throw store_error(EAGAIN, "the server lists fewer messages than it counts");
}

/// Returns whether it now has as many messages as the server has counted. SEARCH would be shorter
/// than the second FETCH, but libcurl cuts its one long line short.
bool Mailbox::fetch_changes(const Selection& selection) {
  const auto before = std::exchange(selected_, selection);
  if (before.validity != selection.validity || selection.count == 0) messages_.clear();
  if (selection.count == 0) return true;
  // If a FETCH fails, the next call must not take this selection for one that it has caught up
  // with.
  selected_.next_uid = 0;
  std::uint64_t expunged = 0;
  const auto fetch_from = [&](std::uint64_t uid, const char* items) FERRY_REQUIRES(mutex_) {
    const auto answer = command(fmt::format("UID FETCH {}:* ({})", uid, items));
    expunged += count_expunged(answer);
    return parse_fetched(answer.lines);
  };
  if (selection.next_uid != before.next_uid || selection.next_uid == 0 || messages_.empty()) {
    const auto first = messages_.empty() ? 1 : messages_.rbegin()->first + 1;
    for (const auto& each : fetch_from(first, "UID INTERNALDATE ENVELOPE")) {
      if (each.has_envelope) messages_.emplace(each.uid, message_of(each));
    }
  }
  const auto counted = [&]() FERRY_REQUIRES(mutex_) {
    const auto end =
        messages_.lower_bound(selection.next_uid == 0 ? UINT64_MAX : selection.next_uid);
    return static_cast<std::uint64_t>(std::distance(messages_.begin(), end));
  };
  if (messages_.size() != selection.count || counted() != selection.count ||
      selection.next_uid == 0) {
    std::set<std::uint64_t> left;
    for (const auto& each : fetch_from(1, "UID")) left.insert(each.uid);
    std::erase_if(messages_, [&](const auto& entry) { return !left.contains(entry.first); });
  }
  selected_ = selection;
  return counted() + expunged >= selection.count;
}

void Mailbox::for_each(const std::function<void(const std::string&, const Message&)>& visit) {
  const MutexLock lock(mutex_);
  catch_up();
  for (const auto& [uid, message] : messages_) {
    if (!message.path.empty()) visit(fmt::format("{}.{}", selected_.validity, uid), message);
  }
}

std::string Mailbox::append(const std::string& path, const Upload& upload) {
  const auto header = header_of(path, upload.size);
  const auto body_bytes =
      (upload.size + 2) / 3 * 4 + (upload.size + line_bytes - 1) / line_bytes * 2;
  const Upload body{body_bytes, [&](auto at, auto buffer) { read_encoded(upload, at, buffer); }};
  const bool is_own = leaf_of(path).starts_with(reserved_prefix);
  const CurlTransfer transfer{.url = server_ + percent_encoded(name_),
                              .upload = joined(upload_of(header), body),
                              .connection = is_own ? for_lock_files : for_files};
  auto answer = pool_.perform(transfer);
  if (has_said(answer, "TRYCREATE")) {
    pool_.perform(
        {.url = server_, .command = "CREATE \"" + name_ + "\"", .connection = for_commands});
    answer = pool_.perform(transfer);
  }
  check(answer);
  for (const auto& line : answer.lines) {
    const auto numbers = after(line, " OK [APPENDUID ");
    const auto uid = number_from(after(numbers, " "));
    if (uid) return fmt::format("{}.{}", number_from(numbers).value_or(0), *uid);
  }
  return {};
}

void Mailbox::fetch(const std::string& version, std::uint64_t first_line, std::uint64_t count,
                    const Sink& sink) {
  std::string text;
  Sink decode = [&](std::string_view more) {
    text += more;
    const auto whole_lines = text.rfind('\n') + 1;
    std::string plain(whole_lines, '\0');
    std::size_t size = 0;
    if (::sodium_base642bin(reinterpret_cast<unsigned char*>(plain.data()), plain.size(),
                            text.data(), whole_lines, "\r\n", &size, nullptr, base64) != 0 ||
        text.size() - whole_lines > encoded_line_bytes) {
      throw Error(Errc::corrupt, "its message has been altered", EIO);
    }
    text.erase(0, whole_lines);
    sink({plain.data(), size});
  };
  CurlTransfer transfer{
      .url = fmt::format("{}{};UIDVALIDITY={}/;UID={}/;SECTION=TEXT/;PARTIAL={}.{}", server_,
                         percent_encoded(name_), number_from(version).value_or(0), uid_of(version),
                         first_line * encoded_line_bytes, count * encoded_line_bytes),
      .connection = for_files,
      .sink_for = [&](const CurlResponse&) { return decode; }};
  auto answer = pool_.perform(transfer);
  // A connection that selected the mailbox earlier may not have heard of the message yet.
  transfer.connection.is_new = answer.code == CURLE_REMOTE_FILE_NOT_FOUND;
  if (transfer.connection.is_new) answer = pool_.perform(transfer);
  if (answer.code == CURLE_REMOTE_FILE_NOT_FOUND) throw changed_error();
  check(answer);
}

void Mailbox::expunge(const std::vector<std::string>& versions) {
  const MutexLock lock(mutex_);
  for (const auto& version : versions) {
    // Under another UIDVALIDITY the same UID is another message's.
    if (number_from(version) != selected_.validity) throw changed_error();
    // The first try can fail on a connection that has not heard of the message yet.
    if (!try_to_expunge(uid_of(version)) && !try_to_expunge(uid_of(version))) {
      throw store_error(EACCES, "the server does not delete its message");
    }
  }
}

bool Mailbox::try_to_expunge(std::uint64_t uid) {
  command(fmt::format("UID STORE {} +FLAGS.SILENT (\\Deleted)", uid));
  command(fmt::format("UID EXPUNGE {}", uid));
  // A server may say OK and do nothing, as in a mailbox that this user may not delete from. Its
  // EXPUNGE lines are no proof, as they may be about other messages.
  const auto left = parse_fetched(command(fmt::format("UID FETCH {} (UID)", uid)).lines);
  return std::ranges::count(left, uid, &Fetched::uid) == 0;
}

}  // namespace ferry::detail
