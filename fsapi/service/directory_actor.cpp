#include "fsapi/service/directory_actor.hpp"

#include "actors/runtime/activation.hpp"
#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/service/directory_call.hpp"

namespace ferry::detail {
namespace {

namespace journal = directory_journal;

journal::Record record_of(const Result<delegations::Outcome>& outcome) {
  // The caller may try again after a failure, and records the error if it does not.
  if (!outcome) return journal::NoAnswer{};
  if (const auto* session = std::get_if<SessionImage>(&*outcome)) {
    return journal::Returned{encode(*session)};
  }
  if (const auto* directory = std::get_if<ServedGrant>(&*outcome)) {
    return journal::Returned{encode(*directory)};
  }
  return journal::Changed{};
}

class DirectoryActor final : public Behavior {
 public:
  DirectoryActor(ExportServers& servers, std::function<ServedGrant()> connect)
      : servers_(servers), connect_(std::move(connect)) {}

  Payload handle(std::string_view handler, const Payload& arguments) override {
    if (handler == journal::connect_handler) return encode(connect_());
    // A DirectoryCall of release 0.1.0, which a replay looks for in the journal.
    if (handler.empty()) throw Error(Errc::version_mismatch, "the journal lacks that call");
    return std::visit([this](const auto& note) { return this->answer(note); },
                      read_message<journal::Note>(arguments));
  }

  Payload save() override {
    throw Error(Errc::invalid_argument, "a directory stays with its disk");
  }

 private:
  static Payload answer(const journal::Echo& echo) { return encode(echo.record); }

  static Payload answer(const journal::Query& query) {
    return encode(journal::Record(journal::NoAnswer{query.id}));
  }

  Payload answer(const journal::Permit& permit) {
    servers_.permit(
        permit.server, permit.permit,
        [reply = Activation::current()->postpone_reply()](
            const Result<delegations::Outcome>& outcome) { reply(encode(record_of(outcome))); });
    return {};
  }

  Payload answer(const journal::Refusal& refusal) {
    if (!refusal.cause) malformed("a refusal has no cause");
    servers_.refuse(refusal.server, refusal.permit, *refusal.cause);
    return {};
  }

  ExportServers& servers_;
  std::function<ServedGrant()> connect_;
};

}  // namespace

Instance spawn_directory_actor(Runtime& runtime, ExportServers& servers, const std::string& name,
                               std::function<ServedGrant()> connect, const Secret& secret) {
  static const ActorType type{"ferry.directory", 1};
  return runtime.spawn(type, std::make_unique<DirectoryActor>(servers, std::move(connect)),
                       {ThreadClass::system, [name] { return name; }, secret});
}

}  // namespace ferry::detail
