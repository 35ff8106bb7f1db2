#pragma once

#include <list>

#include "ferry/object_store.hpp"
#include "persistence/base/mutex.hpp"
#include "persistence/objects/clients/libcurl.hpp"

namespace ferry::detail {

/// Which connection a transfer may use.
struct ConnectionNeed {
  /// A transfer can leave a state behind, such as FTP's working directory. So it gets a connection
  /// of another group only if the server allows no more.
  int group = 0;
  bool is_new = false;  ///< It must not use a connection that is open already.
  /// It carries a file, to or from a server that may limit connections. Such transfers leave one
  /// connection free, so that locks can be taken and renewed meanwhile.
  bool is_bulk = false;
};

/// libcurl's handles for one connection, which stays open between transfers.
struct Connection {
  std::unique_ptr<CURLM, CURLMcode (*)(CURLM*)> multi{libcurl().multi_init(),
                                                      libcurl().multi_cleanup};
  std::unique_ptr<CURL, void (*)(CURL*)> easy{libcurl().easy_init(), libcurl().easy_cleanup};
  ConnectionNeed need;             ///< Of the transfer that uses it, or used it last.
  bool has_changed_group = false;  ///< Since the transfer before that one.
};

/// The connections to one server. There are as many as there are transfers, until the server
/// refuses one; then transfers take turns on those that it allows. Any thread may call it.
class Connections {
 public:
  /// Gives its connection back when it ends.
  using Loan = std::unique_ptr<Connection, std::function<void(Connection*)>>;

  /// Waits for a connection. `upload` is what the transfer will send, if anything.
  Loan take(const ConnectionNeed& need, const std::optional<Upload>& upload);

  /// Notes that the server has turned `loan` away for having too many. Returns whether there are
  /// others to wait for.
  bool refused(Loan loan);

 private:
  using Clock = std::chrono::steady_clock;

  [[nodiscard]] std::size_t limit() const FERRY_REQUIRES(mutex_);
  std::unique_ptr<Connection> pick(const ConnectionNeed& need) FERRY_REQUIRES(mutex_);
  void give_back(std::unique_ptr<Connection> connection, bool keeps);

  Mutex mutex_;
  CondVar freed_;
  std::list<std::unique_ptr<Connection>> idle_
      FERRY_GUARDED_BY(mutex_);  ///< The one that was used last comes first.
  std::size_t busy_ FERRY_GUARDED_BY(mutex_) = 0;
  std::size_t busy_in_bulk_ FERRY_GUARDED_BY(mutex_) = 0;
  std::size_t allowed_ FERRY_GUARDED_BY(mutex_) =
      0;  ///< How many were open at the last refusal; 0 if there was none.
  Clock::time_point refused_at_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
