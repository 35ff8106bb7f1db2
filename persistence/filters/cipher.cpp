#include "persistence/filters/cipher.hpp"

#include <sodium.h>

#include <cerrno>

#include "persistence/filters/framing.hpp"

namespace ferry::detail {
namespace {

constexpr std::string_view mark = "FERRYEN\x01";
constexpr std::string_view name_mark = "f1";
constexpr std::size_t name_nonce_bytes = 14;
constexpr int base64 = sodium_base64_VARIANT_URLSAFE_NO_PADDING;
constexpr unsigned passes = 3;
constexpr std::size_t memory_bytes = 64U << 20U;

const unsigned char* in(std::string_view bytes) {
  return reinterpret_cast<const unsigned char*>(bytes.data());
}
unsigned char* out(std::string& bytes) { return reinterpret_cast<unsigned char*>(bytes.data()); }

std::string padded(const std::string& nonce) {
  std::string whole(crypto_aead_xchacha20poly1305_ietf_NPUBBYTES, '\0');
  nonce.copy(whole.data(), whole.size());
  return whole;
}

void encrypt(std::string_view plain, std::string_view context, const std::string& nonce,
             const unsigned char* key, std::string& sealed) {
  sealed.resize(plain.size() + Cipher::tag_bytes);
  ::crypto_aead_xchacha20poly1305_ietf_encrypt(out(sealed), nullptr, in(plain), plain.size(),
                                               in(context), context.size(), nullptr,
                                               in(padded(nonce)), key);
}

std::optional<std::string> decrypt(std::string_view sealed, std::string_view context,
                                   const std::string& nonce, const unsigned char* key) {
  std::string plain(sealed.size() - std::min(sealed.size(), Cipher::tag_bytes), '\0');
  const int status = ::crypto_aead_xchacha20poly1305_ietf_decrypt(
      out(plain), nullptr, nullptr, in(sealed), sealed.size(), in(context), context.size(),
      in(padded(nonce)), key);
  return status == 0 ? std::optional(std::move(plain)) : std::nullopt;
}

/// Empty unless it has the form.
std::string bytes_of_name(const std::string& name) {
  std::string bytes(name.size(), '\0');
  std::size_t size = 0;
  const bool has_form =
      name.starts_with(name_mark) &&
      ::sodium_base642bin(out(bytes), bytes.size(), name.data() + name_mark.size(),
                          name.size() - name_mark.size(), nullptr, &size, nullptr, base64) == 0;
  return has_form && size > name_nonce_bytes + Cipher::tag_bytes ? bytes.substr(0, size) : "";
}

}  // namespace

Cipher::Cipher(const std::string& passphrase, const std::string& salt) {
  std::array<unsigned char, crypto_pwhash_SALTBYTES> hashed_salt{};
  const auto salted = std::string(mark) + salt;
  Key master{};
  if (::sodium_init() < 0 ||
      ::crypto_generichash(hashed_salt.data(), hashed_salt.size(), in(salted), salted.size(),
                           nullptr, 0) != 0 ||
      ::crypto_pwhash(master.data(), master.size(), passphrase.data(), passphrase.size(),
                      hashed_salt.data(), passes, memory_bytes,
                      crypto_pwhash_ALG_ARGON2ID13) != 0) {
    throw store_error(ENOMEM, "there is no memory to derive its key");
  }
  derive_from(master);
}

Cipher::Cipher(const std::string& key) {
  Key master{};
  if (::sodium_init() < 0 || key.size() != master.size())
    throw store_error(EIO, "its key is damaged");
  std::ranges::copy(key, master.begin());
  derive_from(master);
}

void Cipher::derive_from(Key& master) {
  for (std::size_t index = 0; index < keys_.size(); ++index) {
    ::crypto_kdf_derive_from_key(keys_.at(index).data(), sizeof(Key), index, "ferryvol",
                                 master.data());
  }
  ::sodium_memzero(master.data(), master.size());
}

Cipher::~Cipher() { ::sodium_memzero(keys_.data(), sizeof keys_); }

std::string Cipher::vouch_for(const std::string& message) const {
  std::string proof(crypto_generichash_BYTES_MIN, '\0');
  ::crypto_generichash(out(proof), proof.size(), in(message), message.size(), keys_[2].data(),
                       sizeof(Key));
  return proof;
}

std::string Cipher::seal_name(const std::string& name) const {
  const auto nonce = vouch_for(name).substr(0, name_nonce_bytes);
  std::string sealed;
  encrypt(name, name_mark, nonce, keys_[1].data(), sealed);
  const auto bytes = nonce + sealed;
  std::string text(sodium_base64_encoded_len(bytes.size(), base64), '\0');
  return std::string(name_mark) +
         ::sodium_bin2base64(text.data(), text.size(), in(bytes), bytes.size(), base64);
}

std::optional<std::string> Cipher::open_name(const std::string& sealed) const {
  const auto bytes = bytes_of_name(sealed);
  if (bytes.empty()) return std::nullopt;
  return decrypt(bytes.substr(name_nonce_bytes), name_mark, bytes.substr(0, name_nonce_bytes),
                 keys_[1].data());
}

bool Cipher::is_sealed_name(const std::string& name) { return !bytes_of_name(name).empty(); }

std::string Cipher::new_header() {
  std::string nonce(header_bytes - mark.size(), '\0');
  ::randombytes_buf(nonce.data(), nonce.size());
  return std::string(mark) + nonce;
}

std::string Cipher::numbered_header(std::uint64_t number) {
  return std::string(mark) + little_endian(number, header_bytes - mark.size());
}

std::string Cipher::seal(std::string_view plain, const std::string& header, std::uint64_t index,
                         std::uint64_t size) const {
  std::string sealed;
  seal(plain, header, index, size, sealed);
  return sealed;
}

void Cipher::seal(std::string_view plain, const std::string& header, std::uint64_t index,
                  std::uint64_t size, std::string& sealed) const {
  encrypt(plain, header + little_endian(size, 8),
          header.substr(mark.size()) + little_endian(index, 8), keys_[0].data(), sealed);
}

std::string Cipher::open(std::string_view sealed, const std::string& header, std::uint64_t index,
                         std::uint64_t size) const {
  auto plain = header.size() != header_bytes
                   ? std::nullopt
                   : decrypt(sealed, header + little_endian(size, 8),
                             header.substr(mark.size()) + little_endian(index, 8), keys_[0].data());
  if (!plain) throw Error(Errc::corrupt, "its encrypted data has been altered", EIO);
  return std::move(*plain);
}

}  // namespace ferry::detail
