// A cache for the simulator: the shipped DelegationClient, with users that make random calls.
#pragma once

#include <list>

#include "fsapi/cache/rescuer.hpp"
#include "fsapi/delegations/client/delegation_client.hpp"
#include "fsapi/delegations/client/snapshot_maker.hpp"
#include "persistence/base/paths.hpp"
#include "tests/simulation/delegations/home.hpp"

namespace ferry::test {

/// Drives one DelegationClient as ClientDriver does, but on the timeline and without blocking.
class Cache final : private wire::ClientPort {
 public:
  using Call = std::function<wire::Step<>()>;

  Cache(Home& home, std::size_t node, const wire::ClientOptions& options)
      : client(*this, options, *memory_, retained_), home_(home), node_(node) {}

  /// Runs `call` as one operation, and then `done`, whether or not the call has failed.
  void run(wire::Purpose purpose, Call call, std::function<void()> done) {
    operations_.push_back({purpose, std::move(call), std::move(done)});
    input([] {});
  }

  /// Ends the connection as the loss of a peer does: each end notices at its own time, and the home
  /// not before the lease has run out.
  void break_link() {
    if (connection == nullptr || std::exchange(connection->is_broken, true)) return;
    const auto now = timeline_.now();
    timeline_.at(now + lease + home_.dice.up_to(lease), [broken = connection] {
      broken->doom();
      broken->server.end();
    });
    timeline_.at(now + home_.dice.up_to(3 * lease), [this] {
      connection->doom();
      input([&] { client.disconnect({Errc::unreachable, "the link broke"}); });
    });
  }

  /// Whether its users may still see changes of theirs that have failed.
  [[nodiscard]] bool is_failing() const { return connection != nullptr && connection->has_failed; }
  /// The oldest of `versions` that a read may give if it starts now.
  template <class Value>
  [[nodiscard]] std::size_t oldest_visible(const Versions<Value>& versions) const {
    auto oldest = versions.latest_index();
    if (connection == nullptr) return oldest;
    for (const auto& [ticket, change] : connection->unanswered) {
      if (change.first == &versions) oldest = std::min(oldest, change.second);
    }
    return oldest;
  }
  [[nodiscard]] bool is_doomed() const { return connection->is_doomed; }

 private:
  // These come first, as the client refers to them.
  std::shared_ptr<CacheMemory> memory_ = std::make_shared<CacheMemory>(limits::least_cache_bytes);
  RetainedCache retained_{memory_};

 public:
  wire::DelegationClient client;
  Export* connection = nullptr;
  /// Hears of each deferred change of names as the client makes it.
  std::function<void(const wire::Operation&)> on_deferred;

 private:
  struct Running {
    enum class Phase : std::uint8_t { fresh, connecting, preparing, started };

    wire::Purpose purpose;
    Call call;
    std::function<void()> done;
    Phase phase = Phase::fresh;
    wire::Step<> step;
  };
  using Phase = Running::Phase;

  void input(const std::function<void()>& give) {
    client.set_time(timeline_.now());
    give();
    // The end of one operation may let an earlier one start.
    while (operations_.remove_if([this](Running& each) { return advance(each); }) > 0) {
    }
    if (const auto deadline = client.deadline(); deadline < alarm_at_) {
      alarm_at_ = deadline;
      timeline_.at(deadline, [this] {
        alarm_at_ = never;
        input([&] { client.on_deadline(); });
      });
    }
  }

  /// Returns whether the operation has ended.
  bool advance(Running& operation) {
    try {
      if (!take_steps(operation)) return false;
    } catch (const Error& error) {
      const auto number = error.os_error();
      if (number != ENOENT && number != EEXIST && number != EIO && number != ENOSPC) {
        throw std::logic_error(std::string("a call failed: ") + error.what());
      }
    }
    if (operation.phase == Phase::connecting) is_connecting_ = false;
    if (operation.phase == Phase::started) client.end_operation();
    timeline_.at(timeline_.now(), operation.done);
    return true;
  }

  bool take_steps(Running& operation) {
    for (auto& step = operation.step;;) {
      while (step.awaited) {
        if (!step.awaited->response) return false;
        step = step.resume();
      }
      if (operation.phase == Phase::started) return true;
      if (operation.phase == Phase::connecting) is_connecting_ = false;
      if (operation.phase == Phase::preparing) {
        if (!client.may_start(operation.purpose)) return false;
        client.begin_operation();
        operation.phase = Phase::started;
        step = operation.call();
      } else if (is_connecting_) {
        return false;
      } else if (client.is_connected()) {
        operation.phase = Phase::preparing;
        step = client.prepare(operation.purpose);
      } else {
        operation.phase = Phase::connecting;
        step = connect();
      }
    }
  }

  wire::Step<> connect() {
    is_connecting_ = true;
    const auto number = home_.exports.size() + 1;
    const auto respond = [this, number](const wire::Response& response) {
      timeline_.send(0, node_, [this, number, response] {
        auto& from = *home_.exports[number - 1];
        if (from.is_broken) return;
        from.unanswered.erase(response.ticket);
        input([&] { client.receive(response); });
      });
    };
    if (std::exchange(has_connected_, true)) ++home_.coverage.reconnections;
    connection = home_.exports.emplace_back(std::make_unique<Export>(home_, number, respond)).get();
    return client.connect({1, 1}, {{1, 2}, {1, node_}});
  }

  void send(wire::Request request) override {
    if (request.is_deferred) on_deferred(request.operation);
    timeline_.send(node_, 0, [this, to = connection, request] {
      if (!to->is_broken) to->server.receive(request, timeline_.now());
    });
  }
  Secret issue_permit() override { return {}; }
  void disconnected() override { connection = nullptr; }

  /// Like a mount's kernel, the cache above takes its time.
  bool invalidate(Ino /*ino*/) override {
    if (node_ % 2 == 0) return false;
    timeline_.at(timeline_.now() + home_.dice.up_to(20ms),
                 [this] { input([&] { client.release(client.take_invalidated()); }); });
    return true;
  }
  bool is_in_use(Ino /*ino*/) override { return false; }
  void directory_moved(Ino /*directory*/, const std::string& /*path*/) override {}

  std::shared_ptr<Loss> begin_loss(const Error& cause) override {
    return std::make_shared<Loss>(Loss{.cause = cause});
  }
  void rescue(const std::shared_ptr<Loss>& loss) override {
    connection->debt.needs_report = false;
    for (const auto& [name, bytes, fate] : loss->files) {
      ++home_.coverage.rescued_files;
      const auto file = home_.disk.names.at(leaf_of(name));
      for (const auto& extent : bytes->extents_of(bytes->cached(everything))) {
        connection->debt.settle(file, extent.offset, extent.bytes);
      }
    }
  }
  void hand_over(wire::Snapshot /*snapshot*/) override {}
  bool is_home_answering() override { return true; }
  bool is_rescue_behind() override { return false; }

  Home& home_;
  Timeline& timeline_ = home_.timeline;
  std::size_t node_;
  std::list<Running> operations_;
  bool is_connecting_ = false;
  bool has_connected_ = false;
  Time alarm_at_ = never;
};

}  // namespace ferry::test
