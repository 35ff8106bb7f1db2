#include "actors/wire/frames.hpp"

namespace ferry::detail {

LetterPtr refused(const Letter& letter, const Error& cause) {
  return std::make_shared<const Letter>(
      Letter{letter.to, letter.id, letter.after, std::string(refused_handler), encode(cause)});
}

std::uint64_t channel_of(const Frame& frame) {
  const auto subject = Overloaded{
      [](const Post& post) { return post.letter->to; },
      [](const Forward& forward) { return forward.letter->to; },
      [](const Answer& answer) { return answer.reply.actor; },
      [](const Returned& returned) { return returned.reply.actor; },
      [](const Consign& consign) { return consign.dossier.actor; },
      [](const Unpin& unpin) { return unpin.anchor; },
      [](const auto& other) { return other.actor; },
  };
  return channel_of(std::visit(subject, frame));
}

Payload encode_frame(const Frame& frame) { return encode(frame); }

Result<Frame> decode_frame(std::string_view bytes, PinSource pins) {
  return decode<Frame>(bytes, std::move(pins));
}

}  // namespace ferry::detail
