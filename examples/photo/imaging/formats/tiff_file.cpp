#include "photo/imaging/formats/tiff_file.hpp"

#include <memory>

namespace photo {

TiffFile::TiffFile(const Source& source) : source_(&source) { open("rm"); }

TiffFile::TiffFile(bool is_big_endian) { open(is_big_endian ? "wb" : "wl"); }

TiffFile::~TiffFile() {
  if (tiff_ != nullptr) TIFFClose(tiff_);
}

void TiffFile::open(const char* mode) {
  const std::unique_ptr<TIFFOpenOptions, decltype(&TIFFOpenOptionsFree)> options(
      TIFFOpenOptionsAlloc(), TIFFOpenOptionsFree);
  const auto keep_quiet = [](TIFF*, void*, const char*, const char*, va_list) { return 1; };
  TIFFOpenOptionsSetErrorHandlerExtR(options.get(), keep_quiet, nullptr);
  TIFFOpenOptionsSetWarningHandlerExtR(options.get(), keep_quiet, nullptr);

  const auto on_read = [](thandle_t file, void* buffer, tmsize_t size) {
    return static_cast<TiffFile*>(file)->read(buffer, size);
  };
  const auto on_write = [](thandle_t file, void* bytes, tmsize_t size) {
    auto& self = *static_cast<TiffFile*>(file);
    if (self.written_.size() < self.position_) self.written_.resize(self.position_);
    self.written_.replace(self.position_, size, static_cast<char*>(bytes), size);
    self.position_ += size;
    return size;
  };
  const auto on_seek = [](thandle_t file, toff_t offset, int from) -> toff_t {
    auto& self = *static_cast<TiffFile*>(file);
    return self.position_ = offset + (from == SEEK_CUR   ? self.position_
                                      : from == SEEK_END ? self.size()
                                                         : 0);
  };
  const auto on_size = [](thandle_t file) -> toff_t {
    return static_cast<TiffFile*>(file)->size();
  };
  tiff_ = TIFFClientOpenExt(
      "photo", mode, this, on_read, on_write, on_seek, [](thandle_t) { return 0; }, on_size,
      nullptr, nullptr, options.get());
  check(tiff_ != nullptr);
}

tmsize_t TiffFile::read(void* buffer, tmsize_t size) try {
  const auto bytes = (source_ != nullptr ? *source_ : Source(written_)).bytes(position_, size);
  position_ += size;
  return static_cast<tmsize_t>(bytes.copy(static_cast<char*>(buffer), size));
} catch (const std::exception&) {
  read_failure_ = std::current_exception();
  return 0;
}

void TiffFile::check(bool has_worked) const {
  if (has_worked) return;
  if (source_ == nullptr) throw BadPhoto("the result cannot be encoded as TIFF");
  if (read_failure_) std::rethrow_exception(read_failure_);
  throw BadPhoto::damaged("its TIFF data cannot be decoded");
}

std::string TiffFile::finish() {
  check(TIFFFlush(tiff_) == 1);
  return std::move(written_);
}

}  // namespace photo
