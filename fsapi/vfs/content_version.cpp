#include "fsapi/vfs/content_version.hpp"

#include <sodium.h>

namespace ferry::detail {

ContentHash content_hash(std::string_view bytes) {
  // This picks the fastest code for the processor. Hashing works even if it fails.
  [[maybe_unused]] static const int started = ::sodium_init();
  ContentHash hash(content_hash_bytes, '\0');
  ::crypto_generichash(reinterpret_cast<unsigned char*>(hash.data()), hash.size(),
                       reinterpret_cast<const unsigned char*>(bytes.data()), bytes.size(), nullptr,
                       0);
  return hash;
}

ContentVersion ContentVersion::of(const struct stat& status) {
  return of(Status{.identity = {status.st_dev, status.st_ino},
                   .size = static_cast<std::uint64_t>(status.st_size),
                   .modified = Moment::of(status.st_mtim),
                   .changed = Moment::of(status.st_ctim)});
}

ContentVersion ContentVersion::of(const Status& status) {
  Encoder encoder;
  encoder.tuple(status.identity.device, status.identity.number, status.size, status.modified,
                status.changed);
  return {content_hash(encoder.take().bytes), status.size};
}

}  // namespace ferry::detail
