#pragma once

#include <map>
#include <vector>

#include "photo/imaging/formats/container.hpp"

namespace photo {

/// The tags of one picture in a TIFF file. The source must outlive it.
class TiffDirectory {
 public:
  static constexpr std::uint32_t short_type = 3, rational_type = 5;
  static constexpr std::uint64_t entry_size = 12;

  /// The first directory of the file.
  explicit TiffDirectory(const Source& source) : TiffDirectory(source, 0) {}

  TiffDirectory(const Source& source, std::uint64_t start)
      : source_(&source), little_(source.bytes(0, 1) == "I") {
    if (start == 0) start = read(4, 4);
    end_ = start + 2 + read(start, 2) * entry_size;
    for (auto at = start + 2; at < end_; at += entry_size) entries_.emplace(read(at, 2), at);
  }

  /// Where each tag's entry is in the file.
  [[nodiscard]] const std::map<std::uint32_t, std::uint64_t>& entries() const { return entries_; }
  [[nodiscard]] bool has(std::uint32_t tag) const { return entries_.contains(tag); }
  [[nodiscard]] std::uint32_t type(std::uint32_t tag) const {
    return read(entries_.at(tag) + 2, 2);
  }

  /// Where the next directory starts, or 0.
  [[nodiscard]] std::uint32_t next() const { return read(end_, 4); }

  /// Up to `most` of a tag's numbers. A rational counts as two.
  [[nodiscard]] std::vector<std::uint32_t> numbers(std::uint32_t tag, std::size_t most) const {
    if (!has(tag)) return {};
    const auto entry = entries_.at(tag);
    const std::size_t size = type(tag) == 1 ? 1 : type(tag) == short_type ? 2 : 4;
    const auto count = std::uint64_t{read(entry + 4, 4)} * (type(tag) == rational_type ? 2 : 1);
    const std::uint64_t start = count * size <= 4 ? entry + 8 : read(entry + 8, 4);
    std::vector<std::uint32_t> values;
    while (values.size() < count && values.size() < most) {
      values.push_back(read(start + values.size() * size, size));
    }
    return values;
  }

  [[nodiscard]] std::uint32_t number(std::uint32_t tag, std::uint32_t otherwise) const {
    const auto values = numbers(tag, 1);
    return values.empty() ? otherwise : values.front();
  }

  /// `value` in the byte order of the file.
  [[nodiscard]] std::string pack(std::uint64_t value, std::size_t size) const {
    return little_ ? little_endian(value, size) : big_endian(value, size);
  }

  /// A whole entry that holds one short number.
  [[nodiscard]] std::string short_entry(std::uint32_t tag, std::uint32_t value) const {
    return pack(tag, 2) + pack(short_type, 2) + pack(1, 4) + pack(value, 2) + pack(0, 2);
  }

 private:
  [[nodiscard]] std::uint32_t read(std::uint64_t at, std::size_t size) const {
    return little_ ? source_->little(at, size) : source_->big(at, size);
  }

  const Source* source_;
  bool little_;
  std::uint64_t end_ = 0;
  std::map<std::uint32_t, std::uint64_t> entries_;
};

}  // namespace photo
