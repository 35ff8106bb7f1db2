#include "ferry/test_cluster.hpp"

#include <fmt/core.h>

#include "actors/base/limits.hpp"
#include "actors/runtime/runtime.hpp"

namespace ferry {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;
using detail::Clock;
using detail::Duration;
using detail::Time;
using Impairment = detail::Transport::Impairment;

constexpr auto time_to_settle = 1min;
/// A handler that waits for Ferry may have been woken and not yet be running.
constexpr auto quiet_time_with_waits = 100ms;
/// No real silence is to end a session, however long the test stands in a debugger.
constexpr auto real_peer_timeout = 24h;

fs::path make_temporary_directory() {
  std::string pattern = fs::temp_directory_path() / "ferry-cluster-XXXXXX";
  if (::mkdtemp(pattern.data()) == nullptr)
    throw Error::from_errno(errno, "cannot make " + pattern);
  return pattern;
}

}  // namespace

class TestCluster::Parts {
 public:
  struct Member {
    std::string name;
    std::unique_ptr<Node> node;  ///< Null while it is lost.
    detail::NodeId id;
    Duration peer_timeout{};
  };
  using Pair = std::pair<Member*, Member*>;

  explicit Parts(Configure configure) : configure_(std::move(configure)) {}
  Parts(const Parts&) = delete;
  Parts& operator=(const Parts&) = delete;

  ~Parts() {
    cut_since_.clear();
    impair_links();
    // The first is most often the home, whose actors must come back from the others.
    for (auto& member : members) member.node.reset();
    std::error_code ignored;
    fs::remove_all(directory_, ignored);
  }

  Member& member(const std::string& name) {
    const auto found = std::ranges::find(members, name, &Member::name);
    if (found == members.end()) throw Error(Errc::not_found, "the cluster has no node " + name);
    return *found;
  }

  Member& running(const std::string& name) {
    auto& found = member(name);
    if (!found.node) throw Error(Errc::shut_down, "the node " + name + " is lost (restart it)");
    return found;
  }

  void start(Member& member) {
    NodeOptions options{.listen = "127.0.0.1:0", .name = member.name};
    if (configure_) configure_(options);
    options.data = directory_ / std::to_string(std::distance(members.data(), &member));
    options.temporary = false;
    const auto timeout = std::exchange(options.peer_timeout, real_peer_timeout);
    member.peer_timeout = timeout.count() > 0 ? timeout : detail::limits::default_peer_timeout;
    // NOLINTNEXTLINE(modernize-make-unique): the constructor is private
    member.node.reset(new Node(options, now_.time_since_epoch()));
    member.id = member.node->runtime().id();
    // A node that starts again has another port, so it is always the one that dials.
    for (auto& other : members) {
      if (&other == &member || !other.node) continue;
      other.node->runtime().transport().impair(member.id, Impairment::none);
      member.node->join(other.node->invite(), other.name, other.node->address());
    }
    impair_links();
    settle();
  }

  void lose(Member& lost) {
    // Nobody must hear its goodbye.
    const auto node = std::move(lost.node);
    for (const auto& other : members)
      node->runtime().transport().impair(other.id, Impairment::lost);
    impair_links();
    node->runtime().shut_down();
  }

  void cut(Pair link) {
    cut_since_.try_emplace(link, now_);
    impair_links();
  }

  void heal(Pair link) {
    cut_since_.erase(link);
    impair_links();
  }

  void advance(Duration time) {
    const auto until = now_ + time;
    for (settle(); now_ < until; settle()) {
      now_ = std::min(until, next_event());
      // A loss comes before the timers of the same moment.
      if (impair_links()) settle();
      for (const auto& member : members) {
        if (member.node) member.node->runtime().timer_clock().set_time(now_);
      }
    }
  }

  // Work passes from node to node, so all must be idle twice with no step in between.
  void settle() {
    const auto deadline = Clock::now() + time_to_settle;
    std::optional<std::uint64_t> idle_at_steps;
    for (Time idle_since;; std::this_thread::sleep_for(100us)) {
      const auto load = total_load();
      if (load.is_busy || idle_at_steps != load.steps) {
        idle_at_steps = load.is_busy ? std::nullopt : std::optional(load.steps);
        idle_since = Clock::now();
      } else if (!load.has_jobs || Clock::now() >= idle_since + quiet_time_with_waits) {
        return;
      }
      if (Clock::now() > deadline)
        throw Error(Errc::timed_out, "the cluster's nodes are still busy after a minute");
    }
  }

  [[nodiscard]] Duration elapsed() const { return now_.time_since_epoch(); }

  std::vector<Member> members;

