// How a Home journals the messages that its actors send, passes them on, and returns their replies.
#include "actors/base/limits.hpp"
#include "actors/protocol/home/home.hpp"
#include "actors/protocol/ordering.hpp"

namespace ferry::detail {
namespace {

/// What the sender's host is told. A reply that goes to a handler crosses the link only that way.
OutgoingReply returned(const Journal::Outgoing& sent, const Reply& reply) {
  const bool is_known = sent.message->reply_handler.has_value() || sent.is_reply_taken;
  return {{sent.message->to, sent.alias, reply.error, is_known ? Payload() : reply.result}};
}

Payload monitor_arguments(const Message& watch, const Reply& reply) {
  Encoder arguments;
  arguments.tuple(encode(watch.to).bytes, std::string(reply.error ? reply.error->what() : ""));
  return arguments.take();
}

Payload reply_arguments(const ReplyHandler& handler, const Reply& reply) {
  auto arguments = encode(PackedResult{reply.error, reply.result});
  Writer writer;
  writer.array(std::size_t{1} + handler.argument_count);
  writer.binary(arguments.bytes);
  arguments.bytes = writer.take() + handler.arguments.bytes;
  const auto& more = handler.arguments.remote_refs;
  arguments.remote_refs.insert(arguments.remote_refs.end(), more.begin(), more.end());
  return arguments;
}

}  // namespace

void Home::on(const NodeId& peer, const Outgoing& outgoing) {
  const auto& message = *outgoing.message;
  const auto refuse = [&](const Error& error) {
    send(peer, OutgoingReply{failure_of(message, error)});
  };
  auto* record = current(peer, outgoing.actor, outgoing.epoch);
  if (record == nullptr) return refuse(gone(outgoing.actor));
  if (message.handler == recall_handler) return recall(*record, peer, message);

  auto* sent = record->journal.repeated(message);
  if (sent == nullptr) {
    if ((record->image && message.id.sender != record->image->sender) ||
        record->journal.outgoing(message.id) != nullptr) {
      return refuse({Errc::denied, "that message is not the actor's"});
    }
    // No handler waits for the refusal of a message that has a reply handler.
    if (record->journal.bytes() >= limits::most_journal_bytes && !message.reply_handler) {
      return refuse({Errc::limit, "the sender's journal is full (return from the handler)"});
    }
    const Sent entry{outgoing.message, outgoing.is_direct};
    const bool may_refuse = write(*record, entry) && entry.may_be_refused();
    record->journal.outgoing(message.id)->is_direct = outgoing.is_direct;
    after_journal(*record, [this, to_send = outgoing.message, may_refuse](
                               Record& task, const std::optional<Error>& failure) {
      if (!failure || !may_refuse) return pass_on(task, to_send);
      // A replay would not know that it had been sent, and would send it again.
      senders_[to_send->id] = task.actor;
      send(self_, failure_of(*to_send, *failure));
    });
    sent = record->journal.outgoing(message.id);
  }
  sent->waiter = peer;
  sent->alias = message.id;
  if (sent->reply) send_after_journal(*record, peer, returned(*sent, *sent->reply));
}

void Home::recall(Record& record, const NodeId& host, const Message& request) {
  const auto* earlier =
      record.journal.repeated({.to = record.actor, .handler = std::string(once_handler)});
  auto outcome = earlier != nullptr ? earlier->message->arguments : Payload();
  send_after_journal(record, host, OutgoingReply{{request.to, request.id, {}, std::move(outcome)}});
}

void Home::pass_on(const Record& record, const MessagePtr& message) {
  senders_[message->id] = record.actor;
  const auto& to = message->to;
  if (message->handler == once_handler) return send(self_, Reply{to, message->id});
  // As in Router::relay(), a sender that knows no secret may not use this node's pairings.
  if (is_well_known(to) || (to.home != self_ && !names_.is_peer(to.home)))
    return send(self_, failure_of(*message, no_route(to)));
  if (!message->reply_handler) return send(to.home, SendMessage{message});
  auto plain = std::make_shared<Message>(*message);
  plain->reply_handler = {};
  send(to.home, SendMessage{std::move(plain)});
}

bool Home::take_reply(const Reply& reply) {
  const auto sender = senders_.find(reply.id);
  if (sender == senders_.end()) return false;
  auto& record = records_.at(sender->second);
  auto sent = *record.journal.outgoing(reply.id);
  // Only a node that the message reached knows the actor's address, so no other can answer it.
  if (sent.message->to != reply.actor) return true;
  senders_.erase(sender);
  notify(record, *sent.message, reply);
  write(record, reply);
  // If the handler went on first, a kill could make it repeat a call whose answer it has acted on.
  if (!sent.waiter) return true;
  offer_route(sent.waiter, reply.actor);
  after_journal(record, [this, sent = std::move(sent), reply](Record& task, const auto&) mutable {
    const auto* latest = task.journal.outgoing(reply.id);
    sent.is_reply_taken = latest != nullptr && latest->is_reply_taken;
    send(sent.waiter, returned(sent, reply));
  });
  return true;
}

// The notice and the reply go to the disk in one commit, so a restart makes no second notice.
void Home::notify(Record& sender, const Message& sent, const Reply& reply) {
  Message notice{.to = sender.actor};
  if (sent.reply_handler) {
    notice.handler = (*sent.reply_handler)->name;
    notice.arguments = reply_arguments(**sent.reply_handler, reply);
  } else if (sent.handler == watch_handler) {
    notice.handler = sent.arguments.bytes;
    notice.arguments = monitor_arguments(sent, reply);
  }
  if (notice.handler.empty() || !is_for_handler(notice) || sender.phase == Phase::erasing) return;
  notice.id.sender = notice_sender_of(sender.actor);
  // The numbers must rise. A recorded task's journal has all notices of the epoch, even after a
  // restart.
  notice.id.number =
      1 + (sender.is_recorded() ? std::max(Sequencer::first_number_in(sender.epoch),
                                           sender.journal.last_number_of(notice.id.sender))
                                : sender.journal.arrivals());
  admit(sender, {std::make_shared<const Message>(std::move(notice)), self_, true});
}

Secret Home::notice_sender_of(const Address& actor) { return {~actor.secret.high, 0}; }

}  // namespace ferry::detail
