#include "persistence/stores/clients/curl.hpp"

#include <fmt/core.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sodium.h>

#include <array>
#include <cerrno>
#include <charconv>
#include <ctime>

#include "persistence/system/paths.hpp"

namespace ferry::detail {
namespace {

constexpr long connect_seconds = 10;
constexpr long stall_seconds = 30;
constexpr long buffer_bytes = 256L << 10;
constexpr std::size_t most_kept_bytes = std::size_t{256} << 20U;
constexpr std::size_t most_idle_connections = 32;

using List = std::unique_ptr<curl_slist, void (*)(curl_slist*)>;

List list_of(const std::vector<std::string>& lines) {
  curl_slist* list = nullptr;
  for (const auto& line : lines) list = ::curl_slist_append(list, line.c_str());
  return {list, ::curl_slist_free_all};
}

/// One transfer under way. No exception may pass through libcurl.
struct Exchange {
  CURL* handle;
  const Transfer& transfer;
  Response answer;
  std::optional<Sink> sink;
  std::uint64_t sent = 0;
  std::size_t kept = 0;
  std::exception_ptr failure;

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
        ::curl_easy_getinfo(self.handle, CURLINFO_RESPONSE_CODE, &self.answer.status);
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
  static int on_socket(void* /*nothing*/, curl_socket_t socket, curlsocktype /*purpose*/) {
    const int unsent_bytes = buffer_bytes / 2;
    ::setsockopt(socket, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &unsent_bytes, sizeof unsent_bytes);
    return CURL_SOCKOPT_OK;
  }

  void attach() {
    ::curl_easy_setopt(handle, CURLOPT_HEADERFUNCTION, on_line);
    ::curl_easy_setopt(handle, CURLOPT_WRITEFUNCTION, on_body);
    ::curl_easy_setopt(handle, CURLOPT_READFUNCTION, on_read);
    ::curl_easy_setopt(handle, CURLOPT_SEEKFUNCTION, on_seek);
    ::curl_easy_setopt(handle, CURLOPT_SOCKOPTFUNCTION, on_socket);
    for (const auto option :
         {CURLOPT_HEADERDATA, CURLOPT_WRITEDATA, CURLOPT_READDATA, CURLOPT_SEEKDATA}) {
      ::curl_easy_setopt(handle, option, this);
    }
    ::curl_easy_setopt(handle, CURLOPT_URL, transfer.url.c_str());
    ::curl_easy_setopt(handle, CURLOPT_NOBODY, transfer.has_no_body ? 1L : 0L);
    if (!transfer.range.empty()) ::curl_easy_setopt(handle, CURLOPT_RANGE, transfer.range.c_str());
    if (!transfer.command.empty()) {
      ::curl_easy_setopt(handle, CURLOPT_CUSTOMREQUEST, transfer.command.c_str());
    }
    if (!transfer.upload) return;
    ::curl_easy_setopt(handle, CURLOPT_UPLOAD, 1L);
    ::curl_easy_setopt(handle, CURLOPT_INFILESIZE_LARGE,
                       static_cast<curl_off_t>(transfer.upload->size));
  }
};

}  // namespace

struct CurlPool::Connection {
  std::unique_ptr<CURLM, CURLMcode (*)(CURLM*)> multi{::curl_multi_init(), ::curl_multi_cleanup};
  std::unique_ptr<CURL, void (*)(CURL*)> easy{::curl_easy_init(), ::curl_easy_cleanup};

