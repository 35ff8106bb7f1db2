#include "fsapi/backends/export/export_servers.hpp"

#include "actors/identity/node_ids.hpp"
#include "actors/runtime/activation.hpp"
#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/content/answers.hpp"
#include "fsapi/delegations/server/delegation_manager.hpp"
#include "fsapi/session/home/old_leases.hpp"
#include "fsapi/vfs/granted.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

struct ExportGrant final : Granted {
  ExportGrant(Runtime& home, Instance actor) : runtime(home.shared_from_this()), server(actor) {}
  ExportGrant(const ExportGrant&) = delete;
  ExportGrant& operator=(const ExportGrant&) = delete;
  ~ExportGrant() override { runtime->retire(server); }

  std::shared_ptr<Runtime> runtime;
  Instance server;
};

void fail_for_lack_of_server(const DelegationServer::Completion& completion) {
  if (!completion) return;
  completion(tl::unexpected(Error(Errc::unreachable, "the connection to its home has ended", EIO)));
}

}  // namespace

/// Gives a DelegationServer its messages, its clock and the node's table. The runtime holds this
/// object for as long as it runs the actor's jobs, so a job may use a plain pointer to it.
class ExportServers::Actor final : public std::enable_shared_from_this<Actor>,
                                   private TableAccess,
                                   private DelegationServer::Host {
 public:
  explicit Actor(ExportServers& owner)
      : owner_(owner),
        runtime_(owner.runtime_),
        manager_(owner.delegations_),
        lease_(std::min<Duration>(limits::longest_lease, runtime_.peer_timeout() / 2)),
        holder_(manager_.add_cache([this] { wake(); })),
        delegations_(*this, holder_) {}
  Actor(const Actor&) = delete;
  Actor& operator=(const Actor&) = delete;

  ~Actor() override {
    end();
    owner_.close_inbox(instance_.actor);
  }

  Instance start(const ExportSettings& settings, const MakeFiles& make_files) {
    static const ActorType type{"ferry.tree", 1};
    files_ = make_files(delegations_, [this] { wake(); });
    server_.emplace(*files_, delegations_, static_cast<Host&>(*this),
                    DelegationServer::Settings{settings.access == Access::read_write, lease_});
    const auto handle = [self = shared_from_this()](const Payload& arguments) {
      return std::visit(
          [&]<class Message>(Message&& message) {
            return self->receive(std::forward<Message>(message));
          },
          read_message<delegations::ToTree>(arguments));
    };
    instance_ =
        runtime_.spawn(type, std::make_unique<SystemActor>(handle, "a tree stays with its disk"),
                       {ThreadClass::system, [name = settings.name] { return name; }});
    const MutexLock lock(owner_.mutex_);
    owner_.inboxes_[instance_.actor].notify = [this, &runtime = runtime_, instance = instance_] {
      runtime.run_in_activation(instance, [this](Activation&) { pass_on_verdicts(); });
    };
    return instance_;
  }

 private:
  static Error not_open() { return {Errc::denied, "the tree is not open", ESTALE}; }

  Payload receive(delegations::Request request) {
    if (!server_) throw not_open();
    if (const auto* hello = std::get_if<delegations::Hello>(&request.operation)) {
      owner_.old_leases_.wait_out();
      if (!writes_) open_content(hello->cache.home);
    }
    if (auto* write = std::get_if<delegations::Write>(&request.operation); write && writes_) {
      writes_->complete(request.ticket, write->ino, write->extents,
                        std::exchange(write->omitted_bytes, 0));
    }
    server_->receive(std::move(request), Clock::now());
    if (server_->has_ended()) end();
    return {};
  }

  // A cache could name any node as its own, so the partition goes by who has sent the message.
  void open_content(const NodeId& claimed) {
    cache_node_ = claimed;
    const auto sender = Activation::sending_peer();
    const bool is_genuine = same_device(sender, claimed);
    writes_.emplace(is_genuine && files_->is_on_disk() ? owner_.content_.partition_of(sender)
                                                       : nullptr);
  }

  Payload receive(const content::Query& query) {
    if (!server_ || !writes_) throw not_open();
    const auto open = [this](Ino ino) { return files_->open_to_read(ino); };
    if (const auto* offer = std::get_if<content::OfferWrite>(&query))
      return writes_->answer(*offer, open);
    if (const auto* range = std::get_if<content::HashRange>(&query))
      return content::answer(*range, open);
    return content::answer(owner_.content_, cache_node_, std::get<content::Describe>(query), open);
  }

  void pass_on_verdicts() {
    for (auto& [secret, completion, refusal] : owner_.take_verdicts(instance_.actor)) {
      if (!server_) {
        fail_for_lack_of_server(completion);
      } else if (refusal) {
        server_->refuse(secret, *refusal, Clock::now());
      } else {
        server_->permit(secret, std::move(completion), Clock::now());
      }
    }
    if (server_ && server_->has_ended()) end();
  }

  void wake() {
    if (is_woken_.exchange(true)) return;
    runtime_.run_in_activation(instance_, [this](Activation&) {
      is_woken_ = false;
      if (server_) server_->wake(Clock::now());
    });
  }

  void end() {
    if (server_) server_->end();
    server_.reset();
    writes_.reset();
    files_.reset();
    manager_.remove_cache(holder_);
  }

  void use(const Use& use) override { manager_.with_table(use); }
  void make_way(const Use& use) override { manager_.update(use); }
  bool try_run(DelegationTable::Reservation reservation, Time /*now*/, bool is_polite) override {
    return manager_.try_run(reservation, is_polite);
  }

  void send(const Address& cache, const delegations::Response& response) override {
    if (cache.home != runtime_.id()) owner_.old_leases_.note(cache.home, lease_);
    runtime_.send(&instance_, message_to(cache, response), {});
  }

  void wake_at(Time time) override {
    runtime_.alarms().at(time, [weak = weak_from_this()] {
      if (const auto self = weak.lock()) self->wake();
    });
  }

  ExportServers& owner_;
  Runtime& runtime_;
  DelegationManager& manager_;
  Duration lease_;
  Instance instance_;
  std::atomic<bool> is_woken_ = false;
  DelegationTable::Holder holder_;
  CacheDelegations delegations_;
  // Both are empty once the cache has left.
  std::unique_ptr<ServedFiles> files_;
  std::optional<DelegationServer> server_;
  NodeId cache_node_;
  std::optional<content::WriteReceiver> writes_;  ///< From the Hello on.
};

