#include "fsapi/backends/disk/tree_server.hpp"

#include "actors/runtime/system_actor.hpp"
#include "fsapi/backends/disk/tree_disk.hpp"
#include "fsapi/vfs/granted.hpp"

namespace ferry::detail {
namespace {

using Verb = TreeCall::Verb;

/// A program at home may change a directory faster than a turn can be extended to cover it.
constexpr int most_extensions = 4;

/// Takes one cache's calls in order. One that must wait for another cache is set aside, as the
/// release that ends another's wait may be behind it.
class TreeServer : public std::enable_shared_from_this<TreeServer> {
 public:
  explicit TreeServer(Runtime& runtime)
      : runtime_(runtime),
        files_(FileService::of(runtime)),
        gate_(files_.gate()),
        lease_(std::min<Duration>(limits::longest_lease, runtime.peer_timeout() / 2)) {}
  TreeServer(const TreeServer&) = delete;
  TreeServer& operator=(const TreeServer&) = delete;
  ~TreeServer() { end(); }

  Instance start(Descriptor root, const std::string& name, TreeDisk::Settings settings) {
    static const ActorType type{"ferry.tree", 1};
    is_writable_ = settings.access == Access::read_write;
    holder_ = settings.holder = gate_.admit([this] { wake(); });
    disk_.emplace(files_, std::move(root), settings, [this] { wake(); });
    const auto handle = [self = shared_from_this()](const Payload& arguments) {
      self->receive(read_message<TreeCall>(arguments));
      return Payload();
    };
    return instance_ = runtime_.spawn(
               type, std::make_unique<SystemActor>(handle, "a tree stays with its disk"),
               {ThreadClass::system, [name] { return name; }});
  }

 private:
  struct Waiting {
    TreeCall call;
    DelegationTable::Turn turn = 0;
  };

  // The actor holds this object for as long as it runs jobs.
  void wake() {
    if (is_woken_.exchange(true)) return;
    runtime_.run_in_activation(instance_, [this](Activation&) {
      is_woken_ = false;
      resume_waiting();
    });
  }

  void end() {
    disk_.reset();
    waiting_.clear();
    gate_.remove(holder_);
  }

  void receive(TreeCall call) {
    if (call.verb == Verb::hello && !cache_) {
      files_.old_leases().wait_out();
      cache_ = call.cache.value_or(Address());
    }
    if (!disk_ || !cache_) throw Error(Errc::denied, "the tree is not open", ESTALE);
    if (waiting_.size() > 2 * limits::unanswered_calls) refuse(EAGAIN);
    const bool leaves = call.verb == Verb::leave;
    if (call.verb == Verb::resume) {
      // The cache has dropped all its rights, even on inodes that it has made since the failure.
      failures_.clear();
      recall_all();
    }
    Waiting next{std::move(call), gate_.with([&](auto& table) { return table.begin(holder_); })};
    if (!serve(next)) waiting_.push_back(std::move(next));
    if (leaves) end();
  }

  void resume_waiting() {
    if (!disk_ || !cache_) return;
    disk_->notice_changes();
    // Without its rights, the cache asks before its next change, and so hears of the shortage.
    if (has_told_of_room_ && disk_->free_bytes() < limits::spare_bytes) {
      has_told_of_room_ = false;
      recall_all();
    }
    waiting_.remove_if([&](const Waiting& each) { return serve(each); });
    if (auto recalls = disk_->take_recalls(Time::min()); !recalls.empty()) {
      send({.recalls = std::move(recalls)});
    }
    schedule_poll();
  }

  void recall_all() {
    gate_.with(
        [&](DelegationTable& table) { table.recall(holder_, DelegationTable::every_inode); });
  }

  /// Polls look for changes that inotify misses, and for a disk that others have filled.
  /// A cache without a lease must call before it uses anything, and each call polls if that is due.
  /// So a tree that nobody uses costs its disk nothing.
  void schedule_poll() {
    const auto now = Clock::now();
    if (now < poll_alarm_at_ || now > lease_ends_) return;
    const Time room_due = has_told_of_room_ ? now + limits::poll_interval : never;
    if (const auto due = std::min(disk_->poll_due(), room_due); due != never) {
      wake_at(poll_alarm_at_ = due);
    }
  }

