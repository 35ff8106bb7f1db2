#include "persistence/stores/clients/mailbox.hpp"

#include <fmt/chrono.h>
#include <sodium.h>

#include <cerrno>
#include <set>
#include <utility>

#include "persistence/system/paths.hpp"

namespace ferry::detail {
namespace {

constexpr std::string_view subject_mark = "ferry-file-1 ";
constexpr int base64 = sodium_base64_VARIANT_ORIGINAL;
constexpr std::size_t fold_at = 900;

std::function<void(CURL*)> tuning(const StoreSettings& settings) {
  const long tls = settings.scheme == "imaps" ? CURLUSESSL_ALL : CURLUSESSL_NONE;
  return [tls](CURL* handle) { ::curl_easy_setopt(handle, CURLOPT_USE_SSL, tls); };
}

std::string_view after(std::string_view line, std::string_view mark) {
  const auto at = line.find(mark);
  return at == std::string_view::npos ? "" : line.substr(at + mark.size());
}

/// libcurl logs out after a refusal, so that is not the last line.
std::string refusal_in(const Response& answer) {
  for (const auto& line : answer.lines) {
    const auto rest = after(line, " ");
    if (!line.starts_with('*') && (rest.starts_with("NO ") || rest.starts_with("BAD "))) {
      return std::string(rest);
    }
  }
  return ::curl_easy_strerror(answer.code);
}

bool has_said(const Response& answer, std::string_view words) {
  return answer.code != CURLE_OK && refusal_in(answer).find(words) != std::string::npos;
}

void check(const Response& answer) {
  if (answer.code == CURLE_OK) return;
  const auto said = refusal_in(answer);
  if (has_said(answer, "QUOTA]")) throw store_error(ENOSPC, "the store is full: " + said);
  if (said.starts_with("NO ")) throw store_error(EACCES, "the server refused: " + said);
  throw store_error(EAGAIN, "the server failed: " + said);
}

Mailbox::Message message_in(const std::string& line) {
  // The subject follows the date, which has no quote in it.
  auto subject = after(after(line, "ENVELOPE (\""), "\" \"");
  if (!subject.starts_with(subject_mark)) return {};
  subject.remove_prefix(subject_mark.size());
  std::string path(after(subject.substr(0, subject.find('"')), " "));
  std::erase(path, ' ');
  return {percent_decoded(path), number_from(subject).value_or(0),
          time_from(std::string(after(line, "INTERNALDATE \"")), "%d-%b-%Y %T %z")};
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
    text += ::sodium_bin2base64(line.data(), line.size(),
                                reinterpret_cast<const unsigned char*>(&plain[at]),
                                std::min(Mailbox::line_bytes, plain.size() - at), base64);
    text += "\r\n";
  }
  text.copy(buffer.data(), buffer.size(), offset % Mailbox::encoded_line_bytes);
}

}  // namespace

Mailbox::Mailbox(const StoreSettings& settings)
    : server_(settings.host.substr(0, settings.host.find('/'))),
      name_(after(settings.host, "/")),
      transfers_(settings, tuning(settings)),
      selected_(settings, tuning(settings)) {
  const auto is_plain = [](char each) { return each >= ' ' && each < 0x7f; };
  if (!std::ranges::all_of(name_, is_plain) ||
      name_.find_first_of("\"\\&%*") != std::string::npos) {
    throw store_error(EINVAL, "a mailbox's name must be ASCII, with none of \" \\ & % *");
  }
  const bool starts_in_tls = settings.scheme == "imaps" && !server_.ends_with(":143");
  server_ = (starts_in_tls ? "imaps://" : "imap://") + server_ + "/";
}

Response Mailbox::command(const std::string& line) { return selected_.perform({server_, line}); }

