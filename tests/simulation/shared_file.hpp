#pragma once

#include <deque>

#include "fsapi/cache/block_cache.hpp"
#include "fsapi/ranges/authority.hpp"
#include "fsapi/ranges/replica.hpp"
#include "tests/linearizability/checker.hpp"
#include "tests/linearizability/file_model.hpp"
#include "tests/simulation/memory_disk.hpp"
#include "tests/simulation/timeline.hpp"

namespace ferry::test {

/// One file's Authority and Replicas, wired as the file actors wire them. Node 0 has the disk and
/// the others have caches. It records the history of the calls that are made on it.
class SharedFile {
 public:
  static constexpr std::size_t node_count = 4;
  static constexpr std::size_t reader = 3;  ///< The node whose orders a sabotage hits.
  static constexpr Duration lease = 10s;
  static constexpr const char* first_content = "start";

  enum class Sabotage : std::uint8_t { none, drop_revokes, hide_stale_ranges };

  struct Setup {
    Scale scale;
    std::size_t cache_bytes = 1U << 30U;
    std::size_t authority_node = 0;
    Sabotage sabotage = Sabotage::none;
  };

  SharedFile(Dice& dice, const Setup& setup)
      : timeline(dice), dice_(dice), setup_(setup), disk_(setup.scale.enlarge(first_content)) {
    while (nodes_.size() < node_count) {
      nodes_.emplace_back(nodes_.empty() ? &disk_ : nullptr, setup.cache_bytes);
    }
  }

  /// `then` runs once the call is in the history.
  void start(std::size_t node, const FileCall& call, Timeline::Event then) {
    auto& running = nodes_[node].running.emplace_back(Running{{node, tick(), {}, call}});
    running.then = std::move(then);
    running.operation = operation_for(call, running.bytes);
    auto& operation = running.operation;
    if (operation.kind == Operation::Kind::command && nodes_[node].replica.is_private()) {
      operation.result = disk_.run(Command{.action = operation.action, .number = operation.offset})
                             .facts.attributes.size;
    } else {
      nodes_[node].replica.submit(operation, timeline.now());
    }
    step_replica(node);
  }

  FileCall perform(std::size_t node, const FileCall& call) {
    std::optional<FileCall> result;
    start(node, call, [&] { result = history_.back().call; });
    timeline.run_until([&] { return result.has_value(); });
    return *result;
  }

  void set_policy(Policy policy) {
    Operation operation{.kind = Operation::Kind::command,
                        .offset = static_cast<std::uint64_t>(scheme_of(policy)),
                        .action = Action::set_scheme};
    nodes_[0].replica.submit(operation, timeline.now());
    step_replica(0);
    timeline.run_until([&] { return operation.result.has_value(); });
    require(authority_.scheme() == scheme_of(policy), "the policy did not change");
  }

  /// Brings all writes home, and judges the history together with what the disk then holds.
  testing::AssertionResult verdict() {
    perform(0, {FileCall::Kind::stat});
    const auto bytes = setup_.scale.reduce(disk_.bytes());
    history_.push_back({0, tick(), tick(), {FileCall::Kind::read_at, 0, bytes.size(), bytes}});
    return is_linearizable(history_, first_content);
  }

  Timeline timeline;

 private:
  struct Running {
    Timed<FileCall> timed;
    std::string bytes;
    Operation operation;
    Timeline::Event then;
  };

  struct Node {
    Node(Content* disk, std::size_t cache_bytes)
        : budget(cache_bytes), replica(disk != nullptr ? *disk : cache) {}

    Budget budget;
    BlockCache cache{budget};
    Replica replica;
    std::list<Running> running;
    bool introduced = false;
    std::uint64_t orders = 0;
    std::map<std::uint64_t, Order> early_orders;
    Time alarm = never;
  };

  static Address address_of(std::size_t node) { return {{node + 1, 0}, {node + 1, 0}}; }

  template <class Message>
  static Message over_the_wire(const Message& message) {
    return value_or_throw(decode<Message>(encode(message).bytes));
  }

  /// Unlike the clock, it orders what happens at one instant.
  Duration tick() { return Duration(++ticks_); }

  Operation operation_for(const FileCall& call, std::string& bytes) {
    const auto run = setup_.scale.run;
    const auto offset = call.offset * run;
    bytes = setup_.scale.enlarge(call.bytes);
    const auto data = std::as_bytes(std::span(bytes));
    switch (call.kind) {
      case FileCall::Kind::read_at: {
        bytes.assign(call.size * run, '?');
        const auto end = offset + bytes.size();
        return {.kind = Operation::Kind::read,
                .offset = offset,
                .buffer = std::as_writable_bytes(std::span(bytes)),
                .ahead = dice_.percent(20) ? Range{end, end + 8 * run} : Range()};
      }
      case FileCall::Kind::write_at:
        return {.kind = Operation::Kind::write, .offset = offset, .data = data};
      case FileCall::Kind::append:
        return {.kind = Operation::Kind::append, .data = data};
      case FileCall::Kind::truncate:
        return {.kind = Operation::Kind::command,
                .offset = call.size * run,
                .action = Action::truncate};
      case FileCall::Kind::stat:
        return {.kind = Operation::Kind::command};
      default:
        return {.kind = Operation::Kind::size};
    }
  }

