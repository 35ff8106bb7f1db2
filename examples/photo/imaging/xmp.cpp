#include "photo/imaging/xmp.hpp"

#include <fmt/core.h>

#include <sstream>

#include "photo/imaging/exiv2.hpp"

namespace photo {
namespace {

/// XMP's properties by exiv2's keys, such as
/// "Xmp.mwg-rs.Regions/mwg-rs:RegionList[1]/mwg-rs:Area/stArea:x".
class Properties {
 public:
  explicit Properties(Exiv2::XmpData& data) : data_(data) {}

  [[nodiscard]] bool is_changed() const { return is_changed_; }

  /// What comes before `suffix` in each key that ends with it.
  [[nodiscard]] std::vector<std::string> stems(std::string_view suffix) const {
    std::vector<std::string> found;
    for (const auto& entry : data_) {
      const auto key = entry.key();
      if (key.ends_with(suffix)) found.push_back(key.substr(0, key.size() - suffix.size()));
    }
    return found;
  }

  [[nodiscard]] std::string text(const std::string& key) const {
    const auto entry = find(key);
    return entry != data_.end() ? entry->toString() : "";
  }

  /// The numbers of a property, which are separated by commas, and then zeros.
  [[nodiscard]] cv::Vec4d numbers(const std::string& key) const {
    std::istringstream list(text(key));
    list.imbue(std::locale::classic());
    cv::Vec4d values;
    for (char comma = 0; auto& value : values.val) list >> value >> comma;
    return values;
  }
  [[nodiscard]] double number(const std::string& key) const { return numbers(key)[0]; }

  // These change only a property that is there.
  void set_text(const std::string& key, const std::string& value) {
    const auto entry = find(key);
    if (entry == data_.end() || entry->toString() == value) return;
    entry->setValue(value);
    is_changed_ = true;
  }
  void set(const std::string& key, double value) { set_text(key, fmt::format("{:.8g}", value)); }

  bool erase(std::initializer_list<std::string_view> prefixes) {
    const bool had_any =
        erase_keys(data_, [&](const std::string& key) { return starts_with_any(key, prefixes); });
    is_changed_ |= had_any;
    return had_any;
  }

 private:
  [[nodiscard]] Exiv2::XmpData::iterator find(const std::string& key) const {
    return std::ranges::find(data_, key, &Exiv2::Xmpdatum::key);
  }

  Exiv2::XmpData& data_;
  bool is_changed_ = false;
};

/// Each scheme of regions gives positions in the stored pixels, mostly as shares of their size.
class RegionTurner {
 public:
  RegionTurner(Properties& xmp, Orientation turned, cv::Size upright)
      : xmp_(xmp), turned_(turned), stored_(turned.turn(upright)) {}

  /// The Metadata Working Group's, which Apple, Lightroom and digiKam write, and ACDSee's copy.
  void turn_centred_areas() {
    for (const auto& stem : xmp_.stems("stArea:x")) {
      const auto area = stem + "stArea:";
      turn_point(area + "x", area + "y", xmp_.text(area + "unit") == "pixel");
      turn_size(area + "w", area + "h");
    }
    for (const auto& stem : xmp_.stems("stDim:w")) {
      if (stem.find("AppliedToDimensions") != std::string::npos)
        turn_size(stem + "stDim:w", stem + "stDim:h");
    }
  }

  /// Microsoft's, which are "left, top, width, height".
  void turn_rectangles() {
    const std::string suffix = "MPReg:Rectangle";
    for (const auto& stem : xmp_.stems(suffix)) {
      const auto given = xmp_.numbers(stem + suffix);
      const auto box = turn({given[0], given[1], given[2], given[3]}, false);
      xmp_.set_text(stem + suffix, fmt::format("{:.8g}, {:.8g}, {:.8g}, {:.8g}", box.x, box.y,
                                               box.width, box.height));
    }
  }