 private:
  [[nodiscard]] Time lost_at(Pair link) const {
    const auto found = cut_since_.find(link);
    if (found == cut_since_.end()) return detail::never;
    return found->second + std::min(link.first->peer_timeout, link.second->peer_timeout);
  }

  [[nodiscard]] Impairment impairment_of(Pair link) const {
    if (!link.first->node || !link.second->node || lost_at(link) <= now_) return Impairment::lost;
    return cut_since_.contains(link) ? Impairment::cut : Impairment::none;
  }

  template <class Visit>
  void for_each_link(const Visit& visit) {
    for (auto one = members.begin(); one != members.end(); ++one) {
      for (auto other = one + 1; other != members.end(); ++other) {
        if (one->id && other->id) visit(Pair(&*one, &*other));
      }
    }
  }

  /// Returns whether any link has changed.
  bool impair_links() {
    bool has_changed = false;
    for_each_link([&](Pair link) {
      const auto impairment = impairment_of(link);
      if (std::exchange(impairments_[link], impairment) == impairment) return;
      has_changed = true;
      for (const auto& [from, to] : {link, Pair(link.second, link.first)}) {
        if (from->node) from->node->runtime().transport().impair(to->id, impairment);
      }
    });
    return has_changed;
  }

  Time next_event() {
    auto next = detail::never;
    for (const auto& member : members) {
      if (member.node) next = std::min(next, member.node->runtime().timer_clock().next_due());
    }
    for_each_link([&](Pair link) {
      if (lost_at(link) > now_) next = std::min(next, lost_at(link));
    });
    return std::max(next, now_);
  }

  bool is_link_busy(Pair link) {
    const auto progress = [](const Member* from, const Member* to) {
      return from->node ? from->node->runtime().transport().progress_with(to->id)
                        : detail::Link::Progress();
    };
    const auto there = progress(link.first, link.second);
    const auto back = progress(link.second, link.first);
    const auto impairment = impairment_of(link);
    if (impairment == Impairment::cut) return false;
    if (impairment == Impairment::lost)
      return there.is_up || back.is_up || there.made + back.made > 0;
    return !there.is_up || !back.is_up || there.made != back.received ||
           back.made != there.received;
  }

  detail::Runtime::Load total_load() {
    detail::Runtime::Load total;
    for_each_link([&](Pair link) { total.is_busy |= is_link_busy(link); });
    for (const auto& member : members) {
      if (!member.node) continue;
      auto& runtime = member.node->runtime();
      total.is_busy |= runtime.timer_clock().next_due() <= runtime.timer_clock().now();
      const auto load = runtime.load();
      total = {total.steps + load.steps, total.has_jobs || load.has_jobs,
               total.is_busy || load.is_busy};
    }
    return total;
  }

  const Configure configure_;
  const fs::path directory_ = make_temporary_directory();
  Time now_;
  /// In each Pair, the member that was named first comes first.
  std::map<Pair, Time> cut_since_;
  std::map<Pair, Impairment> impairments_;
};

TestCluster::TestCluster(const std::vector<std::string>& names, Configure configure)
    : parts_(std::make_unique<Parts>(std::move(configure))) {
  for (const auto& name : names) {
    if (std::ranges::count(names, name) > 1)
      throw Error(Errc::invalid_argument, "two nodes of the cluster are called " + name);
    parts_->members.push_back({name});
  }
  for (auto& member : parts_->members) parts_->start(member);
}

TestCluster::~TestCluster() = default;

Node& TestCluster::operator[](const std::string& name) { return *parts_->running(name).node; }

void TestCluster::advance(std::chrono::nanoseconds time) {
  if (time < 0s || time > std::chrono::years(100) - elapsed())
    throw Error(Errc::invalid_argument, "the clock goes only forwards, and for 100 years at most");
  parts_->advance(time);
}

std::chrono::nanoseconds TestCluster::elapsed() const { return parts_->elapsed(); }
void TestCluster::settle() { parts_->settle(); }

void TestCluster::cut(const std::string& one, const std::string& other) {
  if (one == other) throw Error(Errc::invalid_argument, "a node has no link to itself");
  parts_->cut(std::minmax({&parts_->member(one), &parts_->member(other)}));
}

void TestCluster::heal(const std::string& one, const std::string& other) {
  parts_->heal(std::minmax({&parts_->member(one), &parts_->member(other)}));
}

void TestCluster::lose(const std::string& name) { parts_->lose(parts_->running(name)); }

void TestCluster::restart(const std::string& name) {
  auto& member = parts_->member(name);
  if (member.node) throw Error(Errc::busy, "the node " + name + " is running (lose it first)");
  parts_->start(member);
}

}  // namespace ferry