  void wake_at(Time time) {
    runtime_.alarms().at(time, [weak = weak_from_this()] {
      if (const auto self = weak.lock()) self->wake();
    });
  }

  /// Returns false if it must wait.
  bool serve(const Waiting& waiting) {
    const auto& [call, turn] = waiting;
    News news{call.ticket};
    try {
      if (call.is_change() && !failures_.empty()) {
        if (const auto cause = failures_.blocker_of(disk_->footprint_of(call))) throw Error(*cause);
      }
      if (!has_its_turn(waiting)) return false;
      disk_->perform(call, turn, news);
    } catch (const Error& error) {
      news.error = error;
    }
    if (news.error && call.is_deferred) {
      if (failures_.empty()) recall_all();
      failures_.add(disk_->footprint_of(call), *news.error);
      disk_->note_unstored(call, *news.error);
    }
    answer(call, std::move(news));
    gate_.make_way([&](DelegationTable& table) { table.end(waiting.turn); });
    return true;
  }

  bool has_its_turn(const Waiting& waiting) {
    const auto turn = waiting.turn;
    // What it needs may change while it waits.
    for (int round = 0; try_run(turn); ++round) {
      if (round == most_extensions) return true;
      const auto needs = disk_->needs_of(waiting.call);
      if (!gate_.with([&](DelegationTable& table) { return table.need(turn, needs); })) return true;
    }
    return false;
  }

  bool try_run(DelegationTable::Turn turn) {
    if (gate_.try_run(turn)) return true;
    const auto deadline = gate_.with([&](DelegationTable& table) { return table.deadline(turn); });
    if (deadline == never || (deadline >= alarm_at_ && alarm_at_ > Clock::now())) return false;
    wake_at(alarm_at_ = deadline);
    return false;
  }

  void answer(const TreeCall& call, News news) {
    if (call.verb == Verb::hello) news.greeting = {::geteuid(), ::getegid(), is_writable_, lease_};
    timespec now{};
    ::clock_gettime(CLOCK_REALTIME_COARSE, &now);
    news.now = Moment::of(now);
    news.free_bytes = disk_->free_bytes();
    has_told_of_room_ = is_writable_ && news.free_bytes >= limits::spare_bytes;
    if (cache_.home != runtime_.id()) files_.old_leases().note(cache_.home, lease_);
    news.recalls = disk_->take_recalls(lease_ends_ = Clock::now() + lease_);
    send(news);
    schedule_poll();
  }

  void send(const News& news) { runtime_.send(&instance_, message_to(cache_, news), {}); }

  Runtime& runtime_;
  FileService& files_;
  Gate& gate_;
  Duration lease_;
  Gate::Holder holder_ = DelegationTable::native;
  Instance instance_;
  Address cache_;
  bool is_writable_ = false;
  bool has_told_of_room_ = false;  ///< The last answer lets the cache defer changes.
  std::atomic<bool> is_woken_ = false;
  Time alarm_at_ = never;
  Time poll_alarm_at_;
  Time lease_ends_;
  FailedChanges failures_;
  std::list<Waiting> waiting_;
  std::optional<TreeDisk> disk_;
};

struct TreeGrant final : Granted {
  TreeGrant(Runtime& home, Instance actor) : runtime(home.shared_from_this()), server(actor) {}
  ~TreeGrant() override { runtime->retire(server); }

  std::shared_ptr<Runtime> runtime;
  Instance server;
};

}  // namespace

TreeImage serve_tree(Runtime& runtime, const Descriptor& root, const std::string& name,
                     Access access, const std::filesystem::path& hidden) {
  TreeDisk::Settings settings{access};
  if (struct stat status{}; !hidden.empty()) {
    checked(::stat(hidden.c_str(), &status));
    settings.hidden = key_of(status);
  }
  const auto server = std::make_shared<TreeServer>(runtime)->start(
      Descriptor(checked(::fcntl(root.get(), F_DUPFD_CLOEXEC, 0))), name, settings);
  const std::shared_ptr<Granted> granted = std::make_shared<TreeGrant>(runtime, server);
  return {runtime.ref_table().create(granted), server.actor};
}

void withdraw_tree(const RemoteRef& grant) {
  if (const auto* granted = Granted::as<TreeGrant>(grant))
    granted->runtime->retire(granted->server);
}

}  // namespace ferry::detail