  void finish(Running& running) {
    const auto result = value_or_throw(*running.operation.result);
    auto& call = running.timed.call;
    if (call.kind == FileCall::Kind::read_at) {
      call.bytes = setup_.scale.reduce(std::string_view(running.bytes).substr(0, result));
    } else if (call.kind == FileCall::Kind::append) {
      call.offset = setup_.scale.reduce(result);
    } else if (call.kind == FileCall::Kind::size || call.kind == FileCall::Kind::stat) {
      call.size = setup_.scale.reduce(result);
    }
    running.timed.ended = tick();
    history_.push_back(running.timed);
    running.then();
  }

  /// Keeps one alarm ahead of a machine's deadline.
  void wake(Time& alarm, Time deadline, Timeline::Event step) {
    if (deadline >= alarm) return;
    alarm = deadline;
    timeline.at(deadline, [&alarm, deadline, step = std::move(step)] {
      if (alarm != deadline) return;
      alarm = never;
      step();
    });
  }

  void step_replica(std::size_t index) {
    auto& node = nodes_[index];
    for (const auto& request : node.replica.take(timeline.now())) lease_request(index, request);
    node.budget.enforce();
    wake(node.alarm, node.replica.deadline(), [this, index] { step_replica(index); });
    node.running.remove_if([&](Running& running) {
      if (running.operation.result) finish(running);
      return running.operation.result.has_value();
    });
  }

  void lease_request(std::size_t node, const Request& request) {
    const bool is_first = !std::exchange(nodes_[node].introduced, true);
    timeline.send(node, setup_.authority_node, [=, this, request = over_the_wire(request)] {
      if (is_first) authority_.admit(address_of(node));
      authority_.receive(address_of(node), request, timeline.now());
      step_authority();
    });
  }

  void step_authority() {
    const auto here = setup_.authority_node;
    for (const auto& disk_operation : authority_.take(timeline.now())) {
      const auto node = disk_operation.holder.home.high - 1;
      const auto* order = std::get_if<Order>(&disk_operation.work);
      if (!disk_operation.needs_disk && order != nullptr && node == here) {
        timeline.send(here, here,
                      [=, this, order = *order] { obey(node, disk_operation.number, order); });
      } else {
        timeline.send(here, 0, [=, this] { run_on_disk(node, disk_operation); });
      }
    }
    wake(authority_alarm_, authority_.deadline(), [this] { step_authority(); });
    // A move keeps only what the authority saves.
    if (dice_.percent(2)) authority_ = over_the_wire(authority_);
  }

  void run_on_disk(std::size_t node, const DiskOperation& disk_operation) {
    const auto cases = Overloaded{
        [&](Order order) {
          if (auto* grant = std::get_if<Grant>(&order); grant && node != 0) disk_.load(*grant);
          return order;
        },
        [&](const WriteBack& store) -> Order { return disk_.run(store); },
        [&](const Command& command) -> Order { return disk_.run(command); },
        [](const WriterLost&) -> Order { throw std::logic_error("a writer was given up"); },
    };
    const auto order = over_the_wire(std::visit(cases, disk_operation.work));
    if (node == 0) return obey(node, disk_operation.number, order);
    timeline.send(0, node,
                  [=, this, number = disk_operation.number] { obey(node, number, order); });
  }

  void obey(std::size_t index, std::uint64_t number, const Order& order) {
    auto& node = nodes_[index];
    require(number > node.orders, "an order is outside its holder's count");
    node.early_orders[number] = order;
    while (auto next = node.early_orders.extract(node.orders + 1)) {
      ++node.orders;
      if (index == reader && !survives_sabotage(next.mapped())) continue;
      node.replica.receive(next.mapped(), timeline.now());
    }
    step_replica(index);
  }

  bool survives_sabotage(Order& order) {
    auto* grant = std::get_if<Grant>(&order);
    if (grant != nullptr && setup_.sabotage == Sabotage::hide_stale_ranges) grant->stale = {};
    const auto* revoke = std::get_if<Revoke>(&order);
    if (revoke == nullptr || setup_.sabotage != Sabotage::drop_revokes) return true;
    lease_request(reader,
                  Release{.grants_seen = endless, .given = Claim::of(revoke->mode, everything)});
    return false;
  }

  Dice& dice_;
  Setup setup_;
  MemoryDisk disk_;
  Authority authority_{address_of(0), lease};
  Time authority_alarm_ = never;
  std::deque<Node> nodes_;
  History<FileCall> history_;
  std::int64_t ticks_ = 0;
};

}  // namespace ferry::test