// SEARCH would do, but libcurl cuts its one long line short.
void Mailbox::catch_up() {
  const auto selection = command("SELECT \"" + name_ + "\"");
  if (has_said(selection, "exist") || has_said(selection, "NONEXISTENT")) return messages_.clear();
  check(selection);
  std::uint64_t count = 0;
  std::uint64_t validity = 0;
  std::uint64_t next_uid = 0;
  for (const auto& line : selection.lines) {
    if (line.ends_with(" EXISTS")) count = number_from(after(line, "* ")).value_or(0);
    validity = number_from(after(line, "[UIDVALIDITY ")).value_or(validity);
    next_uid = number_from(after(line, "[UIDNEXT ")).value_or(next_uid);
  }
  if (std::exchange(validity_, validity) != validity || count == 0) messages_.clear();
  const auto fetch_each = [&](std::uint64_t from, const char* items, const auto& take) {
    const auto answer = command(fmt::format("UID FETCH {}:* ({})", from, items));
    check(answer);
    for (const auto& line : answer.lines) {
      const auto uid = number_from(after(after(line, " FETCH ("), "UID "));
      if (uid) take(*uid, line);
    }
  };
  if (count > 0 && (next_uid != next_uid_ || next_uid == 0 || messages_.empty())) {
    fetch_each(
        messages_.empty() ? 1 : messages_.rbegin()->first + 1, "UID INTERNALDATE ENVELOPE",
        [&](std::uint64_t uid, const auto& line) { messages_.emplace(uid, message_in(line)); });
  }
  next_uid_ = next_uid;
  if (messages_.size() == count && (count == 0 || messages_.rbegin()->first < next_uid)) return;
  std::set<std::uint64_t> left;
  fetch_each(1, "UID", [&](std::uint64_t uid, const auto&) { left.insert(uid); });
  std::erase_if(messages_, [&](const auto& entry) { return !left.contains(entry.first); });
}

void Mailbox::for_each(const std::function<void(const std::string&, const Message&)>& visit) {
  const std::lock_guard lock(mutex_);
  catch_up();
  for (const auto& [uid, message] : messages_) {
    if (!message.path.empty()) visit(fmt::format("{}.{}", validity_, uid), message);
  }
}

void Mailbox::append(const std::string& path, const Upload& upload) {
  const auto header = header_of(path, upload.size);
  const auto body_bytes =
      (upload.size + 2) / 3 * 4 + (upload.size + line_bytes - 1) / line_bytes * 2;
  const Upload body{body_bytes, [&](auto at, auto buffer) { read_encoded(upload, at, buffer); }};
  const Transfer transfer{.url = server_ + percent_encoded(name_),
                          .upload = joined(upload_of(header), body)};
  auto answer = transfers_.perform(transfer);
  if (has_said(answer, "TRYCREATE")) {
    transfers_.perform({server_, "CREATE \"" + name_ + "\""});
    answer = transfers_.perform(transfer);
  }
  check(answer);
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
  Transfer transfer{.url = fmt::format("{}{};UIDVALIDITY={}/;UID={}/;SECTION=TEXT/;PARTIAL={}.{}",
                                       server_, percent_encoded(name_),
                                       version.substr(0, version.find('.')), after(version, "."),
                                       first_line * encoded_line_bytes, count * encoded_line_bytes),
                    .sink_for = [&](const Response&) { return decode; }};
  auto answer = transfers_.perform(transfer);
  // A connection that selected the mailbox earlier may not have heard of the message yet.
  transfer.is_fresh = answer.code == CURLE_REMOTE_FILE_NOT_FOUND;
  if (transfer.is_fresh) answer = transfers_.perform(transfer);
  if (answer.code == CURLE_REMOTE_FILE_NOT_FOUND) {
    throw store_error(ESTALE, "it has changed in the store");
  }
  check(answer);
}

void Mailbox::expunge(const std::vector<std::string>& versions) {
  const std::lock_guard lock(mutex_);
  for (const auto& version : versions) {
    check(command(fmt::format("UID STORE {} +FLAGS.SILENT (\\Deleted)", after(version, "."))));
    check(command(fmt::format("UID EXPUNGE {}", after(version, "."))));
  }
}

}  // namespace ferry::detail
