#include "photo/imaging/codec.hpp"

#include <future>

#include "photo/imaging/formats/container.hpp"
#include "tests/examples/studio.hpp"

namespace ferry::test {
namespace {

using photo::big_endian;
using testing::HasSubstr;

const std::string fade = " -alpha set -channel A -fx '0.2+0.8*i/w' +channel ";

class PhotoCodec : public Studio {
 protected:
  void SetUp() override { shoot("base.ppm"); }

  static std::string recoded(const std::string& file) {
    return photo::encode(photo::decode(file), file, 95);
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
    auto profile = big_endian(size, 4) + "none" + big_endian(0x02100000, 4) + "mntr" +
                   colour_space + "XYZ " + std::string(12, '\0') + "acsp";
    profile.resize(68);
    profile += big_endian(0xf6d6, 4) + big_endian(0x10000, 4) + big_endian(0xd32d, 4);
    profile.resize(132);
    while (profile.size() < size) profile += static_cast<char>(profile.size() * profile.size() / 7);
    write("profile.icc", profile);
  }
};

TEST_F(PhotoCodec, JpegsOfEveryKindLookTheSameAfterwards) {
  expect_kept("jpg:", "JPEG 8 srgb", 0.03);
  expect_kept("-interlace JPEG jpg:", "JPEG 8 srgb", 0.03);
  expect_kept("-colorspace Gray jpg:", "JPEG 8 gray", 0.03);
  expect_kept("-colorspace CMYK jpg:", "JPEG 8 srgb", 0.03);
}

TEST_F(PhotoCodec, PaddingAndAppendedVideoInAJpegAreIgnored) {
  const auto plain = made("jpg:");
  auto odd = plain + "....ftypmp42\xff\xd8\xff\xda video";
  odd.insert(odd.find("\xff\xdb"), "pad");
  write("odd", odd);
  EXPECT_TRUE(read(recode("odd")) == recoded(plain));
}

TEST_F(PhotoCodec, PngsKeepEveryPixelWithTheirDepthAndAlpha) {
  expect_kept("png8:", "PNG 8 srgb");
  expect_kept("-interlace PNG png24:", "PNG 8 srgb");
  expect_kept("-colorspace Gray png:", "PNG 8 gray");
  expect_kept(fade + "png32:", "PNG 8 srgba");
  expect_kept("-colorspace Gray" + fade + "png:", "PNG 8 srgba");
  expect_kept("-depth 16 -blur 1" + fade + "png64:", "PNG 16 srgba");
  expect_kept("-colorspace Gray -depth 16 -blur 1 png:", "PNG 16 gray");
  const std::string hole =
      " +antialias -fill white -draw 'rectangle 0,0 30,30' -transparent white ";
  expect_kept(hole + "png8:", "PNG 8 srgba");
  expect_kept("-colorspace Gray" + hole + "-define png:color-type=0 png:", "PNG 8 srgba");
}

TEST_F(PhotoCodec, TiffsKeepEveryPixelWithTheirDepthAndAlpha) {
  expect_kept("-compress zip -define tiff:endian=msb tif:", "TIFF 8 srgb");
  expect_kept("-define tiff:tile-geometry=32x32 -compress lzw tif:", "TIFF 8 srgb");
  expect_kept("-define tiff:tile-geometry=64x64 -compress none tif:", "TIFF 8 srgb");
  expect_kept("-interlace plane tif:", "TIFF 8 srgb");
  expect_kept("-type palette tif:", "TIFF 8 srgb", 0.005);
  expect_kept("-colorspace Gray tif:", "TIFF 8 gray");
  expect_kept("-monochrome -compress group4 tif:", "TIFF 8 gray");
  expect_kept("-colorspace CMYK tif:", "TIFF 8 srgb", 0.005);
  expect_kept("-depth 16 -blur 1 tif:", "TIFF 16 srgb");
  expect_kept(fade + "tif:", "TIFF 8 srgba");
  expect_kept(fade + "-depth 16 tif:", "TIFF 16 srgba");
  expect_kept(fade + "-define tiff:alpha=associated tif:", "TIFF 8 srgba", 0.005);
}

TEST_F(PhotoCodec, WebpsAndBmpsKeepTheirAlphaAndStayLosslessIfTheyWere) {
  expect_kept("webp:", "WEBP 8 srgb", 0.03);
  expect_kept(fade + "webp:", "WEBP 8 srgba", 0.03);
  expect_kept(fade + "-define webp:lossless=true webp:", "WEBP 8 srgba");
  expect_kept("bmp:", "BMP3 8 srgb");
  expect_kept("-type palette -compress none bmp3:", "BMP3 8 srgb");
  expect_kept("-define bmp:subtype=RGB565 bmp:", "BMP3 8 srgb", 0.03);
  expect_kept(fade + "bmp:", "BMP 8 srgba");
}

TEST_F(PhotoCodec, EachOrientationIsAppliedOnceAndItsTagReset) {
  const std::array<std::string, 8> turns{"",           "-flop",      "-rotate 180", "-flip",
                                         "-transpose", "-rotate 90", "-transverse", "-rotate 270"};
  std::string tagging = "exiftool";
  std::vector<std::pair<std::string, int>> photos;
  shell("for kind in jpg tif png webp; do convert base.ppm -quality 95 base.$kind; done");
  for (const std::string kind : {"jpg", "tif", "png", "webp"}) {
    for (int value = 1; value <= 8; ++value) {
      if (kind != "jpg" && kind != "tif" && value != 6) continue;
      const auto number = std::to_string(value);
      photos.emplace_back(std::string(number).append(".").append(kind), value);
      tagging.append(" -q -n -overwrite_original -EXIF:Orientation=").append(number);
      tagging.append(" -XMP-tiff:Orientation=").append(number);
      tagging.append(" ").append(photos.back().first).append(" -execute");
      write(photos.back().first, read("base." + kind));
    }
  }
  shell(tagging + " -ver");
  for (const auto& [name, value] : photos) {
    EXPECT_LT(distance("base.ppm " + turns.at(value - 1), recode(name)), 0.05) << name;
  }
  EXPECT_EQ(shell("exiftool -q -n -p '$EXIF:Orientation $XMP:Orientation' out-* | uniq"), "1 1\n");
}

TEST_F(PhotoCodec, MetadataAndTheColourProfileAreKept) {
  write_profile("RGB ", 70'000);
  shell("for kind in jpg png tif webp; do convert base.ppm" + fade + "in.$kind; done; " +
        "convert base.ppm" + fade + "-define webp:lossless=true in.exact.webp; " +
        "convert base.ppm in.opaque.webp; "
        "exiftool -q -overwrite_original -EXIF:Model=Box -EXIF:ISO=200 -GPSLatitude=12 "
        "-IPTC:City=Oslo -XMP:Title=Beetle '-ICC_Profile<=profile.icc' in.*");
  for (const std::string name :
       {"in.jpg", "in.png", "in.tif", "in.webp", "in.exact.webp", "in.opaque.webp"}) {
    EXPECT_LT(distance(name, recode(name)), 0.03) << name;
  }
  shell(
      "exiftool -b -ICC_Profile -w %f.%e.icc out-* && for file in out-*.icc; do cmp $file "
      "profile.icc; done; "
      "test $(ls out-*.icc | wc -l) = 6; rm out-*.icc");
  EXPECT_EQ(
      shell("exiftool -q -q -f -n -p '$EXIF:Model $EXIF:ISO $GPSLatitude $XMP:Title' out-*|uniq"),
      "Box 200 12 Beetle\n");
  EXPECT_EQ(shell("exiftool -q -q -f -p '$IPTC:City' out-in.jpg out-in.png out-in.tif"),
            "Oslo\nOslo\nOslo\n");
}

TEST_F(PhotoCodec, ACamerasMakerNotesAreKept) {
  shell(
      "convert -define jpeg:size=97x61 $(dirname $REAL)/Storm.jpg -write in.png -write in.webp "
      "in.jpg");
  for (const auto* name : {"in.jpg", "in.png", "in.webp"}) recode(name);
  const auto notes = shell("exiftool -q -a -s -MakerNotes:all in.*");
  EXPECT_THAT(notes, HasSubstr("Lens"));
  EXPECT_EQ(shell("exiftool -q -a -s -MakerNotes:all out-in.*"), notes);
}

TEST_F(PhotoCodec, MetadataThatNoLongerFitsIsCorrectedOrDropped) {
  write_profile("CMYK", 600);
  shell(
      "convert base.ppm thumb.jpg; convert base.ppm -colorspace CMYK in.jpg; "
      "exiftool -q -n -Orientation=6 -ExifImageWidth=97 -ExifImageHeight=61 -Model=Box "
      "-XMP-GCamera:MicroVideo=1 '-ThumbnailImage<=thumb.jpg' '-ICC_Profile<=profile.icc' in.jpg");
  EXPECT_EQ(shell("exiftool -s3 -ExifImageWidth -ExifImageHeight -Model -ThumbnailImage "
                  "-MicroVideo -ColorSpaceData " +
                  recode("in.jpg")),
            "61\n97\nBox\n");
}

TEST_F(PhotoCodec, GammaChromaticityAndResolutionAreKept) {
  shell(
      "convert base.ppm -red-primary 0.7,0.3 in.png; exiftool -q -q -PNG:Gamma=1.25 in.png; "
      "for kind in jpg tif; do "
      "convert base.ppm -units PixelsPerInch -density 240 in.$kind; done");
  EXPECT_EQ(shell("exiftool -s3 -Gamma -RedX " + recode("in.png")), "1.25\n0.7\n");
  EXPECT_EQ(shell("identify -format '%x ' " + recode("in.jpg") + " " + recode("in.tif")),
            "240 240 ");
}

TEST_F(PhotoCodec, DamagedExifDoesNotCostThePicture) {
  auto file = made("jpg:");
  write("in", file.insert(2, std::string("\xff\xe1\0\x10"
                                         "Exif\0\0nonsense",
                                         18)));
  EXPECT_LT(distance("made", recode("in")), 0.03);
}

TEST_F(PhotoCodec, ResultsDependOnNoOtherPhotoOrThread) {
  const auto with_prefix = [plain = made("jpg:")](const std::string& prefix) {
    const auto packet = std::string("http://ns.adobe.com/xap/1.0/") + '\0' +
                        "<x:xmpmeta xmlns:x='adobe:ns:meta/'><rdf:RDF xmlns:rdf='http://www.w3.org/"
                        "1999/02/22-rdf-syntax-ns#'><rdf:Description xmlns:" +
                        prefix + "='urn:test/' " + prefix + ":mood='calm'/></rdf:RDF></x:xmpmeta>";
    return std::string(plain).insert(2, "\xff\xe1" + big_endian(packet.size() + 2, 2) + packet);
  };
  std::vector<std::future<std::string>> results(16);
  const std::array<std::string, 2> prefixes{"one", "two"};
  for (std::size_t i = 0; i < results.size(); ++i) {
    results[i] = std::async(std::launch::async, recoded, with_prefix(prefixes.at(i % 2)));
  }
  for (std::size_t i = 0; i < results.size(); ++i) {
    EXPECT_THAT(results[i].get(), HasSubstr(prefixes.at(i % 2) + ":mood=\"calm\""));
  }
}

TEST_F(PhotoCodec, AFileCutAnywhereIsRefusedAsTruncated) {
  for (const auto* recipe : {"jpg:", "-interlace JPEG jpg:", "png:", "tif:", "webp:", "bmp:"}) {
    const auto file = made(recipe);
    for (const auto size : {std::size_t{20}, file.size() / 2, file.size() * 9 / 10}) {
      EXPECT_THAT(refusal(file.substr(0, size)), HasSubstr("truncated")) << recipe << size;
    }
  }
}

TEST_F(PhotoCodec, WhatIsNotOneSupportedPictureIsRefusedByItsKind) {
  EXPECT_THAT(refusal(""), HasSubstr("empty"));
  EXPECT_THAT(refusal("BMW service notes, page one"), HasSubstr("not an image"));
  EXPECT_THAT(refusal(made("gif:")), HasSubstr("GIF"));
  EXPECT_THAT(refusal(big_endian(24, 4) + "ftypheic"), HasSubstr("HEIC"));
  EXPECT_THAT(refusal(made("-type palette -compress RLE bmp3:")), HasSubstr("compressed BMP"));
  EXPECT_THAT(refusal(made("base.ppm tif:")), HasSubstr("multi-page"));
  EXPECT_THAT(refusal(made("\\( base.ppm -flip \\) webp:")), HasSubstr("animated"));
  EXPECT_THAT(refusal(made("-depth 16 -interlace plane tif:")), HasSubstr("planes"));
  EXPECT_THAT(refusal(made("-depth 32 -define quantum:format=floating-point -compress zip tif:")),
              HasSubstr("floating-point"));

  auto animated = made("png:");
  auto flipped_bit = animated;
  photo::add_png_chunk(animated, "acTL", big_endian(2, 4) + big_endian(0, 4));
  EXPECT_THAT(refusal(animated), HasSubstr("animated"));
  flipped_bit[flipped_bit.size() / 2] ^= 1;
  EXPECT_THAT(refusal(flipped_bit), HasSubstr("damaged"));
}

TEST_F(PhotoCodec, ARawFileIsNotMistakenForItsPreview) {
  shell(
      "convert base.ppm in.tif; exiftool -q -DNGVersion=1.4.0.0 -o dng.tif in.tif "
      "-execute -q -n -SubfileType=1 -o nef.tif in.tif");
  EXPECT_THAT(refusal(read("dng.tif")), HasSubstr("RAW"));
  EXPECT_THAT(refusal(read("nef.tif")), HasSubstr("RAW"));
}

TEST_F(PhotoCodec, AnOversizedPhotoIsRefusedFromItsHeader) {
  auto file = made("jpg:");
  file.replace(file.find("\xff\xc0") + 5, 4, big_endian(10'000, 2) + big_endian(10'001, 2));
  const auto verdict = [&](std::uint64_t claimed_size) {
    return [&file, claimed_size] {
      photo::survey(photo::Source(claimed_size, [&](std::uint64_t offset, std::size_t size) {
        EXPECT_LT(offset + size, 400);
        return file.substr(offset, size);
      }));
    };
  };
  using testing::ThrowsMessage;
  EXPECT_THAT(verdict(file.size()), ThrowsMessage<photo::BadPhoto>(HasSubstr("10001 x 10000")));
  EXPECT_THAT(verdict(photo::max_file_bytes + 1),
              ThrowsMessage<photo::BadPhoto>(HasSubstr("256 MiB")));
}

}  // namespace
}  // namespace ferry::test
