#include "offload/workers/manifest.hpp"

#include <sodium.h>

#include "actors/identity/keys.hpp"
#include "offload/workers/limits.hpp"
#include "persistence/base/file_io.hpp"

namespace ferry::detail {

struct CodeHasher::State {
  crypto_generichash_state sodium;
};

CodeHasher::CodeHasher() : state_(std::make_unique<State>()) {
  crypto_generichash_init(&state_->sodium, nullptr, 0, crypto_generichash_BYTES);
}

CodeHasher::~CodeHasher() = default;

void CodeHasher::add(std::string_view bytes) {
  crypto_generichash_update(&state_->sodium, reinterpret_cast<const unsigned char*>(bytes.data()),
                            bytes.size());
}

std::string CodeHasher::finish() {
  std::string hash(crypto_generichash_BYTES, '\0');
  crypto_generichash_final(&state_->sodium, reinterpret_cast<unsigned char*>(hash.data()),
                           hash.size());
  return to_hex(hash);
}

void read_in_pieces(const Descriptor& file, std::uint64_t size, const Sink& sink) {
  std::string piece;
  for (std::uint64_t offset = 0; offset < size; offset += piece.size()) {
    piece.resize(std::min<std::uint64_t>(size - offset, limits::code_piece_bytes));
    read_fully(file, offset, piece);
    sink(piece);
  }
}

}  // namespace ferry::detail
