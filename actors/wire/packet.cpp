#include "actors/wire/packet.hpp"

#include <fmt/core.h>

namespace ferry::detail {
namespace {

struct Version {
  std::uint32_t number = 0;
  FERRY_FIELDS(number)
};

template <class Body>
struct Versioned {
  std::uint32_t version = 0;
  Body body;
  Later<NodeId> from;
  Later<NodeId> to;
  Later<NodeId> via;
  FERRY_FIELDS(version, body, from, to, via)
};

std::optional<NodeId> unless_empty(const NodeId& node) {
  return node ? std::optional(node) : std::nullopt;
}

}  // namespace

std::string encode_packet(const Packet& packet, const Envelope& envelope) {
  Encoder encoder;
  encoder.tuple(wire_version, packet, unless_empty(envelope.from), unless_empty(envelope.to),
                unless_empty(envelope.via));
  return encoder.take().bytes;
}

Result<Packet> decode_packet(std::string_view bytes, Envelope* envelope) {
  auto packet = decode<Versioned<Packet>>(bytes);
  if (packet && packet->version == wire_version) {
    if (envelope != nullptr) {
      *envelope = {packet->from.value_or(NodeId()), packet->to.value_or(NodeId()),
                   packet->via.value_or(NodeId())};
    }
    return std::move(packet->body);
  }
  const auto version = decode<Version>(bytes);
  if (!version || version->number == wire_version) return tl::unexpected(packet.error());
  return fail(
      Errc::version_mismatch,
      fmt::format("one node speaks wire version {} and the other version {} (upgrade Ferry on "
                  "both nodes)",
                  version->number, wire_version));
}

bool is_refusal(std::string_view bytes) {
  return decode<Versioned<std::variant<Refusal>>>(bytes).has_value();
}

}  // namespace ferry::detail
