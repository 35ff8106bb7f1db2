#include "offload/commands/doctor.hpp"

#include <fcntl.h>
#include <fmt/format.h>

#include <cstring>
#include <nlohmann/json.hpp>

#include "actors/hosting/registry.hpp"
#include "actors/net/port_probe.hpp"
#include "actors/runtime/activation.hpp"
#include "actors/runtime/promise.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/vfs/limits.hpp"
#include "offload/config/units.hpp"
#include "offload/launcher/launcher.hpp"
#include "persistence/base/cancellation.hpp"
#include "persistence/base/disk_space.hpp"
#include "persistence/base/parallel.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;
using Json = nlohmann::ordered_json;

constexpr std::uint64_t well_known_number = 12;
constexpr std::size_t most_padding = 2 * limits::mib;
constexpr auto patience_for_link = 3s;
constexpr auto patience_for_answer = 20s;

struct Question {
  std::string padding;
  std::size_t padding_wanted = 0;
  FERRY_FIELDS(padding, padding_wanted)
};

struct Description {
  std::string version;
  PeerRights rights;  ///< The asker's.
  bool runs_programs = false;
  bool runs_actors = false;
  std::string padding;
  FERRY_FIELDS(version, rights, runs_programs, runs_actors, padding)
};

/// The checks of one peer, or of this machine.
class Checks {
 public:
  explicit Checks(std::string subject) : subject_(std::move(subject)) {}

  void pass(const char* check, const std::string& found) { add(check, "ok", found, {}); }
  /// Ferry works, but not all of it.
  void warn(const char* check, const std::string& found, const std::string& next_step) {
    add(check, "warning", found, next_step);
  }
  void fail(const char* check, const std::string& found, const std::string& next_step) {
    add(check, "failed", found, next_step);
  }
  [[nodiscard]] Json json() const { return {{"name", subject_}, {"checks", list_}}; }

 private:
  void add(const char* check, const char* state, const std::string& found,
           const std::string& next_step) {
    list_.push_back(
        {{"check", check}, {"state", state}, {"found", found}, {"next_step", next_step}});
  }

  std::string subject_;
  Json list_ = Json::array();
};

Json check_machine(const NodeOptions& options) {
  Checks checks("this machine");
  if (const Descriptor fuse(::open("/dev/fuse", O_RDWR | O_CLOEXEC)); fuse) {
    checks.pass("FUSE", "/dev/fuse can be used");
  } else {
    checks.warn("FUSE", fmt::format("/dev/fuse: {}", std::strerror(errno)),
                "install fuse3, or give the container that device; ferry run needs neither");
  }
  if (const auto confined = try_confinement()) {
    checks.pass("namespaces", "code from peers can be confined");
  } else {
    checks.warn("namespaces", confined.error().what(),
                "allow user namespaces, if this machine is to run code for others");
  }
  const auto space = disk_space(options.data).value_or(DiskSpace());
  const auto found =
      fmt::format("{} free for {}", format_size(space.free_bytes), options.data.string());
  const std::string make_room = "free some space, or move the data directory";
  if (space.free_bytes < limits::log_room_bytes || space.free_inodes == 0) {
    checks.fail("space", space.free_inodes == 0 ? found + ", and no inodes" : found, make_room);
  } else if (space.free_bytes < limits::kept_free_bytes) {
    checks.warn("space", found, make_room);
  } else {
    checks.pass("space", found);
  }
  return checks.json();
}

class PeerExamination {
 public:
  PeerExamination(Runtime& runtime, const PeerRecord& peer)
      : runtime_(runtime), peer_(peer), node_(node_id_of(peer.public_key)), checks_(peer.name) {}

  Json run() {
    const auto description = as_result([&] { return ask({}, patience_for_link); });
    if (description) {
      check_reached(*description);
    } else if (description.error().code() == Errc::actor_gone) {
      checks_.warn("version", "it is connected, but does not describe itself",
                   "run ferry doctor there");
    } else {
      check_unreached(runtime_.links_to_device(node_).problem);
    }
    return checks_.json();
  }

 private:
  Description ask(const Question& question, Duration patience = patience_for_answer) {
    const auto promise = runtime_.call({node_, {0, well_known_number}}, "", encode(question));
    for (const auto deadline = Clock::now() + patience; Clock::now() < deadline;
         throw_if_cancelled()) {
      if (const auto* reply = promise->wait(50ms))
        return read_message<Description>(value_or_throw(*reply));
    }
    throw Error(Errc::timed_out, "it does not answer");
  }

