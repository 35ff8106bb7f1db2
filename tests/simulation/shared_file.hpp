#pragma once

#include "fsapi/cache/block_cache.hpp"
#include "fsapi/ranges/authority.hpp"
#include "fsapi/ranges/order_queue.hpp"
#include "fsapi/ranges/replica.hpp"
#include "tests/linearizability/checker.hpp"
#include "tests/linearizability/file_model.hpp"
#include "tests/simulation/delegated_copy.hpp"
#include "tests/simulation/memory_disk.hpp"
#include "tests/simulation/timeline.hpp"

namespace ferry::test {

/// One file's Authority and Replicas, wired as the file actors wire them. Node 0 has the disk and
/// the others have caches. It records the history of the calls that are made on it.
class SharedFile {
 public:
  static constexpr std::size_t node_count = 4;
  static constexpr std::size_t reader = 3;  ///< The node whose orders a sabotage hits.
  /// For start(): a cache in the delegation tier, which can only read and write.
  static constexpr std::size_t mount = node_count;
  /// For Setup::authority_node: a node that has no replica.
  static constexpr std::size_t spare_host = node_count + 1;
  static constexpr Duration lease = 10s;
  static constexpr const char* first_content = "start";

  enum class Sabotage : std::uint8_t {
    none,
    drop_revokes,
    hide_stale_ranges,
    drop_reclaimed_writes
  };

  struct Setup {
    Scale scale;
    std::size_t cache_bytes = 1U << 30U;
    std::size_t authority_node = 0;
    Sabotage sabotage = Sabotage::none;
  };

  SharedFile(Dice& dice, const Setup& setup)
      : timeline(dice), dice_(dice), setup_(setup), disk_(setup.scale.enlarge(first_content)) {}

  /// `then` runs once the call is in the history.
  void start(std::size_t node, const FileCall& call, Timeline::Event then) {
    const auto index = node == mount ? 0 : node;
    auto& running = nodes_[index].running.emplace_back(Running{{node, tick(), {}, call}});
    running.then = std::move(then);
    running.operation = operation_for(call, running.bytes);
    auto& operation = running.operation;
    if (node == mount) return mount_.start(operation);
    auto& replica = nodes_[node].replica;
    if (operation.kind == Operation::Kind::command && replica.is_private() &&
        !replica.conflicts_with_delegation(operation.mode())) {
      operation.result = disk_.run(Command{.action = operation.action, .number = operation.offset})
                             .report.attributes.size;
    } else {
      replica.submit(operation, timeline.now());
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
                        .offset = static_cast<std::uint64_t>(range_policy_of(policy)),
                        .action = Action::set_policy};
    nodes_[0].replica.submit(operation, timeline.now());
    step_replica(0);
    timeline.run_until([&] { return operation.result.has_value(); });
    require(authority_.policy() == range_policy_of(policy), "the policy did not change");
  }

  /// The authority is lost with all messages to and from it, and the home replaces it. It must be
  /// on the spare host. The successor runs there too, so that it can be lost in its turn.
  void lose_authority() {
    const auto policy = authority_.policy();
    authority_ = Authority(address_of(0), lease, policy);
    authority_.take_over(reclaim_state_, {}, ++generation_, timeline.now());
    is_in_grace_period_ = true;
    step_authority();
    for (std::size_t node = 0; node < node_count; ++node) step_replica(node);
  }

  [[nodiscard]] std::size_t calls_under_delegation() const { return mount_.calls_on_copy(); }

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
    std::uint64_t generation = 0;  ///< Of the authority that gets its requests.
    OrderQueue orders;
    Time alarm = never;
    Time probe_alarm = never;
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
    if (index == 0) mount_.step();
    if (index != 0 && node.generation != generation_ && node.replica.is_busy()) {
      wake(node.probe_alarm, timeline.now() + 1s, [this, index] { rejoin(index); });
    }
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
    to_authority(node, nodes_[node].generation, [=, this, request = over_the_wire(request)] {
      if (is_first) authority_.admit(address_of(node));
      authority_.receive(address_of(node), request, timeline.now());
    });
  }

