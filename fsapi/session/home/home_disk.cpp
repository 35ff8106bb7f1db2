#include "fsapi/session/home/home_disk.hpp"

#include <cerrno>

#include "actors/runtime/system_actor.hpp"
#include "fsapi/service/file_service.hpp"
#include "fsapi/session/home/file_actor.hpp"

namespace ferry::detail {
namespace {

Error lost_writes() {
  return {Errc::unreachable, "a node that was writing to it was lost, perhaps with its last writes",
          EIO};
}

}  // namespace

HomeDisk::HomeDisk(Runtime& runtime, std::string name)
    : BlockManager(runtime, std::make_shared<DiskFile>(), std::make_shared<std::mutex>()),
      disk_(static_cast<DiskFile&>(*content_)),
      name_(std::move(name)) {
  disk_.incomplete_files = FileService::of(runtime).incomplete_files();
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
    const std::lock_guard lock(*self->mutex_);
    return self->name_ + (self->replica_.is_private() ? ": used only here" : ": shared");
  };
  instance_ = runtime_->spawn(
      type, std::make_unique<SystemActor>(handle, "a file's bytes stay on its home's disk"),
      {ThreadClass::system, describe});
  const std::lock_guard lock(*mutex_);
  spawn_authority(false);
}

bool HomeDisk::spawn_authority(bool as_successor) {
  const std::lock_guard lock(peers_mutex_);
  if (closed_) return false;
  authority_ = file_ = spawn_file_actor(*runtime_, name_, instance_.actor, as_successor);
  runtime_->on_end_of(file_, [self = self()] {
    self->runtime_->run_in_activation(self->instance_,
                                      [self](Activation&) { self->replace_authority(); });
  });
  return true;
}

void HomeDisk::replace_authority() try {
  const std::lock_guard lock(*mutex_);
  if (has_irreplaceable_holder_.exchange(false)) disk_.add_writeback_error(lost_writes());
  if (!spawn_authority(true)) return;
  scheme_ = Scheme::adaptive;
  caches_are_suspect_ = false;
  const auto now = Clock::now();
  replica_.start_over(now);
  finish_step(now);
} catch (const Error& error) {
  fail(error);
}

void HomeDisk::close() {
  {
    const std::lock_guard lock(peers_mutex_);
    closed_ = true;
    runtime_->on_end_of(authority_, nullptr);
  }
  notify(Notice::Kind::close, {}, [self = self()](const Result<Payload>& reply) {
    if (!reply) self->runtime_->retire(self->instance_);
  });
}

void HomeDisk::unlink_soon(const std::filesystem::path& link) {
  runtime_->run_in_activation(instance_, [link](Activation&) { ::unlink(link.c_str()); });
}

Address HomeDisk::authority() const {
  const std::lock_guard lock(peers_mutex_);
  return authority_;
}

bool HomeDisk::is_shared() const {
  const std::unique_lock lock(*mutex_, std::try_to_lock);
  return !lock || !replica_.is_private();
}

/// A store may take long, and the lock is also what others need to list or to lose a node.
Result<> HomeDisk::prepare(const Operation& operation) {
  auto& backing = *disk_.backing;
  if (!operation.buffer.empty()) {
    return backing.prepare(Range{operation.offset, operation.offset + operation.buffer.size()});
  }
  if (!operation.data.empty()) {
    const auto at = operation.kind == Operation::Kind::append ? disk_.size() : operation.offset;
    return backing.prepare(Backing::Edit{.end = at + operation.data.size(), .begin = at});
  }
  const bool truncates =
      operation.kind == Operation::Kind::command && operation.action == Action::truncate;
  return truncates ? backing.prepare(Backing::Edit{operation.offset, true}) : Result<>();
}

bool HomeDisk::perform(Operation& operation) {
  if (const auto ready = disk_.backing ? prepare(operation) : Result<>(); !ready) {
    operation.result = tl::unexpected(ready.error());
    return true;
  }
  if (operation.kind != Operation::Kind::command) return BlockManager::perform(operation);
  std::unique_lock lock(*mutex_);
  const bool changes_scheme = operation.action == Action::set_scheme &&
                              operation.offset != static_cast<std::uint64_t>(scheme_.load());
  const bool direct = operation.action == Action::set_scheme
                          ? !changes_scheme
                          : replica_.is_private() && operation.action != Action::forget;
  // Only a change must exclude other operations, and a sync can take long.
  if (!direct || !takes_all_rights(operation.action)) lock.unlock();
  if (!direct) return BlockManager::perform(operation);

  const auto facts = disk_.perform(operation.action, operation.offset, operation.author);
  operation.result = facts.map([](const FileReport& each) { return each.attributes.size; });
  if (facts) operation.facts = *facts;
  return true;
}

Result<FileReport> HomeDisk::command(Action action, std::uint64_t number) {
  Operation operation{.kind = Operation::Kind::command, .offset = number, .action = action};
  perform(operation);
  return operation.result->map([&](std::uint64_t) { return operation.facts; });
}

Result<> HomeDisk::catch_up() {
  FileService::of(*runtime_).watcher()->read_events();
  if (disk_.poll()) distrust_caches();
  return caches_are_suspect_ ? command(Action::forget).map([](const FileReport&) {}) : Result<>();
}

