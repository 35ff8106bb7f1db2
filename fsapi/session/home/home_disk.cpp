#include "fsapi/session/home/home_disk.hpp"

#include <cerrno>

#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/session/home/file_actor.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

using Kind = Operation::Kind;

Error lost_writes() {
  return {Errc::unreachable, "a node that was writing to it was lost, perhaps with its last writes",
          EIO};
}

}  // namespace

HomeDisk::HomeDisk(Parts parts, const InodeKey& inode, std::string name)
    : BlockManager(parts.runtime, std::make_shared<DiskFile>(), std::make_shared<Mutex>()),
      parts_(std::move(parts)),
      disk_(static_cast<DiskFile&>(*content_)),
      inode_(inode),
      name_(std::move(name)) {
  // A cache may have been given the file before it was opened.
  replica_.delegate(Mode::write);
}

HomeDisk::~HomeDisk() { disk_.unwatch(); }

void HomeDisk::start() {
  static const ActorType type{"ferry.disk", 1};
  const auto handle = [self = self()](const Payload& arguments) {
    self->handle(read_message<ToDisk>(arguments));
    return Payload();
  };
  const auto describe = [weak = std::weak_ptr(self())] {
    const auto self = weak.lock();
    if (!self) return std::string();
    const MutexLock lock(self->mutex_);
    return self->name_ + (self->replica_.is_private() ? ": used only here" : ": shared");
  };
  instance_ = runtime_->spawn(
      type, std::make_unique<SystemActor>(handle, "a file's bytes stay on its home's disk"),
      {ThreadClass::system, describe});
  const MutexLock lock(mutex_);
  const MutexLock peers_lock(peers_mutex_);
  file_ = spawn_authority(Authority(address(), file_lease(*runtime_)));
}

void HomeDisk::close() {
  {
    const MutexLock lock(peers_mutex_);
    closed_ = true;
    runtime_->on_end_of(authority_, nullptr);
  }
  notify(HomeEvent::Kind::close, {}, [self = self()](const Result<Payload>& reply) {
    if (!reply) self->runtime_->retire(self->instance_);
  });
}

void HomeDisk::unlink_soon(const std::filesystem::path& link) {
  runtime_->run_in_activation(instance_, [link](Activation&) { ::unlink(link.c_str()); });
}

Address HomeDisk::authority() const {
  const MutexLock lock(peers_mutex_);
  return authority_;
}

// Sessions' operations.

bool HomeDisk::perform(Operation& operation) {
  if (const auto ready = disk_.backing ? prepare(operation) : Result<>(); !ready) {
    operation.result = tl::unexpected(ready.error());
    return true;
  }
  if (operation.kind == Kind::command && try_directly(operation)) return true;
  return BlockManager::perform(operation);
}

/// Waits for the store before the lock is taken. A store may take long, and others need the lock to
/// list the actor or to fail it.
Result<> HomeDisk::prepare(const Operation& operation) {
  auto& backing = *disk_.backing;
  if (!operation.buffer.empty()) {
    return backing.prepare(Range{operation.offset, operation.offset + operation.buffer.size()});
  }
  if (!operation.data.empty()) {
    const auto at = operation.kind == Kind::append ? disk_.size() : operation.offset;
    return backing.prepare(Backing::Edit{.end = at + operation.data.size(), .begin = at});
  }
  const bool truncates = operation.kind == Kind::command && operation.action == Action::truncate;
  return truncates ? backing.prepare(Backing::Edit{operation.offset, true}) : Result<>();
}

/// Runs a command without the File actor, if nobody else has to know of it.
bool HomeDisk::try_directly(Operation& command) {
  MutexLock lock(mutex_);
  if (command.action == Action::set_policy) {
    if (command.offset != static_cast<std::uint64_t>(policy_.load())) return false;
  } else {
    if (replica_.conflicts_with_delegation(command.mode())) {
      end_delegation_if_no_caches(Clock::now());
    }
    if (command.action == Action::forget || !replica_.is_private() ||
        replica_.conflicts_with_delegation(command.mode())) {
      return false;
    }
    // The write before a sync has counted as a use. On a memory volume, reading the clock again
    // would add a twentieth to the cost of the two.
    if (command.action != Action::sync) replica_.note_use(command.mode(), Clock::now());
  }
  // Only a change must exclude other operations, and a sync can take long.
  if (!takes_all_rights(command.action)) lock.unlock();
  const auto report = disk_.perform(command.action, command.offset, command.author);
  command.result = report.map([](const FileReport& each) { return each.attributes.size; });
  if (report) command.report = *report;
  return true;
}

