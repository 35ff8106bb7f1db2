#pragma once

#include "actors/runtime/runtime.hpp"
#include "offload/pool/member/vault.hpp"
#include "offload/pool/worker.hpp"

namespace ferry::detail::pool {

/// Keeps the vault up to date with this member's tasks. It writes behind them: no task waits for
/// etcd or the volume. Any thread may call it.
class Keeper {
 public:
  Keeper(Runtime& runtime, Vault& vault, MemberCard own)
      : runtime_(runtime), vault_(vault), own_(std::move(own)) {}
  ~Keeper() { stop({}); }

  /// Stores what it can until `deadline`.
  void stop(Time deadline);

  /// Under the runtime's lock.
  void changed(const Address& actor);

  [[nodiscard]] bool holds(const std::string& task) const;
  /// Goes on with a task whose title this member has just taken.
  void adopt(Dossier dossier, Term term);
  /// Ends the copies whose titles others have taken, and those whose devices have stayed away.
  void audit(const Vault::Titles& titles);

  /// Gives a task that is at rest to the member that `find_heir` names. Returns false if its
  /// dossier is not stored yet. Failures throw.
  bool bequeath(const Address& actor, const std::function<MemberCard(const Title&)>& find_heir);

  /// Why the vault is behind. Empty if it is not.
  [[nodiscard]] std::string problem() const;

 private:
  struct Task {
    Address actor;
    Term term = 0;
    bool has_predecessor = false;  ///< Objects of earlier terms may be left.
    bool is_first_store = true;
  };
  struct Entry : Task {
    bool is_dirty = false;
    bool is_busy = false;  ///< A job has its Task.
    Term lost_term = 0;    ///< One whose title another member has taken.
    Time due;              ///< At the earliest.
    Time dirty_since;
    Time changed_at;
    Time apart_since = never;
  };

  Time start_jobs();
  void run_job(const std::string& name, Task task, Term lost_term);
  /// Returns false if the task has left.
  bool bring_up_to_date(const std::string& name, Task& task);
  bool take_title(const std::string& name, Task& task, const Dossier& dossier, bool is_attached);

  Runtime& runtime_;
  Vault& vault_;
  MemberCard own_;
  mutable std::mutex mutex_;  ///< The runtime is never called under it.
  std::map<std::string, Entry> entries_;
  std::size_t running_ = 0;
  std::string problem_;
  ThreadGroup jobs_;
  Worker worker_{[this] { return start_jobs(); }};
};

}  // namespace ferry::detail::pool
