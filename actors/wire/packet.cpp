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
  FERRY_FIELDS(version, body)
};

}  // namespace

std::string encode_packet(const Packet& packet) {
  Encoder encoder;
  encoder.tuple(wire_version, packet);
  return encoder.take().bytes;
}

Result<Packet> decode_packet(std::string_view bytes) {
  auto packet = decode<Versioned<Packet>>(bytes);
  if (packet && packet->version == wire_version) return std::move(packet->body);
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