Result<FileReport> HomeDisk::command(Action action, std::uint64_t number) {
  Operation operation{.kind = Kind::command, .offset = number, .action = action};
  perform(operation);
  return operation.result->map([&](std::uint64_t) { return operation.report; });
}

// The delegation tier.

void HomeDisk::finish_step(Time now) {
  if (replica_.wanted_recall()) end_delegation_if_no_caches(now);
  if (const auto mode = replica_.wanted_recall(); mode && !std::exchange(is_recalling_, true)) {
    parts_.delegations.recall_in_background(inode_, *mode, [self = self(), mode] {
      const MutexLock lock(self->mutex_);
      const auto recalled_at = Clock::now();
      self->is_recalling_ = false;
      self->replica_.recalled(*mode, recalled_at);
      self->finish_step(recalled_at);
    });
  }
  BlockManager::finish_step(now);
}

// A cache that connects later gets its delegation through delegate(), which needs the lock.
void HomeDisk::end_delegation_if_no_caches(Time now) {
  if (parts_.delegations.has_caches()) return;
  replica_.recalled(Mode::write, now);
  BlockManager::finish_step(now);
}

void HomeDisk::note_recalled(Mode mode) {
  const MutexLock lock(mutex_);
  const auto now = Clock::now();
  replica_.recalled(mode, now);
  finish_step(now);
}

Right HomeDisk::delegate(Right most) {
  if (most == Right::none) return most;
  MutexLock lock(mutex_);
  const auto mode =
      replica_.delegable(most == Right::exclusive ? Mode::write : Mode::read, Clock::now());
  lock.unlock();
  if (!mode) return Right::none;
  const auto note_delegation = [&] {
    mutex_.assume_held();
    replica_.delegate(*mode);
    return Result<>();
  };
  if (!run_section({*mode, {}, note_delegation})) return Right::none;
  return mode == Mode::write ? Right::exclusive : Right::shared;
}

Result<std::uint64_t> HomeDisk::perform_for_cache(Operation operation) {
  operation.is_for_cache = true;
  perform(operation);
  return *operation.result;
}

Result<> HomeDisk::run_section(const Operation::Section& section) {
  return perform_for_cache({.kind = Kind::section, .section = &section}).map([](std::uint64_t) {});
}

Result<std::size_t> HomeDisk::read_for_cache(std::uint64_t offset, std::span<std::byte> buffer) {
  return perform_for_cache({.kind = Kind::read, .offset = offset, .buffer = buffer})
      .map([&](std::uint64_t count) {
        disk_.count_sent(RangeSet(Range{offset, offset + count}));
        return static_cast<std::size_t>(count);
      });
}

Result<std::uint64_t> HomeDisk::write_for_cache(std::optional<std::uint64_t> offset,
                                                std::span<const std::byte> data,
                                                const std::optional<Author>& author) {
  if (data.empty()) return offset ? *offset : disk_.size();
  auto at = perform_for_cache({.kind = offset ? Kind::write : Kind::append,
                               .offset = offset.value_or(0),
                               .data = data,
                               .author = author});
  if (at) disk_.count_received(RangeSet(Range{*at, *at + data.size()}));
  return at;
}

bool HomeDisk::begin_appends_for_cache(const Author& author) {
  bool has_begun = false;
  const auto begin = [&] {
    has_begun = disk_.begin_appends(author);
    return Result<>();
  };
  return run_section({Mode::write, {}, begin}) && has_begun;
}

Result<> HomeDisk::resize_for_cache(std::uint64_t size, const std::optional<Author>& author) {
  const auto resize = [&] {
    return disk_.perform(Action::truncate, size, author).map([](const FileReport&) {});
  };
  return run_section({Mode::write, {size, endless}, resize});
}

Result<FileReport> HomeDisk::settle_for_cache() {
  return run_section({Mode::read, {}, [] { return Result<>(); }}).and_then([&] {
    return disk_.perform(Action::settle, 0, std::nullopt);
  });
}

Result<> HomeDisk::catch_up_for_cache() {
  if (!has_outside_changes()) return {};
  return run_section({Mode::write, everything, [] { return Result<>(); }});
}

// The File actor revokes nothing from the replica that asks for a policy, so no recall follows.
void HomeDisk::set_policy_for_cache(RangePolicy policy) {
  if (policy == policy_) return;
  const MutexLock lock(mutex_);
  replica_.command(Action::set_policy, static_cast<std::uint64_t>(policy));
  finish_step(Clock::now());
}

