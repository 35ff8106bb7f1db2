#include "tests/examples/photo_codec.hpp"
#include "tests/simulation/seeds.hpp"

namespace ferry::test {
namespace {

using photo::big_endian;
using testing::HasSubstr;
using namespace std::string_literals;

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

TEST_F(PhotoCodec, HeicAndAvifBecomeJpegOrWithAlphaPng) {
  shell("convert base.ppm -resize 96x64! png24:base.png; convert base.png" + fade +
        "png32:faded.png; convert base.png -depth 16 png48:deep.png");
  const auto expect_result = [&](const std::string& source, const std::string& options,
                                 const std::string& kind) {
    SCOPED_TRACE(source + options);
    shell("heif-enc -q 90 -o in " + options + " " + source);
    EXPECT_EQ(shell("identify -format '%m %z' " + recode("in")), kind);
    EXPECT_LT(distance(source, "out-in"), 0.04);
    EXPECT_THAT(refusal(read("in").substr(0, read("in").size() - 50)), HasSubstr("truncated"));
  };
  for (const auto* codec : {"", "--avif"}) {
    expect_result("base.png", codec, "JPEG 8");
    expect_result("faded.png", codec, "PNG 8");
    expect_result("deep.png", codec + " -b 12"s, "JPEG 8");
  }
}

TEST_F(PhotoCodec, ACameraRawBecomesAnUprightJpegWithItsExif) {
  shoot_raw("in.dng", "shot.ppm", 96, 64);
  shell(
      "exiftool -q -n -Orientation=6 -DateTimeOriginal='2019:07:04 10:11:12' -XMP:Title=Beetle "
      "in.dng");
  EXPECT_LT(distance("shot.ppm -rotate 90", "jpg:" + recode("in.dng")), 0.08);
  EXPECT_EQ(shell("cp out-in.dng out.jpg; exiftool -n -s3 -FileType -Orientation -Model "
                  "-DateTimeOriginal -Title -DNGVersion out.jpg"),
            "JPEG\n1\nBox\n2019:07:04 10:11:12\nBeetle\n");
  EXPECT_THAT(refusal(read("in.dng").substr(0, 5000)), HasSubstr("truncated"));
}

TEST_F(PhotoCodec, AJpegWithAllItsPixelsNeedsNoEndMarker) {
  for (const auto* recipe : {"jpg:", "-interlace JPEG jpg:"}) {
    const auto whole = made(recipe);
    const auto unmarked = whole.substr(0, whole.size() - 2);
    for (const auto& trailer :
         {""s, "\0\0a trailer"s, "\xff\xc4\xff\xff\xff\xda"s, std::string(999, '\0')}) {
      write("in", unmarked + trailer);
      EXPECT_TRUE(read(recode("in")) == recoded(whole)) << recipe << trailer.size();
      EXPECT_THAT(warnings("in"), HasSubstr("no end marker"));
    }
    EXPECT_THAT(refusal(unmarked.substr(0, unmarked.size() - 20)), HasSubstr("truncated"));
    auto half_copied = whole.substr(0, whole.size() / 2);
    half_copied.resize(20 * whole.size());
    EXPECT_THAT(refusal(half_copied), HasSubstr("truncated")) << recipe;
  }
  const auto progressive = read("made");
  EXPECT_THAT(refusal(progressive.substr(0, progressive.rfind("\xff\xc4"))),
              HasSubstr("truncated"));
}

TEST_F(PhotoCodec, AFileWithRandomDamageIsDecodedOrRefused) {
  shoot_raw("raw", "shot.ppm", 96, 64);
  shell(
      "convert base.ppm -resize 64x64! small.png; heif-enc -o heic small.png; "
      "convert -define jpeg:size=97x61 $(dirname $REAL)/Storm.jpg -resize 97x61 "
      "-write jpg:jpg -write png:png -write tif:tif -write bmp:bmp webp:webp");
  for_each_seed(30, [&](Dice& dice) {
    for (const auto* name : {"jpg", "png", "tif", "webp", "bmp", "heic", "raw"}) {
      auto file = read(name);
      // Headers and directories are at the start or at the end.
      const auto reach = std::min<std::size_t>(file.size(), 600);
      for (int count = 0; count < 3; ++count)
        file[(file.size() - reach + dice.below(2 * reach)) % file.size()] =
            static_cast<char>(dice.below(256));
      try {
        EXPECT_FALSE(recoded(file).empty());
      } catch (const photo::BadPhoto& refused) {
        EXPECT_THAT(refused.what(), HasSubstr("(")) << "it gives a next step";
      }
    }
  });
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
  EXPECT_THAT(refusal(big_endian(24, 4) + "ftypmp42"), HasSubstr("video"));
  EXPECT_THAT(refusal(made("-type palette -compress RLE bmp3:")), HasSubstr("compressed BMP"));
  EXPECT_THAT(refusal(made("base.ppm tif:")), HasSubstr("multi-page"));
  EXPECT_THAT(refusal(made("\\( base.ppm -flip \\) webp:")), HasSubstr("animated"));
  EXPECT_THAT(refusal(made("-depth 16 -interlace plane tif:")), HasSubstr("planes"));
  EXPECT_THAT(refusal(made("-depth 32 -define quantum:format=floating-point -compress zip tif:")),
              HasSubstr("floating-point"));

  auto animated = made("png:");
  auto flipped_bit = animated;
  // After the header: a chunk that announces two frames, with its checksum.
  animated.insert(33, big_endian(8, 4) + "acTL" + big_endian(2, 4) + big_endian(0, 4) +
                          big_endian(0xf38d9370, 4));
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