  void check_unreached(const std::string& problem) {
    const auto is_about = [&](const char* words) {
      return problem.find(words) != std::string::npos;
    };
    if (is_about("wire version"))
      return checks_.fail("version", problem, "upgrade Ferry on both nodes");
    if (is_about("forgotten"))
      return checks_.fail("key", problem, "run ferry invite there, and ferry join here");
    if (peer_.address.empty())
      return checks_.warn("port", "it dials this node, and runs no main node that is connected now",
                          "run ferry doctor there");

    using Kind = PortFinding::Kind;
    const auto [kind, cause, next_step] = probe_port(peer_.address);
    const auto step = fmt::format("{}, or run ferry address {} HOST:PORT", next_step, peer_.name);
    if (kind == Kind::unknown_name) return checks_.fail("name", cause, step);
    checks_.pass("name", peer_.address);
    if (kind != Kind::ferry_node) return checks_.fail("port", cause, step);
    checks_.pass("port", "a Ferry node listens");
    checks_.fail("key", cause, step);
  }

  void check_reached(const Description& peer) {
    checks_.pass("name", peer_.address.empty() ? "it dials this node" : peer_.address);
    checks_.pass("port", "connected");
    checks_.pass("key", "each node knows the other");
    if (peer.version == FERRY_VERSION) {
      checks_.pass("version", peer.version);
    } else {
      checks_.warn("version", fmt::format("{} there, and " FERRY_VERSION " here", peer.version),
                   "upgrade the older one");
    }
    const auto rights = fmt::format("{}; it runs {} and {}", peer.rights.text(),
                                    peer.runs_programs ? "programs" : "no programs (--allow-exec)",
                                    peer.runs_actors ? "actors" : "no actors (--allow-code)");
    if (peer.rights == PeerRights()) {
      checks_.warn("rights", rights, "run ferry allow there");
    } else {
      checks_.pass("rights", rights);
    }
    const auto measured = as_result([&] { measure(); });
    if (!measured) checks_.fail("rate", measured.error().what(), "check the network");
  }

  void measure() {
    const auto round_trip = std::min({time_of({}), time_of({}), time_of({})});
    checks_.pass("round trip", fmt::format("{:.1f} ms", round_trip / 1.0ms));
    const auto up =
        rate_of(round_trip, [](std::size_t size) { return Question{std::string(size, '\0')}; });
    const auto down = rate_of(round_trip, [](std::size_t size) { return Question{{}, size}; });
    checks_.pass("rate",
                 fmt::format("{}/s to it, {}/s from it", format_size(up), format_size(down)));
  }

  Duration time_of(const Question& question) {
    const auto since = Clock::now();
    ask(question);
    return Clock::now() - since;
  }

  /// It sends ever more until that takes long enough to tell, so a slow link costs little.
  std::uint64_t rate_of(Duration round_trip,
                        const std::function<Question(std::size_t)>& question_of) {
    for (std::size_t size = 32 * limits::kib;; size *= 4) {
      const auto time = std::max<Duration>(time_of(question_of(size)) - round_trip, 1us);
      if (time > 300ms || size >= most_padding)
        return static_cast<std::uint64_t>(static_cast<double>(size) / (time / 1.0s));
    }
  }

  Runtime& runtime_;
  const PeerRecord& peer_;
  const NodeId node_;
  Checks checks_;
};

}  // namespace

void answer_doctors(Runtime& runtime, const Roster& roster, const NodeOptions& options) {
  static const ActorType type{"ferry.doctor", 1};
  const auto answer = [&](const Payload& message) {
    const auto wanted = std::min(read_message<Question>(message).padding_wanted, most_padding);
    return encode(Description{FERRY_VERSION, roster.rights_of(Activation::sending_peer()),
                              options.allow_exec, options.allow_code || !registered_types().empty(),
                              std::string(wanted, '\0')});
  };
  runtime.spawn(
      type, std::make_unique<SystemActor>(answer, "it stays with its node"),
      {.thread_class = ThreadClass::system, .well_known = well_known_number, .is_listed = false});
}

void add_doctor_command(CommandTable& table, Runtime& runtime, const Roster& roster,
                        const NodeOptions& options) {
  table.add("doctor", [&](const Json& request) -> Json {
    constexpr std::size_t peers_at_once = 8;
    auto peers = roster.peers();
    if (const auto name = request.value("name", ""); !name.empty()) {
      if (!roster.is_pool(name)) value_or_throw(roster.resolve(name));
      std::erase_if(peers, [&](const PeerRecord& peer) {
        return peer.name != name && !peer.is_member_of(name);
      });
    }
    std::vector<Json> results(peers.size());
    in_parallel(peers.size(), peers_at_once, [&](std::size_t index) {
      results[index] = PeerExamination(runtime, peers[index]).run();
    });
    return {{"machine", check_machine(options)}, {"peers", results}};
  });
}

}  // namespace ferry::detail