ServedGrant ExportServers::start(const ExportSettings& settings, const MakeFiles& make_files) {
  const auto server = std::make_shared<Actor>(*this)->start(settings, make_files);
  const std::shared_ptr<Granted> granted = std::make_shared<ExportGrant>(runtime_, server);
  return {runtime_.ref_table().create(granted), server.actor};
}

void ExportServers::permit(const Address& server, const Secret& secret,
                           DelegationServer::Completion completion) {
  post(server, {.secret = secret, .completion = std::move(completion)});
}

void ExportServers::refuse(const Address& server, const Secret& secret, const Error& error) {
  post(server, {.secret = secret, .refusal = error});
}

void ExportServers::post(const Address& server, Verdict verdict) {
  MutexLock lock(mutex_);
  const auto inbox = inboxes_.find(server);
  if (inbox == inboxes_.end()) {
    lock.unlock();
    return fail_for_lack_of_server(verdict.completion);
  }
  inbox->second.verdicts.push_back(std::move(verdict));
  const auto notify = inbox->second.notify;
  lock.unlock();
  notify();
}

std::vector<ExportServers::Verdict> ExportServers::take_verdicts(const Address& server) {
  const MutexLock lock(mutex_);
  return std::exchange(inboxes_.at(server).verdicts, {});
}

void ExportServers::close_inbox(const Address& server) {
  MutexLock lock(mutex_);
  const auto inbox = inboxes_.extract(server);
  lock.unlock();
  if (!inbox) return;
  for (const auto& verdict : inbox.mapped().verdicts) fail_for_lack_of_server(verdict.completion);
}

void withdraw_export(const RemoteRef& grant) {
  if (const auto* granted = Granted::as<ExportGrant>(grant)) {
    granted->runtime->retire(granted->server);
  }
}

}  // namespace ferry::detail
