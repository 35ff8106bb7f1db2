// docs/protocol.md has the format. zstd -d reads it.
#include <zstd.h>

#include <cerrno>

#include "persistence/base/file_io.hpp"
#include "persistence/base/file_types.hpp"
#include "persistence/filters/framing.hpp"
#include "persistence/filters/layers.hpp"

namespace ferry::detail {
namespace {

constexpr std::uint64_t frame_bytes = 256U << 10U;
constexpr std::uint64_t sample_bytes = 32U << 10U;
constexpr std::uint64_t least_bytes = 512;
constexpr std::uint64_t first_look_bytes = 4096;
constexpr std::uint64_t largest_file = std::uint64_t{1} << 42U;

constexpr std::string_view skippable_magic = "\x5e\x2a\x4d\x18";
constexpr std::string_view mark = "FERRYZS";
constexpr char format_version = 1;
constexpr std::size_t fixed_bytes = 24;  // The magic, a length, the mark, the version, the size.

/// These are stored as they are, and read without a look at them. So the list is part of the
/// format.
bool is_packed_type(const std::string& path) {
  return has_extension_in(
      path,
      " 7z aac apk avif bz2 deb docx epub flac gif gz heic heif jar jpeg jpg jxl"
      " m4a m4v mkv mov mp3 mp4 odp ods odt ogg opus png pptx rar tgz webm webp"
      " xlsx xz zip zst ");
}

bool has_mark(std::string_view head) {
  return head.size() >= fixed_bytes && head.starts_with(skippable_magic) &&
         head.substr(8).starts_with(mark);
}

Error damaged() { return {Errc::corrupt, "its compressed data has been altered", EIO}; }

class Packer {
 public:
  Packer() { ::ZSTD_CCtx_setParameter(context_.get(), ZSTD_c_checksumFlag, 1); }

  std::string pack(const Upload& upload, std::uint64_t at, std::uint64_t most) {
    std::string plain(std::min(most, upload.size - at), '\0');
    upload.read_at(at, plain);
    std::string packed(::ZSTD_compressBound(plain.size()), '\0');
    const auto size =
        ::ZSTD_compress2(context_.get(), packed.data(), packed.size(), plain.data(), plain.size());
    if (::ZSTD_isError(size) != 0) throw store_error(ENOMEM, ::ZSTD_getErrorName(size));
    packed.resize(size);
    return packed;
  }

  /// By its start, middle and end. A file that looks like one of ours must be wrapped too.
  bool is_worth_packing(const Upload& upload) {
    std::string head(std::min<std::uint64_t>(fixed_bytes, upload.size), '\0');
    if (!head.empty()) upload.read_at(0, head);
    if (has_mark(head)) return true;
    if (upload.size < least_bytes) return false;
    const auto each = std::min(sample_bytes, upload.size);
    std::uint64_t packed = 0;
    for (const auto half : {0U, 1U, 2U}) {
      packed += pack(upload, (upload.size - each) * half / 2, each).size();
    }
    return packed < 3 * each * 9 / 10;
  }

 private:
  std::unique_ptr<ZSTD_CCtx, std::size_t (*)(ZSTD_CCtx*)> context_{::ZSTD_createCCtx(),
                                                                   ::ZSTD_freeCCtx};
};

class Compression final : public StoreLayer {
 public:
  Compression(StorePtr inner, std::filesystem::path scratch)
      : StoreLayer(std::move(inner)), scratch_(std::move(scratch)) {}

  std::string put(const std::string& path, const Upload& upload,
                  const Expected& expected) override {
    Packer packer;
    tables_.forget();
    if (path.ends_with('/') || is_packed_type(path) || !packer.is_worth_packing(upload)) {
      return inner_->put(path, upload, expected);
    }
    const auto frames = (upload.size + frame_bytes - 1) / frame_bytes;
    auto header = std::string(skippable_magic) + little_endian(fixed_bytes - 8 + 4 * frames, 4) +
                  std::string(mark) + format_version + little_endian(upload.size, 8);
    const auto file = scratch_file(scratch_);
    auto size = fixed_bytes + 4 * frames;
    for (std::uint64_t at = 0; at < upload.size; at += frame_bytes) {
      throw_if_cancelled();
      const auto frame = packer.pack(upload, at, frame_bytes);
      write_fully(file, std::exchange(size, size + frame.size()), frame);
      header += little_endian(frame.size(), 4);
    }
    write_fully(file, 0, header);
    return inner_->put(path, {size, [&](auto at, auto buffer) { read_fully(file, at, buffer); }},
                       expected);
  }