void HomeDisk::with_all_rights(const std::function<void()>& change) {
  value_or_throw(run_section({Mode::write, everything, [&] { return as_result(change); }}));
}

// Changes from outside Ferry.

Result<> HomeDisk::catch_up() {
  if (!has_outside_changes()) return {};
  return command(Action::forget).map([](const FileReport&) {});
}

bool HomeDisk::has_outside_changes() {
  parts_.watcher->read_events();
  if (disk_.poll()) distrust_caches();
  return caches_are_suspect_;
}

void HomeDisk::distrust_caches() {
  if (caches_are_suspect_.exchange(true)) return;
  // The actor holds this object for as long as it runs jobs.
  runtime_->run_in_activation(instance_, [this](Activation&) {
    const MutexLock lock(mutex_);
    replica_.command(Action::forget);
    finish_step(Clock::now());
  });
}

void HomeDisk::keep_polling() {
  // The alarm clock's thread must not wait for the disk, so the actor polls.
  runtime_->alarms().at(Clock::now() + limits::poll_interval, [weak = std::weak_ptr(self())] {
    const auto self = weak.lock();
    if (!self) return;
    self->runtime_->run_in_activation(self->instance_, [self](Activation&) {
      if (self->disk_.poll()) self->distrust_caches();
      self->keep_polling();
    });
  });
}

// Other nodes.

bool HomeDisk::is_shared() const {
  if (!mutex_.try_lock()) return true;
  const bool is_private = replica_.is_private();
  mutex_.unlock();
  return !is_private;
}

void HomeDisk::node_lost(const NodeId& node, const Error& cause) {
  const auto event = has_ended(cause) ? HomeEvent::Kind::node_ended : HomeEvent::Kind::node_lost;
  note_copy(node, RangeSet(everything), {});
  // In the mailbox, this follows the last disk operations from a File actor on that node.
  runtime_->run_in_activation(instance_, [this, node, event](Activation&) {
    for (const auto& writer : reclaim_state_.writers) {
      if (writer.home == node) lost_writers_.insert(writer);
    }
    notify(event, {node, {}});
  });
}

void HomeDisk::note_copy(const NodeId& node, const RangeSet& lost, const RangeSet& gained) {
  const MutexLock lock(peers_mutex_);
  auto& copy = copies_[device_key(node)];
  const auto now = Clock::now();
  if (now > copy.used_at + limits::warm_time || copy.ranges.count() > limits::tracked_ranges)
    copy = {};
  (copy.ranges -= lost) |= gained;
  copy.used_at = now;
}

std::uint64_t HomeDisk::uncached_at(const NodeId& node) const {
  const RangeSet whole(Range{0, disk_.size()});
  const MutexLock lock(peers_mutex_);
  const auto found = copies_.find(device_key(node));
  const bool is_warm =
      found != copies_.end() && Clock::now() < found->second.used_at + limits::warm_time;
  return (is_warm ? whole - found->second.ranges : whole).bytes();
}

// The File actor.

Address HomeDisk::spawn_authority(Authority authority) {
  authority_ =
      spawn_file_actor(*runtime_, name_, std::move(authority), reclaim_state_.irreplaceable);
  runtime_->on_end_of(authority_, [self = self()] {
    self->runtime_->run_in_activation(self->instance_,
                                      [self](Activation&) { self->replace_authority(); });
  });
  return authority_;
}

void HomeDisk::replace_authority() try {
  const MutexLock lock(peers_mutex_);
  if (closed_) return;
  Authority successor(address(), file_lease(*runtime_), policy_);
  successor.take_over(reclaim_state_, lost_writers_, ++generation_, Clock::now());
  runtime_->send(&instance_, message_to(spawn_authority(std::move(successor)), ToFile()), {});
} catch (const Error& error) {
  fail(error);
}

void HomeDisk::rejoin(const Address& holder, const Address& lost_file,
                      std::function<void(bool)> done) {
  auto introduce = [self = self(), holder, lost_file, done = std::move(done)](Activation&) {
    const bool has_successor = self->authority() != lost_file;
    if (has_successor) self->notify(HomeEvent::Kind::holder_rejoins, holder);
    done(has_successor);
  };
  // The notice of the loss reaches the mailbox by way of the alarm clock, and must get there first.
  runtime_->alarms().soon([self = self(), introduce = std::move(introduce)] {
    self->runtime_->run_in_activation(self->instance_, introduce);
  });
}

