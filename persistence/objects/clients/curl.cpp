#include "persistence/objects/clients/curl.hpp"

#include <fmt/core.h>
#include <netinet/in.h>
#include <netinet/tcp.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <utility>

#include "persistence/base/paths.hpp"
#include "persistence/base/retries.hpp"

namespace ferry::detail {
namespace {

constexpr long connect_seconds = 10;
constexpr long reply_seconds = 30;
constexpr long keep_alive_seconds = 5;
constexpr long buffer_bytes = 256L << 10;
constexpr std::size_t most_kept_bytes = std::size_t{256} << 20U;

using std::chrono::steady_clock;
using List = std::unique_ptr<curl_slist, void (*)(curl_slist*)>;

List list_of(const std::vector<std::string>& lines) {
  curl_slist* list = nullptr;
  for (const auto& line : lines) list = libcurl().slist_append(list, line.c_str());
  return {list, libcurl().slist_free_all};
}

bool has_line_break(const std::string& text) {
  return text.find_first_of(std::string_view("\r\n\0", 3)) != std::string::npos;
}

void check_lines(const CurlTransfer& transfer) {
  const auto any_in = [](const auto& lines) { return std::ranges::any_of(lines, has_line_break); };
  if (has_line_break(transfer.url) || has_line_break(transfer.command) ||
      any_in(transfer.headers) || any_in(transfer.before)) {
    throw store_error(EINVAL,
                      "a name, token or setting has a line break in it, and cannot be sent");
  }
}

/// The line in which an FTP or IMAP server turns a new connection away for having too many.
std::optional<std::string> refusal_of_connection(const CurlResponse& answer) {
  if (answer.code != CURLE_LOGIN_DENIED && answer.code != CURLE_WEIRD_SERVER_REPLY &&
      answer.code != CURLE_OPERATION_TIMEDOUT) {
    return std::nullopt;
  }
  for (const auto& line : answer.lines) {
    // Once a transfer or a rename has begun, it cannot just be sent again.
    if (line.starts_with('1') || line.starts_with("350") || mentions(line, {" fetch ("})) break;
    const bool is_refusal = line.starts_with("421") || line.starts_with("530") ||
                            line.starts_with("* BYE") || after(line, " ").starts_with("NO ");
    const bool is_of_limit =
        mentions(line, {"too many", "maximum", "limit", "more than"}) &&
        mentions(line, {"connection", "session", "client", "users", "[limit]"});
    // FTP's 421 in place of a greeting means that, whatever its words.
    if (is_refusal && (is_of_limit || answer.lines.front().starts_with("421"))) return line;
  }
  return std::nullopt;
}

/// One transfer under way. No exception may pass through libcurl.
struct Exchange {
  CURL* handle;
  const CurlTransfer& transfer;
  CurlResponse answer;
  std::optional<Sink> sink;
  std::uint64_t sent = 0;
  std::size_t kept = 0;
  std::exception_ptr failure;
  bool has_new_socket = false;
  curl_off_t moved = 0;  ///< Bytes either way, as of `moved_at`.
  steady_clock::time_point moved_at = steady_clock::now();

  template <class Step>
  static bool succeeds(void* exchange, const Step& step) noexcept {
    auto& self = *static_cast<Exchange*>(exchange);
    try {
      step(self);
    } catch (...) {
      if (!self.failure) self.failure = std::current_exception();
    }
    return !self.failure;
  }

  void keep(std::size_t bytes) {
    kept += bytes;
    if (kept > most_kept_bytes) throw Error(Errc::limit, "its answer is over 256 MiB", EOVERFLOW);
  }

  static std::size_t on_line(char* data, std::size_t /*one*/, std::size_t size, void* exchange) {
    const auto step = [&](Exchange& self) {
      std::string_view line(data, size);
      while (line.ends_with('\n') || line.ends_with('\r')) line.remove_suffix(1);
      if (line.starts_with("HTTP/")) self.answer.lines.clear();
      self.keep(size);
      self.answer.lines.emplace_back(line);
    };
    return succeeds(exchange, step) ? size : CURL_WRITEFUNC_ERROR;
  }

