#pragma once

#include <cstdint>
#include <string>
#include <string_view>

namespace photo {

inline std::string little_endian(std::uint64_t value, std::size_t size) {
  std::string bytes;
  for (; bytes.size() < size; value >>= 8) bytes += static_cast<char>(value & 0xff);
  return bytes;
}

inline std::string big_endian(std::uint64_t value, std::size_t size) {
  const auto bytes = little_endian(value, size);
  return {bytes.rbegin(), bytes.rend()};
}

// For the C libraries.
inline const unsigned char* unsigned_bytes(std::string_view bytes) {
  return reinterpret_cast<const unsigned char*>(bytes.data());
}
inline std::string string_of(const void* bytes, std::size_t size) {
  return size == 0 ? std::string() : std::string(static_cast<const char*>(bytes), size);
}

}  // namespace photo