void HomeDisk::notify(HomeEvent::Kind kind, const Address& subject, OnReply on_reply) {
  runtime_->send(&instance_, message_to(authority(), ToFile(HomeEvent{kind, address(), subject})),
                 std::move(on_reply));
}

void HomeDisk::handle(ToDisk message) {
  auto* batch = std::get_if<DiskOperations>(&message);
  if (batch == nullptr) {
    const MutexLock lock(mutex_);
    note_wakeup();
    return finish_step(Clock::now());
  }
  if (batch->reclaim_state) {
    reclaim_state_ = std::move(*batch->reclaim_state);
    std::erase_if(lost_writers_, [&](const Address& writer) {
      return std::ranges::count(reclaim_state_.writers, writer) == 0;
    });
  }
  for (auto& disk_operation : batch->disk_operations) run(disk_operation);
  if (batch->is_last) runtime_->retire(instance_);
}

void HomeDisk::run(DiskOperation& disk_operation) {
  const auto& holder = disk_operation.holder;
  if (holder != address() && disk_.watch(parts_.watcher, [this] { distrust_caches(); })) {
    keep_polling();
  }
  const auto cases = Overloaded{
      [&](Order& order) {
        complete_order(holder, order);
        deliver(disk_operation, std::move(order));
      },
      [&](const WriteBack& store) {
        if (const auto stored = disk_.store(store.extents, store.author); !stored) {
          if (stored.error().code() != Errc::actor_gone) {
            disk_.note_unstored(store.extents, stored.error());
          }
          // The writer's cache now shows bytes, and perhaps a size, that the file does not have.
          distrust_caches();
        }
        deliver(disk_operation, Stored{disk_.writeback_errors()});
      },
      [&](const Command& command) { deliver(disk_operation, run(holder, command)); },
      [&](const WriterLost&) { disk_.add_writeback_error(lost_writes()); },
  };
  std::visit(cases, disk_operation.work);
}

/// Does the disk's part of an order that is on its way to `holder`.
void HomeDisk::complete_order(const Address& holder, Order& order) {
  if (auto* grant = std::get_if<Grant>(&order)) {
    if (holder != address()) {
      if (disk_.is_parked()) parts_.keep_open(disk_.owner.lock());
      parts_.old_leases.note(holder.home, grant->lease);
      disk_.load(*grant);
      note_copy(holder.home, grant->stale, grant->fetched);
    }
    grant->writeback_errors = disk_.writeback_errors();
  } else if (const auto* patch = std::get_if<Patch>(&order)) {
    {
      const MutexLock lock(mutex_);
      const auto now = Clock::now();
      replica_.before_patch(patch->extent.range(), now);
      finish_step(now);
    }
    // The update follows, and reports a failure.
    const auto& [offset, bytes] = patch->extent;
    std::ignore = disk_.write_as(patch->author, offset, std::as_bytes(std::span(bytes)), false);
    disk_.count_sent(RangeSet(patch->extent.range()));
  } else if (auto* reclaim = std::get_if<StartReclaim>(&order)) {
    reclaim->file = authority();
  }
}

Done HomeDisk::run(const Address& holder, const Command& command) {
  // Nobody has any rights just now, so this covers all changes up to this moment.
  if (command.action == Action::forget) caches_are_suspect_ = false;
  if (command.action == Action::set_policy) policy_ = static_cast<RangePolicy>(command.number);
  if (command.action == Action::update) {
    const auto data = std::as_bytes(std::span(command.bytes));
    const auto written =
        holder == address()
            ? disk_.write_as(command.author, command.number, data, false).map([](std::uint64_t) {})
            : disk_.store({{command.number, command.bytes}}, command.author);
    if (!written) {
      distrust_caches();
      return {command.ticket, written.error(), {}};
    }
  }
  const auto report = disk_.perform(command.action, command.number, command.author);
  return report ? Done{command.ticket, std::nullopt, *report}
                : Done{command.ticket, report.error(), {}};
}

void HomeDisk::deliver(const DiskOperation& disk_operation, Order order) {
  if (disk_operation.holder == address()) {
    const MutexLock lock(mutex_);
    const auto now = Clock::now();
    apply(order, now);
    return finish_step(now);
  }
  runtime_->send(&instance_,
                 message_to(disk_operation.holder,
                            ToBlocks(NumberedOrder{disk_operation.number, std::move(order)})),
                 [self = self(), holder = disk_operation.holder](const Result<Payload>& reply) {
                   if (!reply) self->notify(HomeEvent::Kind::holder_lost, holder);
                 });
}

}  // namespace ferry::detail