  static std::size_t on_body(char* data, std::size_t /*one*/, std::size_t size, void* exchange) {
    const auto step = [&](Exchange& self) {
      if (!self.sink) {
        libcurl().easy_getinfo(self.handle, CURLINFO_RESPONSE_CODE, &self.answer.status);
        self.sink = self.transfer.sink_for ? self.transfer.sink_for(self.answer) : Sink();
      }
      if (*self.sink) return (*self.sink)({data, size});
      self.keep(size);
      self.answer.body.append(data, size);
    };
    return succeeds(exchange, step) ? size : CURL_WRITEFUNC_ERROR;
  }

  static std::size_t on_read(char* data, std::size_t /*one*/, std::size_t size, void* exchange) {
    const auto step = [&](Exchange& self) {
      const auto left = self.transfer.upload->size - self.sent;
      // The last byte goes by itself, as it may be held back until a lock has been taken.
      size = std::min<std::uint64_t>(size, left > 1 ? left - 1 : left);
      if (size > 0) self.transfer.upload->read_at(self.sent, {data, size});
      self.sent += size;
    };
    return succeeds(exchange, step) ? size : CURL_READFUNC_ABORT;
  }

  static int on_seek(void* exchange, curl_off_t offset, int /*from_start*/) {
    static_cast<Exchange*>(exchange)->sent = static_cast<std::uint64_t>(offset);
    return CURL_SEEKFUNC_OK;
  }

  /// Or a slow link would look stalled for as long as the kernel drains its buffer.
  static int on_socket(void* exchange, curl_socket_t socket, curlsocktype /*purpose*/) {
    static_cast<Exchange*>(exchange)->has_new_socket = true;
    const int unsent_bytes = buffer_bytes / 2;
    ::setsockopt(socket, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &unsent_bytes, sizeof unsent_bytes);
    return CURL_SOCKOPT_OK;
  }

  /// In FTP and IMAP, libcurl counts the login as a part of connecting. A login can take long, so
  /// there the shorter limit is on the server's greeting.
  [[nodiscard]] bool logs_in() const { return !transfer.url.starts_with("http"); }

  [[nodiscard]] std::chrono::seconds longest_silence() const {
    const bool awaits_greeting = logs_in() && has_new_socket && answer.lines.empty();
    return awaits_greeting ? std::chrono::seconds(connect_seconds) : transfer.longest_silence;
  }

  void attach() {
    libcurl().easy_setopt(handle, CURLOPT_HEADERFUNCTION, on_line);
    libcurl().easy_setopt(handle, CURLOPT_WRITEFUNCTION, on_body);
    libcurl().easy_setopt(handle, CURLOPT_READFUNCTION, on_read);
    libcurl().easy_setopt(handle, CURLOPT_SEEKFUNCTION, on_seek);
    libcurl().easy_setopt(handle, CURLOPT_SOCKOPTFUNCTION, on_socket);
    for (const auto option : {CURLOPT_HEADERDATA, CURLOPT_WRITEDATA, CURLOPT_READDATA,
                              CURLOPT_SEEKDATA, CURLOPT_SOCKOPTDATA}) {
      libcurl().easy_setopt(handle, option, this);
    }
    libcurl().easy_setopt(handle, CURLOPT_CONNECTTIMEOUT,
                          connect_seconds + (logs_in() ? reply_seconds : 0));
    libcurl().easy_setopt(handle, CURLOPT_URL, transfer.url.c_str());
    libcurl().easy_setopt(handle, CURLOPT_NOBODY, transfer.has_no_body ? 1L : 0L);
    if (!transfer.range.empty())
      libcurl().easy_setopt(handle, CURLOPT_RANGE, transfer.range.c_str());
    if (!transfer.command.empty()) {
      libcurl().easy_setopt(handle, CURLOPT_CUSTOMREQUEST, transfer.command.c_str());
    }
    if (!transfer.upload) return;
    libcurl().easy_setopt(handle, CURLOPT_UPLOAD, 1L);
    libcurl().easy_setopt(handle, CURLOPT_INFILESIZE_LARGE,
                          static_cast<curl_off_t>(transfer.upload->size));
  }

  /// libcurl's own limit is on the speed, and would end a reply that a server keeps alive with a
  /// space now and then.
  bool has_stalled() {
    curl_off_t up = 0;
    curl_off_t down = 0;
    libcurl().easy_getinfo(handle, CURLINFO_SIZE_UPLOAD_T, &up);
    libcurl().easy_getinfo(handle, CURLINFO_SIZE_DOWNLOAD_T, &down);
    const auto total = up + down + static_cast<curl_off_t>(kept + sent);
    if (std::exchange(moved, total) != total) moved_at = steady_clock::now();
    return steady_clock::now() - moved_at > longest_silence();
  }

