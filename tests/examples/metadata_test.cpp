#include <fmt/core.h>
#include <future>

#include "tests/examples/photo_codec.hpp"

namespace ferry::test {
namespace {

using photo::big_endian;
using testing::HasSubstr;
using namespace std::string_literals;
using PhotoMetadata = PhotoCodec;

std::string with_segment(std::string jpeg, std::uint8_t marker, const std::string& content) {
  return jpeg.insert(2,
                     big_endian(0xff00 | marker, 2) + big_endian(content.size() + 2, 2) + content);
}

TEST_F(PhotoMetadata, EachOrientationIsAppliedOnceAndItsTagReset) {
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

TEST_F(PhotoMetadata, MetadataAndTheColourProfileAreKept) {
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

TEST_F(PhotoMetadata, ACamerasMakerNotesAreKept) {
  shell(
      "convert -define jpeg:size=97x61 $(dirname $REAL)/Storm.jpg -write in.png -write in.webp "
      "in.jpg");
  for (const auto* name : {"in.jpg", "in.png", "in.webp"}) recode(name);
  const auto notes = shell("exiftool -q -a -s -MakerNotes:all in.*");
  EXPECT_THAT(notes, HasSubstr("Lens"));
  EXPECT_EQ(shell("exiftool -q -a -s -MakerNotes:all out-in.*"), notes);
}

TEST_F(PhotoMetadata, MetadataThatNoLongerFitsIsCorrectedOrDropped) {
  write_profile("CMYK", 600);
  shell(
      "convert base.ppm thumb.jpg; convert base.ppm -colorspace CMYK in.jpg; "
      "exiftool -q -n -Orientation=6 -ExifImageWidth=97 -ExifImageHeight=61 -Model=Box "
      "-XMP-GCamera:MicroVideo=1 '-ThumbnailImage<=thumb.jpg' '-ICC_Profile<=profile.icc' in.jpg");
  EXPECT_EQ(shell("exiftool -s3 -ExifImageWidth -ExifImageHeight -Model -ThumbnailImage "
                  "-MicroVideo -ColorSpaceData " +
                  recode("in.jpg")),
            "61\n97\nBox\n");
  EXPECT_EQ(read("out-in.jpg").find(read("thumb.jpg").substr(500, 50)), std::string::npos);
  EXPECT_EQ(warnings("in.jpg"),
            "dropped from the result: the thumbnail; the motion photo's video; the colour "
            "profile, which does not fit the result's colours\n");
}

TEST_F(PhotoMetadata, GammaChromaticityAndResolutionAreKept) {
  shell(
      "convert base.ppm -red-primary 0.7,0.3 in.png; exiftool -q -q -PNG:Gamma=1.25 in.png; "
      "for kind in jpg tif; do "
      "convert base.ppm -units PixelsPerInch -density 240 in.$kind; done");
  EXPECT_EQ(shell("exiftool -s3 -Gamma -RedX " + recode("in.png")), "1.25\n0.7\n");
  EXPECT_EQ(shell("identify -format '%x ' " + recode("in.jpg") + " " + recode("in.tif")),
            "240 240 ");
}

TEST_F(PhotoMetadata, DamagedExifDoesNotCostThePicture) {
  auto file = made("jpg:");
  write("in", file.insert(2, std::string("\xff\xe1\0\x10"
                                         "Exif\0\0nonsense",
                                         18)));
  EXPECT_LT(distance("made", recode("in")), 0.03);
  EXPECT_THAT(warnings("in"), HasSubstr("the EXIF data, which is damaged"));
}

TEST_F(PhotoMetadata, ResultsDependOnNoOtherPhotoOrThread) {
  const auto with_prefix = [plain = made("jpg:")](const std::string& prefix) {
    const auto packet = std::string("http://ns.adobe.com/xap/1.0/") + '\0' +
                        "<x:xmpmeta xmlns:x='adobe:ns:meta/'><rdf:RDF xmlns:rdf='http://www.w3.org/"
                        "1999/02/22-rdf-syntax-ns#'><rdf:Description xmlns:" +
                        prefix + "='urn:test/' " + prefix +
                        ":mood='calm' xmlns:tiff='http://ns.adobe.com/tiff/1.0/' "
                        "tiff:Orientation='6'/></rdf:RDF></x:xmpmeta>";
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

TEST_F(PhotoMetadata, RegionsOfEachSchemeStayOnTheirFaceInEachOrientation) {
  std::string tagging =
      "convert -size 200x100 xc:blue -fill red -draw 'rectangle 20,20 59,49' in.jpg; exiftool -q "
      "-overwrite_original "
      "'-RegionInfo={AppliedToDimensions={W=200,H=100,Unit=pixel},RegionList=[{Name=A,Area={X=0.2,"
      "Y=0.35,W=0.2,H=0.3,Unit=normalized}}]}' "
      "'-RegionInfoMP={Regions=[{PersonDisplayName=A,Rectangle=0.1|, 0.2|, 0.2|, 0.3}]}' "
      "'-ImageRegion={RegionBoundary={RbShape=Rectangle,RbUnit=Pixel,RbX=20,RbY=20,RbW=40,RbH=30}}'"
      " "
      "'-SubjectArea=40 35 40 30' in.jpg";
  for (int value = 1; value <= 8; ++value)
    tagging += fmt::format(" -execute -q -n -Orientation={0} -o {0}.jpg in.jpg", value);
  shell(tagging);
  for (int value = 1; value <= 8; ++value) recode(fmt::format("{}.jpg", value));
  std::istringstream tags(
      shell("exiftool -n -T -RegionAreaX -RegionAreaY -RegionAreaW -RegionAreaH "
            "-RegionAppliedToDimensionsW -RegionRectangle "
            "-ImageRegionBoundaryX -ImageRegionBoundaryY -ImageRegionBoundaryW "
            "-ImageRegionBoundaryH -SubjectArea out-?.jpg | tr -d ,"));
  for (int value = 1; value <= 8; ++value) {
    const auto pixels = photo::decode(read(fmt::format("out-{}.jpg", value))).pixels;
    cv::Rect2d face;
    for (int at = 0; at < pixels.cols * pixels.rows; ++at) {
      if (pixels.at<cv::Vec3b>(at)[2] > 128)
        face |= cv::Rect2d(cv::Rect(at % pixels.cols, at / pixels.cols, 1, 1));
    }
    const double width = pixels.cols, height = pixels.rows;
    const auto centre = (face.tl() + face.br()) / 2;
    const auto expect_next = [&](std::vector<double> values, double across, double down) {
      for (std::size_t index = 0; index < values.size(); ++index) {
        double tag = -9;
        tags >> tag;
        EXPECT_NEAR(tag * (index % 2 == 0 ? across : down), values[index], 1.5) << value;
      }
    };
    expect_next({centre.x, centre.y, face.width, face.height}, width, height);
    expect_next({width}, 1, 1);
    expect_next({face.x, face.y, face.width, face.height}, width, height);
    expect_next({face.x, face.y, face.width, face.height}, 1, 1);
    expect_next({centre.x, centre.y, face.width, face.height}, 1, 1);
  }
}

TEST_F(PhotoMetadata, OfTheExifBlockOnlyTheOrientationChanges) {
  // Big-endian, with an orientation and a maker note of an unknown kind, which points into itself.
  const auto entry = [](int tag, int type, int count, std::uint32_t value) {
    return big_endian(tag, 2) + big_endian(type, 2) + big_endian(count, 4) + big_endian(value, 4);
  };
  const auto exif = [&](std::uint32_t orientation) {
    return "Exif\0\0MM\0*\0\0\0\x08\0\2"s + entry(0x112, 3, 1, orientation << 16) +
           entry(0x8769, 4, 1, 38) + "\0\0\0\0\0\1"s + entry(0x927c, 7, 12, 66) +
           "\0\0\0\0ten spare "s + "Boxy" + big_endian(74, 4) + "lens";
  };
  write("in.jpg", with_segment(with_segment(made("jpg:"), 0xe5, "a maker's own"), 0xe1, exif(6)));
  EXPECT_THAT(read(recode("in.jpg")),
              testing::AllOf(HasSubstr(exif(1)), HasSubstr("a maker's own")));
  EXPECT_EQ(warnings("in.jpg"), "");
}

TEST_F(PhotoMetadata, CaptureDatesStayAsTheyAreWritten) {
  shell(
      "for kind in jpg png tif webp; do convert base.ppm in.$kind; done; convert base.ppm -resize "
      "96x64! base.png; "
      "heif-enc -o in.heic base.png; exiftool -q -q -overwrite_original -XMP-tiff:Orientation#=3 "
      "-EXIF:DateTimeOriginal='2019:07:04 10:11:12' -SubSecTimeOriginal=050 "
      "-OffsetTimeOriginal=+05:45 "
      "-EXIF:ModifyDate='2020:01:02 03:04:05' -XMP:DateCreated='2019:07:04 10:11:12.50+05:45' "
      "-XMP:CreateDate=2019:07 in.*");
  const std::string dates =
      "exiftool -q -p '$SubSecDateTimeOriginal $EXIF:ModifyDate $XMP:DateCreated $XMP:CreateDate' ";
  for (const std::string kind : {"jpg", "png", "tif", "webp", "heic"}) {
    EXPECT_EQ(
        shell(dates + "- <" + recode("in." + kind)),
        "2019:07:04 10:11:12.050+05:45 2020:01:02 03:04:05 2019:07:04 10:11:12.50+05:45 2019:07\n")
        << kind;
  }
}

TEST_F(PhotoMetadata, WhatFollowsOrPointsPastThePictureIsNamedAsDropped) {
  const auto plain = made("jpg:");
  const auto warnings_of = [&](const std::string& file) {
    return write("in", file), warnings("in");
  };
  EXPECT_EQ(warnings_of(plain), "");
  EXPECT_THAT(warnings_of(plain + "....ftypmp42"), HasSubstr("the motion photo's video"));
  EXPECT_THAT(warnings_of(plain + "SEFH....SEFT"), HasSubstr("the 12 bytes after the picture"));
  EXPECT_THAT(warnings_of(with_segment(plain, 0xe2, "MPF\0MM"s) + plain),
              HasSubstr("HDR gain map"));
  EXPECT_THAT(warnings_of(with_segment(plain, 0xeb, "JP..jumb")), HasSubstr("content credentials"));
}

}  // namespace
}  // namespace ferry::test
