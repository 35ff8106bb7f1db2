#include "actors/wire/message_pack.hpp"

#include <msgpack.hpp>

#include "actors/base/limits.hpp"
#include "ferry/detail/values.hpp"
#include "ferry/error.hpp"

namespace ferry::detail {
namespace {

using Kind = Reader::Token::Kind;

/// Walks a value, and lists its tokens if given a list. msgpack::unpack would allocate from the
/// lengths that the bytes claim; a visitor sees only what is really there.
class Walker : public msgpack::null_visitor {
 public:
  explicit Walker(std::vector<Reader::Token>* tokens) : tokens_(tokens) {}

  // NOLINTBEGIN(bugprone-derived-method-shadowing-base-method): msgpack calls them statically
  bool visit_nil() { return add({Kind::nil}); }
  bool visit_boolean(bool /*value*/) { return add({}); }
  bool visit_float32(float /*value*/) { return add({}); }
  bool visit_float64(double /*value*/) { return add({}); }
  bool visit_ext(const char* /*data*/, std::uint32_t /*size*/) { return add({}); }
  bool visit_positive_integer(std::uint64_t value) { return add({Kind::natural, value}); }
  bool visit_negative_integer(std::int64_t value) {
    return add({value < 0 ? Kind::negative : Kind::natural, static_cast<std::uint64_t>(value)});
  }
  bool visit_str(const char* data, std::uint32_t size) { return add({Kind::binary, size, data}); }
  bool visit_bin(const char* data, std::uint32_t size) { return add({Kind::binary, size, data}); }
  bool start_array(std::uint32_t count) { return descend() && add({Kind::array, count}); }
  bool start_map(std::uint32_t pairs) { return descend() && add({Kind::other, 2ULL * pairs}); }
  bool end_array() { return depth_-- > 0; }
  bool end_map() { return depth_-- > 0; }
  // NOLINTEND(bugprone-derived-method-shadowing-base-method)

 private:
  bool descend() {
    if (++depth_ > limits::value_depth) throw Error(Errc::limit, "a value is nested too deeply");
    return true;
  }

  bool add(const Reader::Token& token) {
    if (++count_ > limits::value_elements) {
      throw Error(Errc::limit,
                  "a value has too many elements (send bulk data as a string or file)");
    }
    if (tokens_ != nullptr) tokens_->push_back(token);
    return true;
  }

  std::vector<Reader::Token>* tokens_;
  std::size_t depth_ = 0;
  std::size_t count_ = 0;
};

void walk(std::string_view bytes, std::vector<Reader::Token>* tokens) {
  Walker walker(tokens);
  std::size_t offset = 0;
  if (bytes.empty() || !msgpack::parse(bytes.data(), bytes.size(), offset, walker)) {
    malformed("it is cut short or is not MessagePack");
  }
  if (offset != bytes.size()) malformed("bytes follow its end");
}

}  // namespace

void malformed(std::string_view why) {
  throw Error(Errc::corrupt, "malformed data: " + std::string(why));
}

void check_message_pack(std::string_view bytes) { walk(bytes, nullptr); }

void Writer::nil() { msgpack::packer(*this).pack_nil(); }
void Writer::natural(std::uint64_t value) { msgpack::packer(*this).pack_uint64(value); }
void Writer::integer(std::int64_t value) { msgpack::packer(*this).pack_int64(value); }

void Writer::binary(std::string_view bytes) {
  // Room for the fields after it, so that they do not copy a large value once more.
  if (bytes.size() > usual_bytes) bytes_.reserve(bytes_.size() + bytes.size() + 128);
  msgpack::packer(*this).pack_bin(static_cast<std::uint32_t>(bytes.size()));
  bytes_ += bytes;
}

void Writer::array(std::size_t count) {
  msgpack::packer(*this).pack_array(static_cast<std::uint32_t>(count));
}

Reader::Reader(std::string_view bytes) {
  // Enough for a call or an answer, and still a size that malloc keeps at hand.
  tokens_.reserve(42);
  walk(bytes, &tokens_);
}

const Reader::Token& Reader::next() {
  if (position_ == tokens_.size()) malformed("a field is missing");
  return tokens_[position_++];
}

const Reader::Token& Reader::next(Kind kind) {
  const auto& token = next();
  if (token.kind != kind) malformed("a field has the wrong type");
  return token;
}

bool Reader::nil() {
  if (next().kind == Kind::nil) return true;
  --position_;
  return false;
}

std::uint64_t Reader::natural(std::uint64_t most) {
  const auto value = next(Kind::natural).number;
  if (value > most) malformed("a number is out of range");
  return value;
}

std::int64_t Reader::integer(std::int64_t least, std::int64_t most) {
  const auto& token = next();
  const auto value = static_cast<std::int64_t>(token.number);
  if (token.kind != (value < 0 ? Kind::negative : Kind::natural) || value < least || value > most) {
    malformed("a number is out of range");
  }
  return value;
}

std::string_view Reader::binary() {
  const auto& token = next(Kind::binary);
  return {token.data, static_cast<std::size_t>(token.number)};
}

std::size_t Reader::array() { return static_cast<std::size_t>(next(Kind::array).number); }

void Reader::skip(std::size_t values) {
  for (; values > 0; --values) {
    const auto& token = next();
    if (token.kind == Kind::array || token.kind == Kind::other) values += token.number;
  }
}

}  // namespace ferry::detail