  /// As curl_easy_perform(), which in 7.88 can sleep for a second on a new FTP data connection.
  void run(CURLM* multi) {
    constexpr int longest_wait_ms = 100;
    answer.code = CURLE_ABORTED_BY_CALLBACK;
    auto state = libcurl().multi_add_handle(multi, handle);
    for (int running = 1, wait_ms = 1; state == CURLM_OK;) {
      state = libcurl().multi_perform(multi, &running);
      if (running == 0 || !succeeds(this, [](Exchange&) { throw_if_cancelled(); })) break;
      if (has_stalled()) {
        answer.code = CURLE_OPERATION_TIMEDOUT;
        answer.detail = fmt::format("it has been silent for {} s", longest_silence().count());
        break;
      }
      int events = 0;
      libcurl().multi_poll(multi, nullptr, 0, wait_ms, &events);
      wait_ms = events > 0 ? 1 : std::min(2 * wait_ms, longest_wait_ms);
    }
    int left = 0;
    if (const auto* done = libcurl().multi_info_read(multi, &left)) answer.code = done->data.result;
    libcurl().multi_remove_handle(multi, handle);
  }
};

}  // namespace

std::string CurlResponse::header(const std::string& name) const {
  for (const auto& line : lines) {
    if (lower_case(line.substr(0, name.size() + 1)) != name + ":") continue;
    return line.substr(std::min(line.find_first_not_of(' ', name.size() + 1), line.size()));
  }
  return {};
}

CurlPool::CurlPool(const StoreSettings& settings, Tuning tune)
    : host_(settings.host),
      user_(settings.user),
      password_(settings.password),
      ca_file_(settings.option("ca_file", "SSL_CERT_FILE")),
      tune_(std::move(tune)) {
  libcurl();  // If that is missing, the store fails as it is opened.
  if (has_line_break(user_) || has_line_break(password_)) {
    throw store_error(EINVAL, "the user name or password has a line break in it (remove that)");
  }
}

void CurlPool::set_up(CURL* handle) const {
  libcurl().easy_setopt(handle, CURLOPT_NOSIGNAL, 1L);
  libcurl().easy_setopt(handle, CURLOPT_PATH_AS_IS, 1L);
  libcurl().easy_setopt(handle, CURLOPT_USERAGENT, "Ferry");
  libcurl().easy_setopt(handle, CURLOPT_SERVER_RESPONSE_TIMEOUT, reply_seconds);
  // A transfer that may be silent for long still notices a dead link.
  libcurl().easy_setopt(handle, CURLOPT_TCP_KEEPALIVE, 1L);
  libcurl().easy_setopt(handle, CURLOPT_TCP_KEEPIDLE, reply_seconds);
  libcurl().easy_setopt(handle, CURLOPT_TCP_KEEPINTVL, keep_alive_seconds);
  libcurl().easy_setopt(handle, CURLOPT_BUFFERSIZE, buffer_bytes);
  libcurl().easy_setopt(handle, CURLOPT_UPLOAD_BUFFERSIZE, buffer_bytes);
  if (!ca_file_.empty()) libcurl().easy_setopt(handle, CURLOPT_CAINFO, ca_file_.c_str());
  if (!user_.empty()) {
    libcurl().easy_setopt(handle, CURLOPT_USERNAME, user_.c_str());
    libcurl().easy_setopt(handle, CURLOPT_PASSWORD, password_.c_str());
  }
}

CurlResponse CurlPool::perform(const CurlTransfer& transfer) {
  check_lines(transfer);
  for (;;) {
    auto connection = connections_.take(transfer.connection, transfer.upload);
    if (connection->has_changed_group && transfer.connection.group == 0 &&
        transfer.url.starts_with("ftp")) {
      leave_directory(*connection, transfer);
    }
    auto answer = perform_on(*connection, transfer);
    const auto refusal = refusal_of_connection(answer);
    if (!refusal) return throw_if_broken(answer), answer;
    if (!connections_.refused(std::move(connection))) {
      throw Throttled(fmt::format("{} takes no more connections: {}", host_, *refusal), {});
    }
  }
}

/// libcurl takes an FTP connection back to the directory of the login, but only after it has sent
/// the commands in `before`. So an empty transfer goes first, or else the connection is replaced.
void CurlPool::leave_directory(Connection& connection, const CurlTransfer& transfer) const {
  const auto top = transfer.url.substr(0, transfer.url.find('/', transfer.url.find("//") + 2) + 1);
  Connection tried = std::exchange(connection, {.need = transfer.connection});
  const auto answer = perform_on(tried, {.url = top, .has_no_body = true});
  if (answer.code == CURLE_OK && answer.status == 250) connection = std::move(tried);
}

CurlResponse CurlPool::perform_on(const Connection& connection,
                                  const CurlTransfer& transfer) const {
  const auto& handle = connection.easy;
  std::array<char, CURL_ERROR_SIZE> detail{};
  const auto headers = list_of(transfer.headers);
  const auto before = list_of(transfer.before);
  Exchange exchange{handle.get(), transfer};
  set_up(handle.get());
  if (tune_) tune_(handle.get(), transfer);
  exchange.attach();
  libcurl().easy_setopt(handle.get(), CURLOPT_ERRORBUFFER, detail.data());
  libcurl().easy_setopt(handle.get(), CURLOPT_HTTPHEADER, headers.get());
  libcurl().easy_setopt(handle.get(), CURLOPT_QUOTE, before.get());
  auto& answer = exchange.answer;
  exchange.run(connection.multi.get());
  libcurl().easy_getinfo(handle.get(), CURLINFO_RESPONSE_CODE, &answer.status);
  libcurl().easy_reset(handle.get());  // It keeps its connection.
  if (exchange.failure) std::rethrow_exception(exchange.failure);
  if (answer.detail.empty()) {
    answer.detail = detail[0] != 0 ? detail.data() : libcurl().easy_strerror(answer.code);
  }
  return std::move(answer);
}

void CurlPool::throw_if_broken(const CurlResponse& answer) const {
  const auto& detail = answer.detail;
  switch (answer.code) {
    case CURLE_COULDNT_RESOLVE_PROXY:
    case CURLE_COULDNT_RESOLVE_HOST:
    case CURLE_COULDNT_CONNECT:
    case CURLE_OPERATION_TIMEDOUT:
      throw store_error(EHOSTUNREACH, fmt::format("cannot reach {}: {}", host_, detail));
    case CURLE_SEND_ERROR:
    case CURLE_RECV_ERROR:
    case CURLE_GOT_NOTHING:
    case CURLE_PARTIAL_FILE:
    case CURLE_HTTP2:
    case CURLE_HTTP2_STREAM:
    case CURLE_SSL_CONNECT_ERROR:
      if (answer.status >= 400) return;  // It has said why it hung up.
      throw store_error(EAGAIN, fmt::format("the connection to {} broke: {}", host_, detail));
    case CURLE_PEER_FAILED_VERIFICATION:
    case CURLE_SSL_CACERT_BADFILE:
      throw store_error(EACCES, fmt::format("the certificate of {} cannot be trusted: {} (give its "
                                            "issuer's as ca_file in ferry.toml)",
                                            host_, detail));
    case CURLE_USE_SSL_FAILED:
      throw store_error(EACCES, host_ + " does not offer TLS");
    case CURLE_LOGIN_DENIED:
      for (const auto& line : answer.lines) {
        // These refusals of a login are not about the password.
        if (!line.starts_with('4') && !mentions(line, {"[unavailable]", "[inuse]"})) continue;
        throw store_error(EAGAIN, fmt::format("{} takes no login now: {}", host_, line));
      }
      throw refused_login();
    case CURLE_URL_MALFORMAT:
    case CURLE_UNSUPPORTED_PROTOCOL:
      throw store_error(EINVAL, fmt::format("cannot use {}: {}", host_, detail));
    default:
      return;
  }
}

Error CurlPool::refused_login() const {
  return store_error(EACCES,
                     fmt::format("{} {} (set user and password in ferry.toml, or FERRY_USER and "
                                 "FERRY_PASSWORD)",
                                 host_,
                                 user_.empty() ? "wants credentials"
                                               : "refused the user name or password of " + user_));
}

}  // namespace ferry::detail