  /// IPTC's. A rectangle has its corner, and a circle and each vertex of a polygon a point.
  void turn_boundaries() {
    for (const auto& stem : xmp_.stems(":rbX")) {
      const auto key = [&](const char* name) { return stem + ":rb" + name; };
      // A vertex has the unit of the polygon that it is listed in.
      const auto unit = stem.substr(0, stem.find(":rbVertices")) + ":rbUnit";
      const bool is_in_pixels = xmp_.text(unit) == "pixel";
      const auto box = turn({xmp_.number(key("X")), xmp_.number(key("Y")), xmp_.number(key("W")),
                             xmp_.number(key("H"))},
                            is_in_pixels);
      xmp_.set(key("X"), box.x);
      xmp_.set(key("Y"), box.y);
      turn_size(key("W"), key("H"));
      // The radius is a share of the width.
      if (turned_.transposes() && !is_in_pixels)
        xmp_.set(key("Rx"), xmp_.number(key("Rx")) * stored_.aspectRatio());
    }
  }

 private:
  [[nodiscard]] cv::Rect2d turn(cv::Rect2d box, bool is_in_pixels) const {
    const auto whole = is_in_pixels ? stored_ : cv::Size2d(1, 1);
    return {turned_.turn(box.tl(), whole), turned_.turn(box.br(), whole)};
  }

  void turn_point(const std::string& x, const std::string& y, bool is_in_pixels) {
    const auto point = turn({xmp_.number(x), xmp_.number(y), 0, 0}, is_in_pixels);
    xmp_.set(x, point.x);
    xmp_.set(y, point.y);
  }

  void turn_size(const std::string& width, const std::string& height) {
    if (!turned_.transposes()) return;
    const auto old_width = xmp_.text(width);
    xmp_.set_text(width, xmp_.text(height));
    xmp_.set_text(height, old_width);
  }

  Properties& xmp_;
  Orientation turned_;
  cv::Size2d stored_;
};

/// These point to previews, videos and gain maps that the result does not have.
void drop_pointers(Properties& xmp, Metadata& metadata) {
  if (xmp.erase({"Xmp.xmp.Thumbnails"})) metadata.drop("the thumbnail");
  if (xmp.erase({"Xmp.xmpNote.HasExtendedXMP"})) metadata.drop("the extended XMP");
  if (xmp.erase({"Xmp.GCamera.MicroVideo", "Xmp.GCamera.MotionPhoto"}))
    metadata.drop("the motion photo's video");
  if (xmp.erase({"Xmp.hdrgm."})) metadata.drop("the HDR gain map");
  xmp.erase({"Xmp.Container.", "Xmp.GContainer."});
}

}  // namespace

void correct_xmp(Metadata& metadata, Orientation turned, cv::Size size) try {
  if (metadata.xmp.empty()) return;
  const Exiv2Lock lock;
  Exiv2::XmpData data;
  // The parser takes the padding that some cameras add for a part of the document.
  if (Exiv2::XmpParser::decode(data, metadata.xmp.substr(0, metadata.xmp.rfind('>') + 1)) != 0)
    throw std::runtime_error("the XMP cannot be read");

  Properties xmp(data);
  drop_pointers(xmp, metadata);
  xmp.set("Xmp.tiff.Orientation", 1);
  for (const auto* key : {"Xmp.tiff.ImageWidth", "Xmp.exif.PixelXDimension"})
    xmp.set(key, size.width);
  for (const auto* key : {"Xmp.tiff.ImageLength", "Xmp.exif.PixelYDimension"})
    xmp.set(key, size.height);
  if (!turned.is_upright()) {
    RegionTurner regions(xmp, turned, size);
    regions.turn_centred_areas();
    regions.turn_rectangles();
    regions.turn_boundaries();
  }
  if (xmp.is_changed() && Exiv2::XmpParser::encode(metadata.xmp, data) != 0)
    throw std::runtime_error("the XMP cannot be written");
} catch (const std::exception&) {
  metadata.xmp.clear();
  metadata.drop("the XMP data, which is damaged");
}

}  // namespace photo
