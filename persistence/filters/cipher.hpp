#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <string>

namespace ferry::detail {

/// The keys of one encrypted volume. docs/protocol.md has the format.
class Cipher {
 public:
  static constexpr std::size_t header_bytes = 24;
  static constexpr std::size_t tag_bytes = 16;
  static constexpr std::size_t longest_name = 159;  ///< Sealed, it then has 255 bytes.

  /// Derives the keys from a passphrase. That takes a moment and 64 MiB, to slow down guessing.
  Cipher(const std::string& passphrase, const std::string& salt);
  /// Derives the keys from 32 random bytes.
  explicit Cipher(const std::string& key);
  Cipher(const Cipher&) = delete;
  Cipher& operator=(const Cipher&) = delete;
  ~Cipher();

  /// Always the same for one name, so that a path can be looked up.
  [[nodiscard]] std::string seal_name(const std::string& name) const;
  [[nodiscard]] std::optional<std::string> open_name(const std::string& sealed) const;
  /// Whether `name` has the form of a sealed name, under whatever key.
  static bool is_sealed_name(const std::string& name);

  /// Proves that a holder of the key has said `message`.
  [[nodiscard]] std::string vouch_for(const std::string& message) const;

  static std::string new_header();
  /// A header made from `number`. The key must seal nothing else under that number.
  static std::string numbered_header(std::uint64_t number);
  /// Each frame vouches for its header, its place, and the size of its whole file.
  [[nodiscard]] std::string seal(std::string_view plain, const std::string& header,
                                 std::uint64_t index, std::uint64_t size) const;
  /// The same into `sealed`, whose memory is used again.
  void seal(std::string_view plain, const std::string& header, std::uint64_t index,
            std::uint64_t size, std::string& sealed) const;
  /// Throws if anything has been altered.
  [[nodiscard]] std::string open(std::string_view sealed, const std::string& header,
                                 std::uint64_t index, std::uint64_t size) const;

 private:
  using Key = std::array<unsigned char, 32>;
  void derive_from(Key& master);

  std::array<Key, 3> keys_{};  ///< For contents, for names, and for the nonces of names.
};

}  // namespace ferry::detail
