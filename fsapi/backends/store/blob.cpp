#include "fsapi/backends/store/blob.hpp"

#include <fcntl.h>
#include <fmt/core.h>
#include <xxhash.h>

#include <cerrno>

#include "persistence/base/file_io.hpp"

namespace ferry::detail {
namespace {

void for_each_piece(const Upload& contents,
                    const std::function<void(std::uint64_t, std::string_view)>& take) {
  constexpr std::uint64_t piece_bytes = 256U << 10U;
  std::string piece;
  for (std::uint64_t at = 0; at < contents.size; at += piece.size()) {
    throw_if_cancelled();
    piece.resize(std::min(piece_bytes, contents.size - at));
    contents.read_at(at, piece);
    take(at, piece);
  }
}

}  // namespace

Digest::Digest() : state_(::XXH3_createState(), ::XXH3_freeState) {
  if (!state_) throw std::bad_alloc();
  ::XXH3_128bits_reset(static_cast<XXH3_state_t*>(state_.get()));
}

void Digest::add(std::string_view bytes) {
  ::XXH3_128bits_update(static_cast<XXH3_state_t*>(state_.get()), bytes.data(), bytes.size());
  size_ += bytes.size();
}

std::string Digest::text() const {
  const auto hash = ::XXH3_128bits_digest(static_cast<XXH3_state_t*>(state_.get()));
  return fmt::format("{}:{:016x}{:016x}", size_, hash.high64, hash.low64);
}

std::string Digest::of(const Upload& contents) {
  Digest digest;
  for_each_piece(contents, [&](std::uint64_t, std::string_view piece) { digest.add(piece); });
  return digest.text();
}

bool Digest::has_size(const std::string& digest, std::uint64_t size) {
  return digest.starts_with(fmt::format("{}:", size));
}

FrozenBlob::FrozenBlob(std::filesystem::path blob)
    : blob_(std::move(blob)), original_(open_blob(blob_)), size_(size_of(original_)) {}

void FrozenBlob::detach() {
  const ExclusiveLock lock(mutex_);
  if (copy_) return;
  auto copy = scratch_file(blob_.parent_path());
  for_each_piece({size_, [&](auto at, auto buffer) { read_fully(original_, at, buffer); }},
                 [&](std::uint64_t at, std::string_view piece) { write_fully(copy, at, piece); });
  copy_ = std::move(copy);
}

Upload FrozenBlob::contents() {
  return {size_, [this](std::uint64_t at, std::span<char> buffer) {
            const SharedLock lock(mutex_);
            read_fully(copy_ ? copy_ : original_, at, buffer);
          }};
}

void FrozenBlob::make_durable() {
  const SharedLock lock(mutex_);
  if (!copy_ && ::fdatasync(original_.get()) != 0) {
    throw Error::from_errno(errno, "cannot write to this disk");
  }
}

Descriptor open_blob(const std::filesystem::path& path) {
  Descriptor blob(::open(path.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0600));
  if (!blob) throw Error::from_errno(errno, "cannot open its copy in the cache");
  return blob;
}

}  // namespace ferry::detail