  void to_authority(std::size_t from, std::uint64_t generation, Timeline::Event input) {
    timeline.send(from, setup_.authority_node, [this, generation, input = std::move(input)] {
      if (generation != generation_) return;
      input();
      step_authority();
    });
  }

  void rejoin(std::size_t node) {
    timeline.send(node, 0, [this, node] {
      to_authority(0, generation_, [this, node] { authority_.rejoin(address_of(node)); });
    });
    step_replica(node);
  }

  static std::size_t node_of(const DiskOperation& disk_operation) {
    return disk_operation.holder.home.high - 1;
  }

  void step_authority() {
    const auto here = setup_.authority_node;
    std::vector<DiskOperation> for_disk;
    for (auto& disk_operation : authority_.take(timeline.now())) {
      const auto* order = std::get_if<Order>(&disk_operation.work);
      if (!disk_operation.needs_disk && order != nullptr && node_of(disk_operation) == here) {
        timeline.send(here, here, [this, here, number = disk_operation.number, order = *order] {
          apply(here, number, order);
        });
      } else {
        for_disk.push_back(std::move(disk_operation));
      }
    }
    timeline.send(here, 0,
                  [this, for_disk, generation = generation_, state = authority_.reclaim_state()] {
                    if (generation != generation_) return;
                    reclaim_state_ = state;
                    for (const auto& disk_operation : for_disk) run_on_disk(disk_operation);
                  });
    wake(authority_alarm_, authority_.deadline(), [this] { step_authority(); });
    // A move keeps only what the authority saves.
    if (dice_.percent(2)) authority_ = over_the_wire(authority_);
  }

  void run_on_disk(const DiskOperation& disk_operation) {
    const auto node = node_of(disk_operation);
    const auto cases = Overloaded{
        [&](Order order) {
          if (auto* grant = std::get_if<Grant>(&order); grant && node != 0) disk_.load(*grant);
          if (const auto* patch = std::get_if<Patch>(&order)) {
            nodes_[0].replica.before_patch(patch->extent.range(), timeline.now());
            step_replica(0);
            disk_.run(WriteBack{{patch->extent}});
          }
          if (auto* reclaim = std::get_if<detail::StartReclaim>(&order))
            reclaim->file.secret.low = generation_;
          return order;
        },
        [&](const WriteBack& store) -> Order {
          const bool is_dropped =
              is_in_grace_period_ && setup_.sabotage == Sabotage::drop_reclaimed_writes;
          return is_dropped ? Stored{} : disk_.run(store);
        },
        [&](const Command& command) -> Order {
          if (command.action == Action::forget) is_in_grace_period_ = false;
          return disk_.run(command);
        },
        [](const WriterLost&) -> Order { throw std::logic_error("a writer was given up"); },
    };
    const auto order = over_the_wire(std::visit(cases, disk_operation.work));
    if (node == 0) return apply(node, disk_operation.number, order);
    timeline.send(0, node,
                  [=, this, number = disk_operation.number] { apply(node, number, order); });
  }

  void apply(std::size_t index, std::uint64_t number, const Order& order) {
    auto& node = nodes_[index];
    require(number != 0, "an order is outside its holder's count");
    for (auto& next : node.orders.add(number, order)) {
      if (index == reader && !survives_sabotage(next)) continue;
      if (const auto* reclaim = std::get_if<detail::StartReclaim>(&next)) {
        node.generation = reclaim->file.secret.low;
      }
      node.replica.receive(next, timeline.now());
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
  // What the home knows of the authority.
  std::uint64_t generation_ = 0;
  ReclaimState reclaim_state_;
  bool is_in_grace_period_ = false;

  std::array<Node, node_count> nodes_{{{&disk_, setup_.cache_bytes},
                                       {nullptr, setup_.cache_bytes},
                                       {nullptr, setup_.cache_bytes},
                                       {nullptr, setup_.cache_bytes}}};
  DelegatedCopy mount_{timeline, dice_, nodes_[0].replica, disk_, [this] { step_replica(0); }};
  History<FileCall> history_;
  std::int64_t ticks_ = 0;
};

}  // namespace ferry::test