  /// As curl_easy_perform(), which in 7.88 can sleep for a second on a new FTP data connection.
  CURLcode run(Exchange& exchange) const {
    constexpr int longest_wait_ms = 100;
    auto state = ::curl_multi_add_handle(multi.get(), easy.get());
    for (int running = 1, wait_ms = 1; state == CURLM_OK;) {
      state = ::curl_multi_perform(multi.get(), &running);
      if (running == 0 || !Exchange::succeeds(&exchange, [](Exchange&) { throw_if_cancelled(); }))
        break;
      int events = 0;
      ::curl_multi_poll(multi.get(), nullptr, 0, wait_ms, &events);
      wait_ms = events > 0 ? 1 : std::min(2 * wait_ms, longest_wait_ms);
    }
    int left = 0;
    const auto* message = ::curl_multi_info_read(multi.get(), &left);
    const auto code = message != nullptr ? message->data.result : CURLE_ABORTED_BY_CALLBACK;
    ::curl_multi_remove_handle(multi.get(), easy.get());
    return code;
  }
};

std::string Response::header(const std::string& name) const {
  for (const auto& line : lines) {
    if (lower_case(line.substr(0, name.size() + 1)) != name + ":") continue;
    return line.substr(std::min(line.find_first_not_of(' ', name.size() + 1), line.size()));
  }
  return {};
}

CurlPool::CurlPool(const StoreSettings& settings, std::function<void(CURL*)> tune)
    : host_(settings.host),
      user_(settings.user),
      password_(settings.password),
      ca_file_(settings.option("ca_file", "SSL_CERT_FILE")),
      tune_(std::move(tune)) {
  [[maybe_unused]] static const auto once = ::curl_global_init(CURL_GLOBAL_DEFAULT);
}

void CurlPool::set_up(CURL* handle) const {
  ::curl_easy_setopt(handle, CURLOPT_NOSIGNAL, 1L);
  ::curl_easy_setopt(handle, CURLOPT_PATH_AS_IS, 1L);
  ::curl_easy_setopt(handle, CURLOPT_USERAGENT, "Ferry");
  ::curl_easy_setopt(handle, CURLOPT_CONNECTTIMEOUT, connect_seconds);
  ::curl_easy_setopt(handle, CURLOPT_SERVER_RESPONSE_TIMEOUT, stall_seconds);
  ::curl_easy_setopt(handle, CURLOPT_LOW_SPEED_TIME, stall_seconds);
  ::curl_easy_setopt(handle, CURLOPT_LOW_SPEED_LIMIT, 1L);
  ::curl_easy_setopt(handle, CURLOPT_BUFFERSIZE, buffer_bytes);
  ::curl_easy_setopt(handle, CURLOPT_UPLOAD_BUFFERSIZE, buffer_bytes);
  // The header cannot be left out, as libcurl would sign the empty one that says so.
  ::curl_easy_setopt(handle, CURLOPT_EXPECT_100_TIMEOUT_MS, 1L);
  if (!ca_file_.empty()) ::curl_easy_setopt(handle, CURLOPT_CAINFO, ca_file_.c_str());
  if (!user_.empty()) {
    ::curl_easy_setopt(handle, CURLOPT_USERNAME, user_.c_str());
    ::curl_easy_setopt(handle, CURLOPT_PASSWORD, password_.c_str());
  }
  if (tune_) tune_(handle);
}

Response CurlPool::perform(const Transfer& transfer) {
  throw_if_cancelled();
  std::unique_lock lock(mutex_);
  if (transfer.is_fresh && !idle_.empty()) idle_.pop_back();
  if (idle_.empty() || transfer.is_fresh) idle_.push_back(std::make_shared<Connection>());
  const auto connection = std::move(idle_.back());
  const auto& handle = connection->easy;
  idle_.pop_back();
  lock.unlock();
  if (!handle || !connection->multi) throw store_error(ENOMEM, "libcurl cannot start");

  std::array<char, CURL_ERROR_SIZE> detail{};
  const auto headers = list_of(transfer.headers);
  const auto before = list_of(transfer.before);
  const auto after = list_of(transfer.after);
  Exchange exchange{handle.get(), transfer};
  set_up(handle.get());
  exchange.attach();
  ::curl_easy_setopt(handle.get(), CURLOPT_ERRORBUFFER, detail.data());
  ::curl_easy_setopt(handle.get(), CURLOPT_HTTPHEADER, headers.get());
  ::curl_easy_setopt(handle.get(), CURLOPT_QUOTE, before.get());
  ::curl_easy_setopt(handle.get(), CURLOPT_POSTQUOTE, after.get());
  auto& answer = exchange.answer;
  answer.code = connection->run(exchange);
  ::curl_easy_getinfo(handle.get(), CURLINFO_RESPONSE_CODE, &answer.status);
  ::curl_easy_reset(handle.get());  // It keeps its connection.
  lock.lock();
  if (idle_.size() < most_idle_connections) idle_.push_back(connection);
  lock.unlock();

  if (exchange.failure) std::rethrow_exception(exchange.failure);
  throw_if_broken(answer, detail[0] != 0 ? detail.data() : ::curl_easy_strerror(answer.code));
  return std::move(answer);
}

void CurlPool::throw_if_broken(const Response& answer, const std::string& detail) const {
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

std::string percent_encoded(std::string_view text, bool keeps_slashes) {
  std::string encoded;
  for (const unsigned char each : text) {
    const bool is_plain = (each < 0x80 && std::isalnum(each) != 0) || each == '-' || each == '.' ||
                          each == '_' || each == '~' || (each == '/' && keeps_slashes);
    encoded += is_plain ? std::string(1, static_cast<char>(each)) : fmt::format("%{:02X}", each);
  }
  return encoded;
}

std::string percent_decoded(std::string_view text) {
  std::string decoded;
  for (std::size_t at = 0; at < text.size(); ++at) {
    unsigned char byte = 0;
    const char* digits = text.data() + at + 1;
    const bool is_escape = text[at] == '%' && at + 2 < text.size() &&
                           std::from_chars(digits, digits + 2, byte, 16).ptr == digits + 2;
    decoded += is_escape ? static_cast<char>(byte) : text[at];
    if (is_escape) at += 2;
  }
  return decoded;
}

std::string range_text(std::uint64_t offset, std::uint64_t length) {
  if (length != ObjectStore::to_end) return fmt::format("{}-{}", offset, offset + length - 1);
  return offset == 0 ? "" : fmt::format("{}-", offset);
}

std::chrono::system_clock::time_point time_from(const std::string& text, const char* format) {
  static auto* const plain = ::newlocale(LC_TIME_MASK, "C", nullptr);
  std::tm fields{};
  const bool fits = ::strptime_l(text.c_str(), format, &fields, plain) != nullptr;
  if (!fits || fields.tm_year < 70 || fields.tm_year > 300) return {};
  const auto east = fields.tm_gmtoff;
  return std::chrono::system_clock::from_time_t(::timegm(&fields) - east);
}

std::string random_word() {
  std::array<std::uint64_t, 2> bits{};
  ::randombytes_buf(bits.data(), sizeof bits);
  return fmt::format("{:016x}{:016x}", bits[0], bits[1]);
}

std::optional<std::uint64_t> number_from(std::string_view text) {
  std::uint64_t number = 0;
  const auto parsed = std::from_chars(text.data(), text.data() + text.size(), number);
  return parsed.ec == std::errc() ? std::optional(number) : std::nullopt;
}

}  // namespace ferry::detail
