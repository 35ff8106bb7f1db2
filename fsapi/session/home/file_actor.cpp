#include "fsapi/session/home/file_actor.hpp"

#include <cerrno>

#include "actors/runtime/activation.hpp"
#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/session/home/home_file.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

/// Requests in a row from one node that make the File go there, and from others that bring it back.
constexpr std::uint32_t requests_to_go = 256;
constexpr std::uint32_t requests_to_return = 16;
constexpr std::size_t remembered_grants = 1024;

/// The access mode of a grant that has ended, or away from home, of one that was not vetted.
constexpr int unknown = -1;

/// What a request asks of its grant.
struct Demand {
  Ticket ticket = 0;
  Address grant;
  bool reads = false;
  bool writes = false;
  bool is_valid = true;

  [[nodiscard]] bool is_met_by(int access_mode) const {
    return is_valid && !(reads && access_mode == O_WRONLY) && !(writes && access_mode == O_RDONLY);
  }
};

std::optional<Demand> demand_of(const Request& request) {
  if (const auto* acquire = std::get_if<Acquire>(&request)) {
    return Demand{acquire->ticket, acquire->grant, !acquire->fetch.empty(),
                  acquire->mode == Mode::write, acquire->fetch.size() <= 2 * limits::atomic_bytes};
  }
  const auto* command = std::get_if<Command>(&request);
  if (command == nullptr) return std::nullopt;
  const auto most = command->action == Action::set_policy
                        ? static_cast<std::uint64_t>(RangePolicy::oracle)
                        : limits::file_bytes;
  return Demand{command->ticket, command->grant, false, command->action >= Action::truncate,
                command->number <= most && command->action <= Action::update};
}

class FileActor final : public Behavior {
 public:
  struct State {
    std::string name;
    Authority authority;
    /// The access modes of the grants that the home has vouched for, to go by while away.
    std::map<Address, int> vetted;
    /// Held back until the actor is home again, because the first has a grant that is not vetted.
    std::list<LeaseRequest> deferred;
    Duration saved_at{};
    std::vector<Address> irreplaceable;     ///< Only the loss of these holders loses writes.
    std::optional<ReclaimState> told_home;  ///< The latest that the home was sent.
    FERRY_FIELDS(name, authority, vetted, deferred, saved_at, irreplaceable, told_home)
  };

  explicit FileActor(State state) : state_(std::move(state)) {}

  static const ActorType& type() {
    static const auto* const type = new ActorType{"ferry.file", 1, &restore};
    return *type;
  }

  Payload handle(std::string_view /*handler*/, const Payload& arguments) override {
    auto message = read_message<ToFile>(arguments);
    if (auto* lease_request = std::get_if<LeaseRequest>(&message)) {
      follow_use(*lease_request);
      state_.deferred.push_back(std::move(*lease_request));
    } else if (const auto* event = std::get_if<HomeEvent>(&message)) {
      take_event(*event);
    }
    finish_step();
    return {};
  }

  Payload save() override {
    state_.saved_at = Clock::now().time_since_epoch();
    return encode(state_);
  }

 private:
  static Activation& activation() { return *Activation::current(); }
  static bool is_home() {
    return activation().instance().actor.home == activation().runtime().id();
  }

  static std::unique_ptr<Behavior> restore(const Payload& saved) {
    auto state = read_message<State>(saved);
    // The time on the way only makes the authority wait longer for a lease to end.
    state.authority.shift_clock(Clock::now().time_since_epoch() - state.saved_at);
    activation().runtime().describe_with(activation().instance(),
                                         [name = state.name] { return name; });
    activation().runtime().send(nullptr, message_to(activation().instance().actor, ToFile()), {});
    return std::make_unique<FileActor>(std::move(state));
  }

  void follow_use(const LeaseRequest& lease_request) {
    const auto& node = lease_request.holder.home;
    const bool is_here = node == activation().runtime().id();
    if (!is_home()) {
      in_a_row_ = is_here ? 0 : in_a_row_ + 1;
      const bool user_left = is_here && std::holds_alternative<Leave>(lease_request.request);
      if (user_left || in_a_row_ >= requests_to_return) activation().move_after_handler(home_name);
      return;
    }
    if (std::exchange(last_user_, node) != node) in_a_row_ = 0;
    if (++in_a_row_ < requests_to_go || is_here) return;
    const auto demand = demand_of(lease_request.request);
    if (demand && access_mode_of(demand->grant) == O_RDWR) {
      in_a_row_ = 0;
      activation().move_after_handler(to_hex(node));
    }
  }

  void take_event(const HomeEvent& event) {
    auto& authority = state_.authority;
    // A holder's own address is proof enough for a notice of its loss.
    if (event.kind == HomeEvent::Kind::holder_lost) return authority.holder_lost(event.subject);
    if (event.disk != authority.home_replica()) return;
    if (event.kind == HomeEvent::Kind::node_lost) return authority.node_lost(event.subject.home);
    if (event.kind == HomeEvent::Kind::node_ended) return authority.node_ended(event.subject.home);
    if (event.kind == HomeEvent::Kind::holder_rejoins) return authority.rejoin(event.subject);
    closing_ = true;
    activation().stop_after_handler();
  }