void HomeDisk::distrust_caches() {
  if (caches_are_suspect_.exchange(true)) return;
  // The actor holds this object for as long as it runs jobs.
  runtime_->run_in_activation(instance_, [this](Activation&) {
    const std::lock_guard lock(*mutex_);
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

void HomeDisk::node_lost(const NodeId& node) {
  note_copy(node, RangeSet(everything), {});
  notify(Notice::Kind::node_lost, {node, {}});
}

void HomeDisk::note_copy(const NodeId& node, const RangeSet& lost, const RangeSet& gained) {
  const std::lock_guard lock(peers_mutex_);
  auto& copy = copies_[node];
  const auto now = Clock::now();
  if (now > copy.used_at + limits::warm_time || copy.ranges.count() > limits::tracked_ranges)
    copy = {};
  (copy.ranges -= lost) |= gained;
  copy.used_at = now;
}

std::uint64_t HomeDisk::uncached_at(const NodeId& node) const {
  const RangeSet whole(Range{0, disk_.size()});
  const std::lock_guard lock(peers_mutex_);
  const auto found = copies_.find(node);
  const bool is_warm =
      found != copies_.end() && Clock::now() < found->second.used_at + limits::warm_time;
  return (is_warm ? whole - found->second.ranges : whole).bytes();
}

void HomeDisk::notify(Notice::Kind kind, const Address& subject,
                      std::function<void(Result<Payload>)> on_reply) {
  runtime_->send(&instance_,
                 message_to(authority(), ToFile(Notice{kind, instance_.actor, subject})),
                 std::move(on_reply));
}

void HomeDisk::handle(ToDisk message) {
  if (auto* disk_operations = std::get_if<DiskOperations>(&message)) {
    has_irreplaceable_holder_ = disk_operations->has_irreplaceable_holder;
    for (auto& disk_operation : disk_operations->disk_operations) run(disk_operation);
    if (disk_operations->is_last) runtime_->retire(instance_);
    return;
  }
  const std::lock_guard lock(*mutex_);
  ticked();
  finish_step(Clock::now());
}

void HomeDisk::run(DiskOperation& disk_operation) {
  const bool is_remote = disk_operation.holder != instance_.actor;
  if (is_remote &&
      disk_.watch(FileService::of(*runtime_).watcher(), [this] { distrust_caches(); })) {
    keep_polling();
  }
  const auto cases = Overloaded{
      [&](Order& order) {
        if (auto* grant = std::get_if<Grant>(&order); grant != nullptr) {
          if (is_remote) lend(disk_operation.holder.home, *grant);
          grant->writeback_errors = disk_.writeback_errors();
        }
        if (const auto* patch = std::get_if<Patch>(&order)) {
          // The update follows, and reports a failure.
          const auto& [offset, bytes] = patch->extent;
          std::ignore =
              disk_.write_as(patch->author, offset, std::as_bytes(std::span(bytes)), false);
          disk_.count_patch(patch->extent.range());
        }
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
      [&](const Command& command) { deliver(disk_operation, run(disk_operation.holder, command)); },
      [&](const WriterLost&) { disk_.add_writeback_error(lost_writes()); },
  };
  std::visit(cases, disk_operation.work);
}

void HomeDisk::lend(const NodeId& node, Grant& grant) {
  if (disk_.is_parked()) FileService::of(*runtime_).keep_open(disk_.owner.lock());
  FileService::of(*runtime_).old_leases().note(node, grant.lease);
  disk_.load(grant);
  note_copy(node, grant.stale, grant.fetched);
}

Done HomeDisk::run(const Address& holder, const Command& command) {
  // Nobody has any rights just now, so this covers all changes up to this moment.
  if (command.action == Action::forget) caches_are_suspect_ = false;
  if (command.action == Action::set_scheme) scheme_ = static_cast<Scheme>(command.number);
  if (command.action == Action::update) {
    const auto data = std::as_bytes(std::span(command.bytes));
    const auto written =
        holder == instance_.actor
            ? disk_.write_as(command.author, command.number, data, false).map([](std::uint64_t) {})
            : disk_.store({{command.number, command.bytes}}, command.author);
    if (!written) {
      distrust_caches();
      return {command.ticket, written.error(), {}};
    }
  }
  const auto facts = disk_.perform(command.action, command.number, command.author);
  return facts ? Done{command.ticket, std::nullopt, *facts}
               : Done{command.ticket, facts.error(), {}};
}

void HomeDisk::deliver(const DiskOperation& disk_operation, Order order) {
  if (disk_operation.holder == instance_.actor) {
    const std::lock_guard lock(*mutex_);
    const auto now = Clock::now();
    replica_.receive(order, now);
    return finish_step(now);
  }
  runtime_->send(&instance_,
                 message_to(disk_operation.holder,
                            ToBlocks(Numbered{disk_operation.number, std::move(order)})),
                 [self = self(), holder = disk_operation.holder](const Result<Payload>& reply) {
                   if (!reply) self->notify(Notice::Kind::holder_lost, holder);
                 });
}

// NOLINTNEXTLINE(bugprone-exception-escape): `disk` owns what shared_from_this() is asked for
HomeFile::~HomeFile() {
  if (!link_.empty() && !disk->runtime().has_shut_down()) disk->unlink_soon(link_);
  disk->close();
}

void HomeFile::keep_as(const std::filesystem::path& link) {
  const std::lock_guard lock(mutex_);
  link_ = link;
}

}  // namespace ferry::detail
