#pragma once

#include "fsapi/backends/peer/permit_scope.hpp"
#include "fsapi/service/directory_call.hpp"
#include "fsapi/service/subtree.hpp"

namespace ferry::detail {

class Incarnation;

/// Puts the answer to one Directory call of a recorded task into the task's journal, or finds it
/// there in a replay. fsapi/service/directory_call.hpp says how. For other callers it does nothing.
///
/// A task that is away from its home changes that node's files through a cache, and may go on
/// before the home has answered. Each such change waits at home for a permit that comes through the
/// journal, and the permit's reply says whether it was made. So a replay repeats none and skips
/// none. Any other change is made first and recorded then.
class CallRecorder {
 public:
  CallRecorder(Subtree& subtree, DirectoryCall call);

  /// The recorded task that makes the call, or null.
  [[nodiscard]] const std::shared_ptr<Incarnation>& task() const { return task_; }
  /// Whether the call's changes carry permits.
  [[nodiscard]] bool uses_permits() const { return uses_permits_; }
  /// After replayed(): an earlier run made a change for the call, and was lost before the result.
  [[nodiscard]] bool was_half_done() const { return was_changed_; }

  /// The answer that an earlier run got, if this is a replay of it. Throws what that run threw.
  std::optional<Payload> replayed();
  /// Begins a call that is not replayed.
  void begin();
  /// Ends that call. `answer` is not called if a permit's reply has the answer.
  void returned(const std::function<Payload()>& answer);
  void threw(const Error& error);

 private:
  std::optional<Payload> replayed_from_old_journal();
  Secret issue_permit(const Address& server);
  void record(directory_journal::Record record);
  [[nodiscard]] bool has_result() const;
  [[nodiscard]] bool may_change() const;

  Runtime& runtime_;
  DirectoryCall call_;
  std::shared_ptr<Incarnation> task_;
  ServedGrant directory_;
  std::string handler_;
  bool uses_permits_ = false;
  std::optional<PermitScope> permits_;  ///< It ends with the call.
  bool has_issued_permit_ = false;
  bool was_changed_ = false;
};

}  // namespace ferry::detail