  int access_mode_of(const Address& grant) {
    if (!is_home()) {
      const auto found = state_.vetted.find(grant);
      return found != state_.vetted.end() ? found->second : unknown;
    }
    const auto remote_ref = activation().runtime().ref_table().find(grant);
    const auto* granted = Granted::as<FileGrant>(remote_ref);
    if (granted == nullptr || granted->file->disk->address() != state_.authority.home_replica()) {
      return unknown;
    }
    if (state_.vetted.size() >= remembered_grants) state_.vetted.clear();
    return state_.vetted[grant] = granted->access_mode;
  }

  /// Returns false if the request must wait until the File is home.
  bool serve(LeaseRequest& lease_request, Time now) {
    auto& authority = state_.authority;
    // The home's own sessions check their modes themselves.
    const auto demand = lease_request.holder == authority.home_replica()
                            ? std::nullopt
                            : demand_of(lease_request.request);
    const int mode = demand ? access_mode_of(demand->grant) : O_RDWR;
    if (mode == unknown && !is_home()) return false;

    if (lease_request.is_first) authority.admit(lease_request.holder);
    auto& irreplaceable = state_.irreplaceable;
    if (std::holds_alternative<Leave>(lease_request.request)) {
      std::erase(irreplaceable, lease_request.holder);
    } else if (lease_request.is_irreplaceable && irreplaceable.size() < limits::holders_per_file &&
               std::ranges::count(irreplaceable, lease_request.holder) == 0) {
      irreplaceable.push_back(lease_request.holder);
    }
    if (demand && mode == unknown) {
      authority.refuse(lease_request.holder, demand->ticket, grant_has_ended());
    } else if (demand && !demand->is_met_by(mode)) {
      authority.refuse(lease_request.holder, demand->ticket,
                       {Errc::denied, "its grant does not allow that", EBADF});
    } else {
      authority.receive(lease_request.holder, std::move(lease_request.request), now);
    }
    return true;
  }

  void finish_step() {
    const auto now = Clock::now();
    DiskOperations for_disk{.is_last = closing_};
    auto& deferred = state_.deferred;
    for (; !deferred.empty() && serve(deferred.front(), now); deferred.pop_front()) {
      dispatch(for_disk, now);
    }
    if (!deferred.empty()) activation().move_after_handler(home_name);
    dispatch(for_disk, now);
    auto reclaim_state = state_.authority.reclaim_state();
    reclaim_state.irreplaceable = state_.irreplaceable;
    if (reclaim_state != state_.told_home) {
      for_disk.reclaim_state = state_.told_home = std::move(reclaim_state);
    }
    if (!for_disk.disk_operations.empty() || for_disk.reclaim_state || closing_) {
      activation().runtime().send(
          &activation().instance(),
          message_to(state_.authority.home_replica(), ToDisk(std::move(for_disk))), {});
    }

    if (const auto deadline = state_.authority.deadline(); deadline != wakes_at_) {
      wakes_at_ = deadline;
      if (deadline != never) activation().start_timer(deadline - now, "", encode(ToFile()));
    }
  }

  void dispatch(DiskOperations& for_disk, Time now) {
    auto& runtime = activation().runtime();
    for (auto& disk_operation : state_.authority.take(now)) {
      if (std::holds_alternative<WriterLost>(disk_operation.work) &&
          std::erase(state_.irreplaceable, disk_operation.holder) == 0) {
        continue;
      }
      auto* order = std::get_if<Order>(&disk_operation.work);
      if (disk_operation.needs_disk || order == nullptr ||
          disk_operation.holder.home != runtime.id()) {
        for_disk.disk_operations.push_back(std::move(disk_operation));
        continue;
      }
      const auto if_lost = [&runtime, file = activation().instance().actor,
                            holder = disk_operation.holder](const Result<Payload>& reply) {
        if (reply) return;
        runtime.send(nullptr,
                     message_to(file, ToFile(HomeEvent{HomeEvent::Kind::holder_lost, {}, holder})),
                     {});
      };
      runtime.send(&activation().instance(),
                   message_to(disk_operation.holder,
                              ToBlocks(NumberedOrder{disk_operation.number, std::move(*order)})),
                   if_lost);
    }
  }

  State state_;
  NodeId last_user_;
  std::uint32_t in_a_row_ = 0;
  Time wakes_at_ = never;
  bool closing_ = false;
};

const bool registered = register_type(FileActor::type());

}  // namespace

// A lease must end before its holder can be given up for lost.
Duration file_lease(const Runtime& runtime) {
  return std::min<Duration>(limits::longest_lease, runtime.peer_timeout() / 2);
}

Address spawn_file_actor(Runtime& runtime, const std::string& name, Authority authority,
                         std::vector<Address> irreplaceable) {
  auto actor = std::make_unique<FileActor>(FileActor::State{
      .name = name, .authority = std::move(authority), .irreplaceable = std::move(irreplaceable)});
  return runtime
      .spawn(FileActor::type(), std::move(actor), {ThreadClass::system, [name] { return name; }})
      .actor;
}

}  // namespace ferry::detail
