#pragma once

#include <atomic>

#include "persistence/base/mutex.hpp"
#include "persistence/objects/clients/curl.hpp"

namespace ferry::detail {

/// The files in one IMAP mailbox. Each is a message whose subject has its size and path, and whose
/// body is the file as an attachment. Other mail is left alone. Any thread may call it.
class Mailbox {
 public:
  struct Message {
    std::string path;  ///< Empty for other mail.
    std::uint64_t size = 0;
    std::chrono::system_clock::time_point received;
  };
  /// Base64 puts this many bytes on a line of that many, so a range maps to a range.
  static constexpr std::uint64_t line_bytes = 57;
  static constexpr std::uint64_t encoded_line_bytes = 78;

  explicit Mailbox(const StoreSettings& settings);

  /// Calls `visit` with the version of each file's message, from the oldest, as of now.
  void for_each(const std::function<void(const std::string&, const Message&)>& visit);
  /// Returns the version, or "" if the server does not tell it.
  std::string append(const std::string& path, const Upload& upload);
  /// Passes on the bytes of `count` lines. ESTALE if the message has gone.
  void fetch(const std::string& version, std::uint64_t first_line, std::uint64_t count,
             const Sink& sink);
  /// Removes just those messages. ESTALE if the mailbox has been numbered anew since.
  void expunge(const std::vector<std::string>& versions);

  /// The highest UID that for_each() has come across. It never waits.
  [[nodiscard]] std::uint64_t highest_seen() const { return highest_seen_; }
  static std::uint64_t uid_of(const std::string& version);

 private:
  struct Selection {
    std::uint64_t count = 0;
    std::uint64_t validity = 0;
    std::uint64_t next_uid = 0;  ///< 0 if the server does not tell it.
    bool operator==(const Selection&) const = default;
  };

  std::optional<Selection> select();
  void catch_up() FERRY_REQUIRES(mutex_);
  bool fetch_changes(const Selection& selection) FERRY_REQUIRES(mutex_);
  bool try_to_expunge(std::uint64_t uid) FERRY_REQUIRES(mutex_);
  CurlResponse command(const std::string& line) FERRY_REQUIRES(mutex_);

  std::string server_;
  std::string name_;
  CurlPool pool_;
  std::atomic<std::uint64_t> highest_seen_ = 0;
  Mutex mutex_;
  Selection selected_ FERRY_GUARDED_BY(mutex_);
  std::map<std::uint64_t, Message> messages_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