  void get(const std::string& path, const std::string& version, std::uint64_t offset,
           std::uint64_t length, const Sink& sink) override {
    const auto table = is_packed_type(path) ? nullptr : table_of(path, version);
    if (!table || table->starts.empty()) return inner_->get(path, version, offset, length, sink);
    if (offset >= table->size) return;
    const auto end = offset + std::min(length, table->size - offset);
    const auto& starts = table->starts;
    auto frame = offset / frame_bytes;
    const auto past = (end - 1) / frame_bytes + 1;
    std::string plain;
    Cutter frames(starts[frame + 1] - starts[frame], [&](std::string_view packed) {
      plain.resize(std::min(frame_bytes, table->size - frame * frame_bytes));
      if (::ZSTD_decompress(plain.data(), plain.size(), packed.data(), packed.size()) !=
          plain.size()) {
        throw damaged();
      }
      pass_part(plain, frame++ * frame_bytes, offset, end, sink);
      return frame < past ? starts[frame + 1] - starts[frame] : 0;
    });
    inner_->get(path, version, starts[frame],
                past + 1 == starts.size() ? to_end : starts[past] - starts[frame],
                [&](std::string_view bytes) { frames.feed(bytes); });
    if (!frames.is_done()) throw damaged();
  }

  std::vector<ObjectInfo> query(const std::string& directory, const std::string& prefix) override {
    auto found = inner_->query(directory, prefix);
    for (auto& info : found) {
      if (may_be_packed(info)) info.size.reset();
    }
    return found;
  }

  std::optional<ObjectInfo> stat(const std::string& path) override {
    auto info = inner_->stat(path);
    try {
      const auto table = info && may_be_packed(*info) ? table_of(path, info->version) : nullptr;
      if (table && !table->starts.empty()) info->size = table->size;
    } catch (const Error& error) {
      // A damaged file can still be listed and removed. Reading it fails.
      if (error.code() != Errc::corrupt && error.code() != Errc::version_mismatch) throw;
    }
    return info;
  }

  std::string rename(const std::string& from, const std::string& to, const Expected& expected_from,
                     const Expected& expected_to) override {
    if (!from.ends_with('/') && is_packed_type(from) != is_packed_type(to)) {
      throw store_error(EXDEV, "its type changes");
    }
    tables_.forget();
    return inner_->rename(from, to, expected_from, expected_to);
  }

 private:
  struct Table {
    std::uint64_t size = 0;
    std::vector<std::uint64_t> starts;  ///< Of each frame, and the end. Empty for a plain file.
  };

  static bool may_be_packed(const ObjectInfo& info) {
    return !info.is_directory && !is_packed_type(info.name) &&
           info.size.value_or(fixed_bytes) >= fixed_bytes;
  }

  std::shared_ptr<const Table> table_of(const std::string& path, const std::string& version) {
    return tables_.of(path, version, [&] {
      auto head = get_bytes(*inner_, path, version, 0, first_look_bytes);
      if (!has_mark(head)) return Table();
      if (head[15] != format_version) {
        throw Error(Errc::version_mismatch, "a later Ferry compressed it (upgrade this one)", EIO);
      }
      Table table{from_little_endian(head.substr(16, 8))};
      if (table.size > largest_file) throw damaged();
      const auto end = fixed_bytes + (table.size + frame_bytes - 1) / frame_bytes * 4;
      if (from_little_endian(head.substr(4, 4)) + 8 != end) throw damaged();
      if (head.size() < end)
        head += get_bytes(*inner_, path, version, head.size(), end - head.size());
      if (head.size() < end) throw damaged();
      table.starts = {end};
      for (auto at = fixed_bytes; at < end; at += 4) {
        const auto size = from_little_endian(std::string_view(head).substr(at, 4));
        if (size == 0 || size > ZSTD_COMPRESSBOUND(frame_bytes)) throw damaged();
        table.starts.push_back(table.starts.back() + size);
      }
      return table;
    });
  }

  std::filesystem::path scratch_;
  Headers<Table> tables_;
};

}  // namespace

StorePtr compressed(StorePtr inner, const std::filesystem::path& scratch) {
  return std::make_shared<Compression>(std::move(inner), scratch);
}

}  // namespace ferry::detail
