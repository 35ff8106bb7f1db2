#pragma once

#include <map>
#include <string>
#include <vector>

#include "examples/photo/imaging/bytes.hpp"

namespace ferry::test {

/// A camera RAW file, as a sensor with sRGB's primaries and a Bayer filter would record `rgb`,
/// which has three bytes of linear light for each pixel.
inline std::string dng_of(const std::string& rgb, std::uint32_t width, std::uint32_t height) {
  using photo::little_endian;
  std::string sensor;
  for (std::uint32_t at = 0; at < width * height; ++at) {
    const auto colour = at / width % 2 + at % width % 2;
    sensor += little_endian(static_cast<std::uint8_t>(rgb.at(3 * at + colour)) * 257ULL, 2);
  }
  enum Type : std::uint8_t {
    byte = 1,
    text = 2,
    word = 3,
    number = 4,
    ratio = 5,
    signed_ratio = 10
  };
  struct Tag {
    Type type;
    std::vector<std::int64_t> values;  // Two for a ratio.
  };
  const auto spelt = [](const std::string& name) {
    return Tag{text, {name.c_str(), name.c_str() + name.size() + 1}};
  };
  Tag from_xyz{signed_ratio};
  for (const int each : {32406, -15372, -4986, -9689, 18758, 415, 557, -2040, 10570})
    from_xyz.values.insert(from_xyz.values.end(), {each, 10'000});
  const std::map<int, Tag> tags{{254, {number, {0}}},
                                {256, {number, {width}}},
                                {257, {number, {height}}},
                                {258, {word, {16}}},
                                {259, {word, {1}}},
                                {262, {word, {32803}}},
                                {271, spelt("Boxworks")},
                                {272, spelt("Box")},
                                {273, {number, {8}}},
                                {277, {word, {1}}},
                                {278, {number, {height}}},
                                {279, {number, {std::ssize(sensor)}}},
                                {33421, {word, {2, 2}}},
                                {33422, {byte, {0, 1, 1, 2}}},
                                {50706, {byte, {1, 4, 0, 0}}},
                                {50708, spelt("Box")},
                                {50721, from_xyz},
                                {50728, {ratio, {1, 1, 1, 1, 1, 1}}},
                                {50778, {word, {21}}}};

  std::string body = sensor;
  std::string directory = little_endian(tags.size(), 2);
  for (const auto& [id, tag] : tags) {
    std::string bytes;
    for (const auto value : tag.values)
      bytes += little_endian(value, tag.type <= text ? 1 : tag.type == word ? 2 : 4);
    directory += little_endian(id, 2) + little_endian(tag.type, 2) +
                 little_endian(tag.values.size() / (tag.type >= ratio ? 2 : 1), 4);
    bytes.resize(std::max<std::size_t>(4, bytes.size() + bytes.size() % 2));
    directory += bytes.size() == 4 ? bytes : little_endian(8 + body.size(), 4);
    if (bytes.size() > 4) body += bytes;
  }
  return std::string("II*\0", 4) + little_endian(8 + body.size(), 4) + body + directory +
         little_endian(0, 4);
}

}  // namespace ferry::test
