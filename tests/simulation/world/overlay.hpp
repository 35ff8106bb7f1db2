#pragma once

#include "actors/recovery/archive.hpp"
#include "fsapi/cache/block_cache.hpp"
#include "fsapi/ranges/authority.hpp"
#include "fsapi/ranges/replica.hpp"
#include "tests/simulation/world/hardware.hpp"

namespace ferry::test {

/// A process's file layer: Replicas, and on the device each file's Authority and the UndoLog.
class Overlay final : public TaskFiles {
 public:
  struct Envelope {
    std::size_t file = 0;
    Address holder;
    bool is_first = false;
    std::variant<Request, Order> body;
    FERRY_FIELDS(file, holder, is_first, body)
  };
  using Sender = std::function<void(std::size_t peer, const Envelope&)>;

  /// `bytes` are written, or after a read, what was read.
  struct Call {
    Operation operation;
    std::string bytes;
    std::function<void(Call&)> then;
  };

  Overlay(const Life& life, RangePolicy scheme, Sender sender)
      : life_(life),
        hardware_(life.hardware),
        sender_(std::move(sender)),
        undo_log_(hardware_.store) {
    for (const auto& file : hardware_.files) {
      file->undo_log = &undo_log_;
      file->appender = 0;
      authorities_.push_back({Authority(holder_of(authorities_.size()).address, lease)});
      start(authorities_.size() - 1, {{.kind = Operation::Kind::command,
                                       .offset = static_cast<std::uint64_t>(scheme),
                                       .action = Action::set_policy},
                                      {},
                                      [](Call&) {}});
    }
  }

  /// As OldLeases does, the device holds all use of its files back until this.
  void open() {
    is_open_ = true;
    for (const auto& event : std::exchange(held_, {})) event();
  }

  void start(std::size_t file, Call call) {
    if (!is_open_) return held_.push_back([=, this] { start(file, call); });
    auto& holder = holder_of(file);
    auto& started = holder.calls.emplace_back(std::move(call));
    auto& operation = started.operation;
    if (operation.kind == Operation::Kind::read) {
      operation.buffer = std::as_writable_bytes(std::span(started.bytes));
    } else {
      operation.data = std::as_bytes(std::span(started.bytes));
    }
    holder.replica.submit(operation, life_.now());
    step(holder);
  }

  void receive(const Envelope& message) {
    if (!is_open_) return held_.push_back([=, this] { receive(message); });
    if (const auto* order = std::get_if<Order>(&message.body)) {
      auto& holder = holder_of(message.file);
      if (holder.address == message.holder) holder.replica.receive(*order, life_.now());
      return step(holder);
    }
    auto& authority = authorities_.at(message.file).authority;
    if (message.is_first) authority.admit(message.holder);
    authority.receive(message.holder, std::get<Request>(message.body), life_.now());
    step_authority(message.file);
  }

  void peer_lost(std::size_t peer) {
    if (!is_open_) return held_.push_back([=, this] { peer_lost(peer); });
    for (std::size_t file = 0; file < authorities_.size(); ++file) {
      authorities_[file].authority.node_lost(id_of(peer));
      step_authority(file);
    }
    if (peer != device) return;
    for (const auto& [file, holder] : std::exchange(current_, {})) {
      holder->replica.fail({Errc::unreachable, "its home is lost"});
      step(*holder);
    }
  }

  std::string describe(const RemoteRef& /*grant*/) override { return {}; }
  Result<RemoteRef> revive(const Address& /*grant*/, const std::string& /*description*/) override {
    return fail(Errc::not_found, "simulated tasks have no grants");
  }
  Result<> recall_writes(const Address& task) override {
    return undo_log_.load(task_key(task), [&](const std::string& name) {
      return hardware_.files.at(std::stoul(name));
    });
  }
  Result<Store::Change> prepare(const Address& task,
                                const std::vector<RemoteRef>& /*grants*/) override {
    return undo_log_.prepare(task_key(task));
  }
  void committed(const Address& task, bool has_ended) override {
    undo_log_.committed(task_key(task), has_ended);
  }
  /// Where the real one waits, this calls `rolled_back` later.
  Result<> roll_back(const Address& task, Epoch epoch) override {
    if (undo_log_.fence({task_key(task), epoch}).empty()) {
      life_.after(1ms, [this, task] { rolled_back(task); });
      return {};
    }
    start(task_at(task),
          {{.kind = Operation::Kind::command, .offset = task_key(task), .action = Action::undo},
           {},
           [this, task](Call& call) {
             value_or_throw(*call.operation.result);
             rolled_back(task);
           }});
    return {};
  }

