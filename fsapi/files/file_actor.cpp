#include "fsapi/files/file_actor.hpp"

#include <cerrno>

#include "actors/runtime.hpp"
#include "fsapi/files/system_actor.hpp"
#include "fsapi/limits.hpp"

namespace ferry::detail {

FileActor::FileActor(Runtime& runtime, std::shared_ptr<DiskFile> disk, const Address& native_blocks)
    : runtime_(runtime),
      disk_(std::move(disk)),
      native_blocks_(native_blocks),
      // A lease must end before its holder can be given up for lost.
      authority_(native_blocks,
                 std::min<Duration>(limits::longest_lease, runtime.peer_timeout() / 2)) {}

Instance FileActor::spawn(const std::string& name) {
  static const ActorType type{"ferry.file", 1};
  const auto handle = [self = shared_from_this()](const Payload& arguments) {
    self->receive(value_or_throw(decode<Petition>(arguments.bytes)));
    return Payload();
  };
  instance_ =
      runtime_.spawn(type, std::make_unique<SystemActor>(handle, "a file stays with its disk"),
                     {Lane::system, [name] { return name; }});
  return instance_;
}

void FileActor::receive(Petition petition) {
  Ticket ticket = 0;
  Result<> allowed;
  if (petition.holder == native_blocks_) {
    // Only this process knows that address, and its sessions check their own modes.
  } else if (const auto* acquire = std::get_if<Acquire>(&petition.request)) {
    ticket = acquire->ticket;
    allowed = check(acquire->grant, !acquire->fetch.empty(), acquire->mode == Mode::write);
    if (acquire->fetch.size() > 2 * limits::atomic_bytes) {
      allowed = fail(Errc::limit, "too many bytes were asked for at once");
    }
  } else if (const auto* command = std::get_if<Command>(&petition.request)) {
    ticket = command->ticket;
    allowed = check(command->grant, false, command->action == Action::truncate);
  }
  if (!allowed) return tell(petition.holder, Done{ticket, allowed.error(), {}});
  authority_.receive(petition.holder, std::move(petition.request), Clock::now());
  finish_step();
}

Result<> FileActor::check(const Address& grant, bool reads, bool writes) const {
  const auto pin = runtime_.anchors().find(grant);
  const auto* granted = Granted::as<FileGrant>(pin);
  if (granted == nullptr || granted->file->address() != instance_.actor) {
    return tl::unexpected(Error(Errc::denied, "its grant has ended (open it again)", ESTALE));
  }
  if ((reads && granted->access_mode == O_WRONLY) || (writes && granted->access_mode == O_RDONLY)) {
    return tl::unexpected(Error(Errc::denied, "its grant does not allow that", EBADF));
  }
  return {};
}

void FileActor::node_lost(const NodeId& node) {
  later([node](Authority& authority) { authority.node_lost(node); });
}

void FileActor::later(std::function<void(Authority&)> input) {
  runtime_.run_in_cell(instance_, [self = shared_from_this(), input = std::move(input)](Cell&) {
    input(self->authority_);
    self->finish_step();
  });
}

void FileActor::finish_step() {
  const auto carry_out = Overloaded{
      [&](Authority::Tell& step) {
        if (auto* grant = std::get_if<Grant>(&step.order)) disk_->load(*grant);
        tell(step.holder, step.order);
      },
      [&](Authority::Store& step) { tell(step.holder, disk_->store(step.extents)); },
      [&](Authority::Perform& step) {
        const auto facts = disk_->perform(step.command.action, step.command.size);
        tell(step.holder, facts ? Done{step.command.ticket, std::nullopt, *facts}
                                : Done{step.command.ticket, facts.error(), {}});
      },
      [&](Authority::Mourn&) {
        disk_->add_trouble({Errc::unreachable,
                            "a node that was writing to it was lost, perhaps with its last writes",
                            EIO});
      },
  };
  for (auto& step : authority_.take(Clock::now())) std::visit(carry_out, step);

  if (authority_.deadline() >= alarm_at_) return;
  alarm_at_ = authority_.deadline();
  runtime_.alarms().at(alarm_at_, [weak = weak_from_this()] {
    if (const auto self = weak.lock()) self->later([self](Authority&) { self->alarm_at_ = never; });
  });
}

void FileActor::tell(const Address& holder, const Order& order) {
  runtime_.send(&instance_, letter_to(holder, order),
                [self = shared_from_this(), holder](const Result<Payload>& reply) {
                  if (!reply) self->later([holder](Authority& each) { each.holder_lost(holder); });
                });
}

HomeFile::HomeFile(Runtime& runtime, const std::string& name)
    : runtime_(runtime.shared_from_this()),
      disk_(std::make_shared<DiskFile>()),
      blocks_(BlockManager::native(runtime, disk_, name)),
      actor_(std::make_shared<FileActor>(runtime, disk_, blocks_->address())),
      instance_(actor_->spawn(name)) {
  blocks_->serve(address());
}

HomeFile::~HomeFile() { runtime_->retire(instance_); }

Result<Facts> HomeFile::settle() const {
  Operation operation{.kind = Operation::Kind::command, .action = Action::settle};
  blocks_->perform(operation);
  return operation.result->map([&](std::uint64_t) { return operation.facts; });
}

}  // namespace ferry::detail
