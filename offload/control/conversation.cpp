#include "offload/control/conversation.hpp"

#include <algorithm>

#include "persistence/base/unix_socket.hpp"

namespace ferry::detail {
namespace {

/// More than the kernel takes for a program's arguments and environment.
constexpr std::uint32_t most_note_bytes = 16U << 20U;

}  // namespace

bool Conversation::say(const Note& note) {
  auto bytes = encode(note).bytes;
  const auto size = static_cast<std::uint32_t>(bytes.size());
  bytes.insert(0, reinterpret_cast<const char*>(&size), sizeof size);
  const std::lock_guard lock(saying_);
  return send_all(socket_, bytes);
}

std::optional<Note> Conversation::hear() {
  std::uint32_t size = 0;
  if (!receive_all(socket_, &size, sizeof size) || size > most_note_bytes) return std::nullopt;
  std::string bytes(size, '\0');
  if (!receive_all(socket_, bytes.data(), size)) return std::nullopt;
  auto note = decode<Note>(bytes);
  return note ? std::optional(std::move(*note)) : std::nullopt;
}

std::size_t wait_for_any(std::initializer_list<const Descriptor*> descriptors) {
  std::vector<pollfd> waits;
  for (const auto* each : descriptors) waits.push_back({each->get(), POLLIN, 0});
  while (::poll(waits.data(), waits.size(), -1) <= 0) {
  }
  const auto ready =
      std::ranges::find_if(waits, [](const pollfd& each) { return each.revents != 0; });
  return static_cast<std::size_t>(ready - waits.begin());
}

}  // namespace ferry::detail
