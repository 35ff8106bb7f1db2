#pragma once

#include "photo/imaging/bytes.hpp"
#include "photo/imaging/codec.hpp"
#include "tests/examples/studio.hpp"

namespace ferry::test {

/// Options for ImageMagick that give a picture alpha.
inline const std::string fade = " -alpha set -channel A -fx '0.2+0.8*i/w' +channel ";

/// Has a small photo, base.ppm.
class PhotoCodec : public Studio {
 protected:
  void SetUp() override { shoot("base.ppm"); }

  static std::string recoded(const std::string& file) {
    const auto [pixels, metadata] = photo::decode(file);
    return photo::encode(pixels, metadata, 95);
  }

  /// Returns the name of the result.
  std::string recode(const std::string& name) {
    testing::internal::CaptureStderr();
    EXPECT_NO_THROW(write("out-" + name, recoded(read(name))));
    EXPECT_EQ(testing::internal::GetCapturedStderr(), "");
    return "out-" + name;
  }

  /// `recipe` ends in a format's prefix, and `kind` is the result's format, depth and channels.
  void expect_kept(const std::string& recipe, const std::string& kind, double tolerance = 0) {
    SCOPED_TRACE(recipe);
    shell("convert base.ppm " + recipe + "in");
    recode("in");
    // ImageMagick 7 adds a count after the channels.
    EXPECT_EQ(shell("identify -format '%m %z %[channels]' out-in | cut -d' ' -f1-3"), kind + "\n");
    EXPECT_LE(distance("in", "out-in"), tolerance);
  }

  std::string warnings(const std::string& name) {
    std::string all;
    for (const auto& each : photo::warnings_about(photo::decode(read(name)).metadata))
      all += each + '\n';
    return all;
  }

  static std::string refusal(const std::string& file) {
    std::string cause = "it was accepted";
    testing::internal::CaptureStderr();
    try {
      photo::decode(file);
    } catch (const photo::BadPhoto& error) {
      cause = error.what();
    }
    EXPECT_EQ(testing::internal::GetCapturedStderr(), "");
    return cause;
  }

  std::string made(const std::string& recipe) {
    shell("convert base.ppm " + recipe + "made");
    return read("made");
  }

  /// A well-formed profile with no tags, padded to `size`.
  void write_profile(const std::string& colour_space, std::size_t size) {
    using photo::big_endian;
    auto profile = big_endian(size, 4) + "none" + big_endian(0x02100000, 4) + "mntr" +
                   colour_space + "XYZ " + std::string(12, '\0') + "acsp";
    profile.resize(68);
    profile += big_endian(0xf6d6, 4) + big_endian(0x10000, 4) + big_endian(0xd32d, 4);
    profile.resize(132);
    while (profile.size() < size) profile += static_cast<char>(profile.size() * profile.size() / 7);
    write("profile.icc", profile);
  }
};

}  // namespace ferry::test
