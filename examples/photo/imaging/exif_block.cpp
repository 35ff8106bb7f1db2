#include "photo/imaging/exif_block.hpp"

#include <cmath>
#include <map>

#include "photo/imaging/bytes.hpp"

namespace photo {
namespace {

enum Tag : std::uint16_t {
  image_width = 0x100,
  image_height = 0x101,
  strip_offset = 0x111,
  orientation = 0x112,
  strip_size = 0x117,
  thumbnail_offset = 0x201,
  thumbnail_size = 0x202,
  photo_directory = 0x8769,
  subject_area = 0x9214,
  pixel_width = 0xa002,
  pixel_height = 0xa003,
  subject_location = 0xa214,
};

/// One directory of tags. What lies outside the block throws BadPhoto.
class Directory {
 public:
  /// The first directory of the block.
  explicit Directory(std::string& block) : block_(block) {
    if (!block.starts_with("II") && !block.starts_with("MM")) throw BadPhoto::truncated();
    read_entries(read(4, 4));
  }
  Directory(std::string& block, std::uint64_t start) : block_(block) { read_entries(start); }

  /// Empty unless the tag is there, and holds a few short or long numbers.
  [[nodiscard]] std::vector<std::uint32_t> numbers(Tag tag) const {
    const auto [start, size, count] = values_of(tag);
    std::vector<std::uint32_t> values;
    while (values.size() < count) values.push_back(read(start + values.size() * size, size));
    return values;
  }
  [[nodiscard]] std::uint32_t number(Tag tag) const {
    const auto values = numbers(tag);
    return values.empty() ? 0 : values.front();
  }

  /// Overwrites as many of the tag's numbers as it has.
  void set(Tag tag, const std::vector<double>& values) {
    const auto [start, size, count] = values_of(tag);
    for (std::size_t index = 0; index < std::min(count, values.size()); ++index)
      write(start + index * size, size, std::lround(std::max(values[index], 0.0)));
  }

  /// Ends the chain of directories here. Returns where the next one starts, or 0.
  std::uint32_t unlink_next() {
    const auto next = end_ + 4 <= block_.size() ? read(end_, 4) : 0;
    if (next != 0) write(end_, 4, 0);
    return next;
  }

 private:
  static constexpr std::uint64_t entry_size = 12;
  static constexpr std::size_t most_values = 4;

  struct Values {
    std::uint64_t start = 0;
    std::size_t size = 0;
    std::size_t count = 0;
  };

  void read_entries(std::uint64_t start) {
    end_ = start + 2 + read(start, 2) * entry_size;
    for (auto at = start + 2; at < end_; at += entry_size) entries_.emplace(read(at, 2), at);
  }

  [[nodiscard]] Values values_of(Tag tag) const {
    const auto entry = entries_.find(tag);
    if (entry == entries_.end()) return {};
    const auto at = entry->second;
    // The types are SHORT and SSHORT, then LONG, SLONG and IFD.
    const auto type = read(at + 2, 2);
    const std::size_t size = type == 3 || type == 8                 ? 2
                             : type == 4 || type == 9 || type == 13 ? 4
                                                                    : 0;
    const std::size_t count = read(at + 4, 4);
    if (size == 0 || count > most_values) return {};
    return {size * count <= 4 ? at + 8 : read(at + 8, 4), size, count};
  }

  [[nodiscard]] std::uint32_t read(std::uint64_t at, std::size_t size) const {
    const Source source(block_);
    return is_little_ ? source.little(at, size) : source.big(at, size);
  }

  void write(std::uint64_t at, std::size_t size, std::uint64_t value) {
    Source(block_).require(at, size);
    block_.replace(at, size, is_little_ ? little_endian(value, size) : big_endian(value, size));
  }

  std::string& block_;
  bool is_little_ = block_.starts_with("II");
  std::uint64_t end_ = 0;
  std::map<std::uint32_t, std::uint64_t> entries_;  ///< Where each tag's entry is.
};

/// Blanked, and not only unlinked, as it shows the photo with no watermark.
void blank_thumbnail(std::string& block, std::uint32_t start) try {
  const Directory thumbnail(block, start);
  for (const auto& [offset_tag, size_tag] :
       {std::pair(thumbnail_offset, thumbnail_size), std::pair(strip_offset, strip_size)}) {
    const std::size_t offset = thumbnail.number(offset_tag);
    if (offset <= start || offset >= block.size()) continue;
    const auto size = std::min<std::size_t>(thumbnail.number(size_tag), block.size() - offset);
    block.replace(offset, size, size, '\0');
  }
} catch (const BadPhoto&) {  // NOLINT(bugprone-empty-catch): no reader could find it either
}

/// The tag holds a centre, and then a diameter or a width and a height.
void turn_subject(Directory& photo, Tag tag, Orientation turned, cv::Size upright) {
  const auto values = photo.numbers(tag);
  if (values.size() < 2 || turned.is_upright()) return;
  const auto centre = turned.turn(cv::Point2d(values[0], values[1]), turned.turn(upright));
  std::vector<double> changed{centre.x, centre.y};
  if (values.size() == 4) {
    const auto size = turned.turn(cv::Size2d(values[2], values[3]));
    changed.insert(changed.end(), {size.width, size.height});
  }
  photo.set(tag, changed);
}

}  // namespace

Orientation orientation_in(std::string_view exif) try {
  std::string block(exif);
  return Orientation(Directory(block).number(orientation));
} catch (const BadPhoto&) {
  return Orientation();
}

void correct_exif(Metadata& metadata, Orientation turned, cv::Size size) try {
  auto& block = metadata.exif;
  if (block.empty()) return;
  const cv::Size2d upright = size;
  Directory image(block);
  image.set(orientation, {1});
  image.set(image_width, {upright.width});
  image.set(image_height, {upright.height});
  if (const auto start = image.number(photo_directory); start != 0) {
    Directory photo(block, start);
    photo.set(pixel_width, {upright.width});
    photo.set(pixel_height, {upright.height});
    for (const auto tag : {subject_area, subject_location}) turn_subject(photo, tag, turned, size);
  }
  if (const auto next = image.unlink_next(); next != 0) {
    blank_thumbnail(block, next);
    metadata.drop("the thumbnail");
  }
} catch (const BadPhoto&) {
  metadata.exif.clear();
  metadata.drop("the EXIF data, which is damaged");
}

}  // namespace photo
