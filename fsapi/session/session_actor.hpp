#pragma once

#include <atomic>
#include <memory>
#include <string>

#include "actors/protocol/effects.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

class Runtime;

/// The `ferry.session` actor that stands for one Session in `ferry ps` and `ferry move`. The actor
/// lasts as long as this object. Any thread may call it.
class SessionActor {
 public:
  /// `label` names the file and its mode. `visible_bits` keeps the actor's short name across a
  /// move, and is 0 for a new session.
  SessionActor(Runtime& runtime, std::string label, std::uint64_t visible_bits);
  SessionActor(const SessionActor&) = delete;
  SessionActor& operator=(const SessionActor&) = delete;
  ~SessionActor();

  [[nodiscard]] std::uint64_t visible_bits() const { return instance_.actor.secret.high; }
  /// The session's offset, which listings show.
  [[nodiscard]] std::atomic<std::uint64_t>& offset() const { return listed_->offset; }
  /// A request to move the session then moves `task`.
  void belong_to(const Address& task);

 private:
  /// The runtime may read this a moment after the session has ended.
  struct Listed {
    std::atomic<std::uint64_t> offset = 0;
    Mutex mutex;
    Address task FERRY_GUARDED_BY(mutex);
  };

  Runtime& runtime_;
  std::shared_ptr<Listed> listed_ = std::make_shared<Listed>();
  Instance instance_;
};

}  // namespace ferry::detail
