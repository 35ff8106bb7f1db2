#include "fsapi/frontends/api/call_recorder.hpp"

#include "actors/identity/keys.hpp"
#include "actors/runtime/activation.hpp"
#include "actors/runtime/promise.hpp"
#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"

namespace ferry::detail {
namespace {

namespace journal = directory_journal;
using Verb = DirectoryCall::Verb;

Message message_of(const ServedGrant& directory, const std::string& handler,
                   const journal::Note& note) {
  return {.to = directory.server, .handler = handler, .arguments = encode(note)};
}

}  // namespace

CallRecorder::CallRecorder(Subtree& subtree, DirectoryCall call)
    : runtime_(subtree.runtime()), call_(std::move(call)) {
  const auto* activation = Activation::current();
  if (activation == nullptr || &activation->runtime() != &runtime_) return;
  const auto& task = activation->task();
  if (!task || !task->is_recorded()) return;
  if (task->is_over()) throw Error(Errc::shut_down, "the actor no longer runs here");
  task_ = task;
  directory_ = subtree.grant();
  handler_ = journal::handler_of(call_);
  const auto& home = task->actor().home;
  uses_permits_ = directory_.server.home == home && home != runtime_.id();
}

void CallRecorder::begin() {
  if (!uses_permits_) return;
  permits_.emplace([this](const Address& server) { return issue_permit(server); });
}

std::optional<Payload> CallRecorder::replayed() {
  // A task that runs in a pool without its home must wait for the home, as any message makes it.
  if (!task_ || (!Activation::current()->is_replaying() && !task_->is_cut_off())) {
    return std::nullopt;
  }
  // The journal has a few messages for the call at most, and each Query uses up one.
  for (;;) {
    const auto id = random_secret();
    const auto promise =
        runtime_.call(directory_.server, handler_, encode(journal::Note(journal::Query{id})));
    const auto& reply = *promise->wait();
    if (!reply) return std::nullopt;
    auto record = read_message<journal::Record>(*reply);
    if (auto* returned = std::get_if<journal::Returned>(&record)) return returned->answer;
    if (const auto* threw = std::get_if<journal::Threw>(&record)) throw Error(threw->error.value());
    if (const auto* none = std::get_if<journal::NoAnswer>(&record)) {
      if (none->query == id) return was_changed_ ? std::nullopt : replayed_from_old_journal();
      continue;
    }
    if (!has_result()) return encode(true);
    was_changed_ = true;
  }
}

std::optional<Payload> CallRecorder::replayed_from_old_journal() {
  const auto promise = runtime_.call(directory_.server, "", encode(call_));
  const auto& reply = *promise->wait();
  if (reply) return *reply;
  if (reply.error().code() == Errc::version_mismatch) return std::nullopt;
  throw Error(reply.error());
}

Secret CallRecorder::issue_permit(const Address& server) {
  const auto permit = random_secret();
  has_issued_permit_ = true;
  const auto if_refused = [&runtime = runtime_, directory = directory_, handler = handler_, server,
                           permit](const Result<Payload>& reply) {
    if (reply) return;
    const journal::Refusal refusal{server, permit, reply.error()};
    runtime.send(nullptr, message_of(directory, handler, refusal), {});
  };
  runtime_.send(&Activation::current()->instance(),
                message_of(directory_, handler_, journal::Permit{server, permit}), if_refused);
  return permit;
}

void CallRecorder::returned(const std::function<Payload()>& answer) {
  permits_.reset();
  if (task_ && !has_issued_permit_) record(journal::Returned{answer()});
}

void CallRecorder::threw(const Error& error) {
  permits_.reset();
  if (!task_) return;
  if (uses_permits() && error.code() == Errc::unreachable) task_->note_failure();
  record(journal::Threw{error});
}

// The message is in order with all else that the task sends, so nothing that depends on an answer
// can overtake it. Only a change needs waiting for: the next must not be made before it is
// recorded.
void CallRecorder::record(journal::Record record) {
  const auto promise = std::make_shared<Promise>(directory_.server);
  runtime_.send_when_room(message_of(directory_, handler_, journal::Echo{std::move(record)}),
                          [promise, kept_alive = directory_.grant](Result<Payload> reply) {
                            promise->set(std::move(reply));
                          });
  if (may_change() && !uses_permits()) promise->wait();
}

bool CallRecorder::has_result() const {
  return call_.verb == Verb::open || call_.verb == Verb::subdirectory;
}

bool CallRecorder::may_change() const {
  switch (call_.verb) {
    case Verb::open:
      return (call_.flags & portable_flags(O_CREAT)) != 0;
    case Verb::make_directory:
    case Verb::remove:
    case Verb::rename:
    case Verb::make_symlink:
    case Verb::set_permissions:
    case Verb::set_modified:
      return true;
    default:
      return false;
  }
}

}  // namespace ferry::detail
