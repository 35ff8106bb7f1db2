#pragma once

#include <tiffio.h>

#include <exception>

#include "photo/imaging/source.hpp"

namespace photo {

/// libtiff's handle on a Source, or on a new file in memory.
class TiffFile {
 public:
  /// Opens the first picture, or throws. The source must outlive it.
  explicit TiffFile(const Source& source);
  /// A new, empty file.
  explicit TiffFile(bool is_big_endian);
  TiffFile(const TiffFile&) = delete;
  TiffFile& operator=(const TiffFile&) = delete;
  ~TiffFile();

  [[nodiscard]] TIFF* get() const { return tiff_; }

  /// A tag that has one value, of the type that libtiff documents for it.
  template <class Value>
  [[nodiscard]] Value field(std::uint32_t tag, Value otherwise) const {
    Value value = otherwise;
    return TIFFGetField(tiff_, tag, &value) == 1 ? value : otherwise;
  }

  /// Throws the cause of a failed call of libtiff, unless `has_worked`.
  void check(bool has_worked) const;

  /// Ends a new file, and returns its bytes.
  std::string finish();

 private:
  void open(const char* mode);
  [[nodiscard]] std::uint64_t size() const {
    return source_ != nullptr ? source_->size() : written_.size();
  }
  tmsize_t read(void* buffer, tmsize_t size);

  const Source* source_ = nullptr;
  std::string written_;
  std::uint64_t position_ = 0;
  std::exception_ptr read_failure_;
  TIFF* tiff_ = nullptr;
};

}  // namespace photo