  std::function<void(const Address&)> rolled_back;

 private:
  struct Holder {
    Holder(Budget& budget, Content* disk)
        : cache(budget), replica(disk != nullptr ? *disk : cache) {}

    BlockCache cache;
    Replica replica;
    std::size_t file = 0;
    Address address;
    bool introduced = false;
    std::list<Call> calls;
    Time alarm = never;
  };
  struct Timed {
    Authority authority;
    Time alarm = never;
  };

  Holder& holder_of(std::size_t file) {
    auto*& holder = current_[file];
    if (holder != nullptr) return *holder;
    holder = &holders_.emplace_back(
        budget_, hardware_.index == device ? hardware_.files.at(file).get() : nullptr);
    holder->file = file;
    holder->address = {id_of(hardware_.index), {hardware_.starts, holders_.size()}};
    return *holder;
  }

  void send(std::size_t node, Envelope message) {
    if (node != hardware_.index) return sender_(node, message);
    life_.after(50us, [this, message = std::move(message)] { receive(message); });
  }

  void step(Holder& holder) {
    for (auto& request : holder.replica.take(life_.now())) {
      send(device, {holder.file, holder.address, !std::exchange(holder.introduced, true),
                    std::move(request)});
    }
    life_.wake(holder.alarm, holder.replica.deadline(), [this, &holder] { step(holder); });
    holder.calls.remove_if([&](Call& call) {
      if (call.operation.result) life_.after({}, [call]() mutable { call.then(call); });
      return call.operation.result.has_value();
    });
  }

  void step_authority(std::size_t file) {
    auto& [authority, alarm] = authorities_.at(file);
    for (auto& disk_operation : authority.take(life_.now())) {
      if (std::holds_alternative<WriterLost>(disk_operation.work)) continue;
      send(index_of(disk_operation.holder.home),
           {file, disk_operation.holder, false, run(file, disk_operation)});
    }
    life_.wake(alarm, authority.deadline(), [this, file] { step_authority(file); });
  }

  /// As HomeDisk does.
  Order run(std::size_t file, DiskOperation& disk_operation) {
    auto& disk = *hardware_.files.at(file);
    const auto store = [&](const std::optional<Author>& author, const Extent& extent) {
      if (disk.write_as(author, extent.offset, std::as_bytes(std::span(extent.bytes)), false))
        return;
      holder_of(file).replica.command(Action::forget);
      step(holder_of(file));
    };
    if (const auto* write_back = std::get_if<WriteBack>(&disk_operation.work)) {
      for (const auto& extent : write_back->extents) store(write_back->author, extent);
      return Stored{};
    }
    if (const auto* command = std::get_if<Command>(&disk_operation.work)) {
      if (command->action == Action::update)
        store(command->author, {command->number, command->bytes});
      if (command->action == Action::undo) value_or_throw(undo_log_.undo(command->number, disk));
      return Done{.ticket = command->ticket, .report = {.attributes = {.size = disk.size()}}};
    }
    auto& order = std::get<Order>(disk_operation.work);
    if (const auto* patch = std::get_if<Patch>(&order)) store(patch->author, patch->extent);
    if (auto* grant = std::get_if<Grant>(&order);
        grant != nullptr && disk_operation.holder.home != id_of(device)) {
      grant->size = disk.size();
      for (const auto& range : grant->fetched.inside({0, disk.size()})) {
        grant->data.push_back({range.begin, disk.bytes().substr(range.begin, range.size())});
      }
    }
    return order;
  }

  const Life& life_;
  Hardware& hardware_;
  Sender sender_;
  UndoLog undo_log_;
  bool is_open_ = hardware_.index != device;
  std::vector<Timeline::Event> held_;
  Budget budget_{1U << 30U};
  std::list<Holder> holders_;
  std::map<std::size_t, Holder*> current_;
  std::deque<Timed> authorities_;
};

}  // namespace ferry::test
