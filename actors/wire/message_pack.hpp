// The little of MessagePack that the codec needs, on top of msgpack-cxx.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace ferry::detail {

/// Throws Errc::corrupt.
[[noreturn]] void malformed(std::string_view why);

class Writer {
 public:
  Writer() { bytes_.reserve(usual_bytes); }

  void nil();
  void natural(std::uint64_t value);
  void integer(std::int64_t value);
  void binary(std::string_view bytes);
  void array(std::size_t count);
  std::string take() { return std::move(bytes_); }

  /// For msgpack::packer.
  void write(const char* data, std::size_t size) { bytes_.append(data, size); }

 private:
  /// A small frame, or a journal's entry.
  static constexpr std::size_t usual_bytes = 200;

  std::string bytes_;
};

/// Reads one value in order. The constructor checks all of it against the limits first, so a
/// length that it returns is backed by real bytes. Those must outlive the reader.
class Reader {
 public:
  struct Token {
    enum class Kind : std::uint8_t { nil, natural, negative, binary, array, other };
    Kind kind = Kind::other;
    std::uint64_t number = 0;  ///< The value, the length, or the count of children.
    const char* data = nullptr;
  };

  explicit Reader(std::string_view bytes);

  /// Takes the next value only if it is nil.
  bool nil();
  std::uint64_t natural(std::uint64_t most);
  std::int64_t integer(std::int64_t least, std::int64_t most);
  std::string_view binary();
  std::size_t array();
  void skip(std::size_t values);

 private:
  const Token& next();
  const Token& next(Token::Kind kind);

  std::vector<Token> tokens_;
  std::size_t position_ = 0;
};

}  // namespace ferry::detail
