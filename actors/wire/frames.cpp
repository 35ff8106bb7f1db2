#include "actors/wire/frames.hpp"

#include <algorithm>

namespace ferry::detail {

MessagePtr refused(const Message& message, const Error& cause) {
  return std::make_shared<const Message>(
      Message{message.to, message.id, message.after, std::string(refused_handler), encode(cause)});
}

std::vector<RemoteRef> Image::remote_refs() const {
  auto all = snapshot.remote_refs;
  for (const auto& message : mailbox) {
    const auto& more = message->arguments.remote_refs;
    all.insert(all.end(), more.begin(), more.end());
  }
  return all;
}

bool Image::has_postponed(const MessageId& id) const {
  return postponed && std::ranges::binary_search(*postponed, id);
}

bool Image::has_begun(const MessageId& id) const {
  return has_postponed(id) || (snapshot.next_step && !mailbox.empty() && mailbox.front()->id == id);
}

Address hosted_actor_of(const Frame& frame) {
  return std::visit(Overloaded{[](const Answer& answer) { return answer.reply.actor; },
                               [](const FromHost auto& other) { return other.actor; },
                               [](const auto&) { return Address(); }},
                    frame);
}

std::uint64_t channel_of(const Frame& frame) {
  const auto subject = Overloaded{
      [](const SendMessage& post) { return post.message->to; },
      [](const Forward& forward) { return forward.message->to; },
      [](const DirectMessage& direct) { return direct.message->to; },
      [](const Answer& answer) { return answer.reply.actor; },
      [](const OutgoingReply& returned) { return returned.reply.actor; },
      [](const TaskTransfer& transfer) { return transfer.record.actor; },
      [](const ReleaseRef& unpin) { return unpin.target; },
      [](const auto& other) { return other.actor; },
  };
  return channel_of(std::visit(subject, frame));
}

Payload encode_frame(const Frame& frame) { return encode(frame); }

Result<Frame> decode_frame(std::string_view bytes, RemoteRefSource remote_refs) {
  return decode<Frame>(bytes, std::move(remote_refs));
}

}  // namespace ferry::detail
