#pragma once

#include "fsapi/backends/export/export.hpp"
#include "fsapi/delegations/server/delegation_server.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

class DelegationManager;
class OldLeases;
namespace content {
class ContentCache;
}

/// A node's `ferry.tree` actors. Each runs a DelegationServer for one cache. Any thread may call
/// it, and it must last as long as the runtime.
class ExportServers {
 public:
  /// Makes what a new server serves. `wake` may be called on any thread, for as long as the result
  /// lasts, when there may be outside changes to notice.
  using MakeFiles = std::function<std::unique_ptr<ServedFiles>(CacheDelegations& delegations,
                                                               const std::function<void()>& wake)>;

  ExportServers(Runtime& runtime, DelegationManager& delegations, OldLeases& old_leases,
                content::ContentCache& content)
      : runtime_(runtime), delegations_(delegations), old_leases_(old_leases), content_(content) {}

  /// Starts a server, which lasts for as long as any node has the grant.
  ServedGrant start(const ExportSettings& settings, const MakeFiles& make_files);

  /// As in DelegationServer. Neither waits. `completion` runs in the server's actor, or at once if
  /// there is no such server.
  void permit(const Address& server, const Secret& secret, DelegationServer::Completion completion);
  void refuse(const Address& server, const Secret& secret, const Error& error);

 private:
  class Actor;
  /// A call of permit() or refuse() on its way to a server.
  struct Verdict {
    Secret secret;
    DelegationServer::Completion completion;
    std::optional<Error> refusal;
  };
  struct Inbox {
    std::function<void()> notify;  ///< It is safe to call even after the server has ended.
    std::vector<Verdict> verdicts;
  };

  void post(const Address& server, Verdict verdict);
  std::vector<Verdict> take_verdicts(const Address& server);
  /// Fails the verdicts that the server has not taken, and all later ones.
  void close_inbox(const Address& server);

  Runtime& runtime_;
  DelegationManager& delegations_;
  OldLeases& old_leases_;
  content::ContentCache& content_;
  Mutex mutex_;
  std::map<Address, Inbox> inboxes_ FERRY_GUARDED_BY(mutex_);
};

/// Ends the server of `grant` now, whoever has the grant.
void withdraw_export(const RemoteRef& grant);

}  // namespace ferry::detail
