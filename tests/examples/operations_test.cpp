#include "photo/imaging/operations.hpp"

#include <gtest/gtest.h>

#include <array>
#include <opencv2/core.hpp>
#include <random>
#include <set>

#include "photo/imaging/codec.hpp"

namespace {

constexpr std::array<void (*)(cv::Mat&), 6> operations{
    photo::denoise,        photo::auto_contrast,
    photo::reduce_colours, [](cv::Mat& pixels) { photo::add_salt(pixels, 1); },
    photo::sharpen,        [](cv::Mat& pixels) { photo::add_watermark(pixels, "© Ferry"); }};

constexpr std::array types{CV_8UC1, CV_8UC3, CV_8UC4, CV_16UC1, CV_16UC3, CV_16UC4};

/// Dull, grainy slopes that give every operation something to do.
cv::Mat scene(cv::Size size, int type) {
  const int channels = CV_MAT_CN(type);
  cv::Mat samples(size.height, size.width * channels, CV_8U);
  // NOLINTNEXTLINE(*-random-generator-seed): each run does the same
  std::mt19937 random(7);
  for (int y = 0; y < samples.rows; ++y) {
    for (int x = 0; x < samples.cols; ++x) {
      const bool alpha = x % channels == 3;
      const int grain = alpha ? 0 : static_cast<int>(random() % 16);
      samples.at<uchar>(y, x) = alpha ? y / 20 * 85 : 60 + (x + y * (x % channels)) % 90 + grain;
    }
  }
  samples.convertTo(samples, type, CV_MAT_DEPTH(type) == CV_16U ? 257 : 1);
  return samples.reshape(channels);
}

bool same(const cv::Mat& a, const cv::Mat& b) {
  return a.type() == b.type() && a.size() == b.size() && cv::norm(a, b, cv::NORM_INF) == 0;
}

cv::Mat channel(const cv::Mat& pixels, int index) {
  cv::Mat plane;
  cv::extractChannel(pixels, plane, index);
  return plane;
}

/// Dark on the left and light on the right.
cv::Mat edge() {
  cv::Mat pixels(100, 100, CV_8U, cv::Scalar(80));
  pixels.colRange(50, 100) = 160;
  return pixels;
}

TEST(PhotoOperations, KeepShapeAndAlphaInEveryLayoutDownToOnePixel) {
  for (const int type : types) {
    for (const cv::Size size : {cv::Size(1, 1), {1, 70}, {70, 1}, {3, 2}, {120, 80}}) {
      for (const auto operation : operations) {
        const auto before = scene(size, type);
        auto after = before.clone();
        operation(after);
        ASSERT_TRUE(after.type() == type && after.size() == size);
        EXPECT_TRUE(after.channels() < 4 || same(channel(after, 3), channel(before, 3)));
        EXPECT_TRUE(size.area() < 1000 || !same(after, before));
        EXPECT_TRUE(same(photo::unpack_pixels(photo::pack_pixels(after)), after));
      }
    }
  }
}

TEST(PhotoOperations, GiveTheSameSamplesOnEveryMachine) {
  for (const bool vector_instructions : {false, true}) {
    cv::setUseOptimized(vector_instructions);
    std::uint64_t digest = 0;
    for (const int type : types) {
      auto pixels = scene({120, 80}, type);
      for (const auto operation : operations) operation(pixels);
      for (const int sample : cv::Mat_<int>(pixels.reshape(1)))
        digest = digest * 1'000'003 + sample;
    }
    EXPECT_EQ(digest, 3794941847382813910U);
  }
}

TEST(PhotoOperations, ColourReductionLeavesFewColoursCloseToTheOld) {
  const auto before = scene({200, 200}, CV_8UC3);
  auto after = before.clone();
  photo::reduce_colours(after);
  std::set<int> colours;
  for (const auto& pixel : cv::Mat3b(after))
    colours.insert(pixel[0] << 16 | pixel[1] << 8 | pixel[2]);
  EXPECT_EQ(colours.size(), 64);
  EXPECT_LT(cv::norm(before, after, cv::NORM_L1) / (200 * 200 * 3), 8);
}

TEST(PhotoOperations, SaltFallsWhereTheSeedSays) {
  const auto salted = [](std::uint32_t seed) {
    auto pixels = edge();
    photo::add_salt(pixels, seed);
    return pixels;
  };
  EXPECT_EQ(cv::countNonZero(salted(1) == 255), 5);
  EXPECT_TRUE(same(salted(1), salted(1)));
  EXPECT_FALSE(same(salted(1), salted(2)));
}

TEST(PhotoOperations, SharpeningSteepensAnEdgeAndNothingElse) {
  auto pixels = edge();
  photo::sharpen(pixels);
  EXPECT_LT(pixels.at<uchar>(9, 49), 80);
  EXPECT_GT(pixels.at<uchar>(9, 50), 160);
  EXPECT_TRUE(same(pixels.colRange(0, 47), edge().colRange(0, 47)));
}

TEST(PhotoOperations, TheWatermarkShowsOnBlackAndOnWhiteInItsCornerOnly) {
  for (const int ground : {0, 255}) {
    cv::Mat pixels(400, 600, CV_8U, cv::Scalar(ground));
    photo::add_watermark(pixels, "Ferry");
    const cv::Mat changed = cv::abs(pixels - ground) > 30;
    EXPECT_GT(cv::countNonZero(changed), 100);
    EXPECT_EQ(cv::countNonZero(changed), cv::countNonZero(changed({450, 340, 150, 60})));
  }
}

TEST(PhotoOperations, AutoContrastFillsTheRangeButLeavesAFlatToneAlone) {
  cv::Mat pixels = edge() * 1.25;
  photo::auto_contrast(pixels);
  EXPECT_EQ(pixels.at<uchar>(0, 0), 0);
  EXPECT_EQ(pixels.at<uchar>(0, 99), 255);

  cv::Mat flat(9, 9, CV_8U, cv::Scalar(90));
  photo::auto_contrast(flat);
  EXPECT_NEAR(flat.at<uchar>(0, 0), 90, 2);
}

TEST(PhotoOperations, BrightenLiftsADarkPhotoAndLeavesBlackWhiteAndABrightPhotoAlone) {
  cv::Mat1b dark = (cv::Mat1b(1, 5) << 0, 60, 60, 60, 255);
  photo::brighten(dark);
  EXPECT_TRUE(same(dark, (cv::Mat1b(1, 5) << 0, 84, 84, 84, 255)));
  cv::Mat bright(9, 9, CV_16U, cv::Scalar(40'000));
  photo::brighten(bright);
  EXPECT_EQ(bright.at<ushort>(0, 0), 40'000);
}

TEST(PhotoOperations, VibranceStrengthensDullColoursAndLeavesGreyAndPureOnesAlone) {
  cv::Mat3b pixels =
      (cv::Mat3b(1, 3) << cv::Vec3b(90, 90, 90), cv::Vec3b(200, 0, 0), cv::Vec3b(160, 120, 100));
  photo::add_vibrance(pixels);
  EXPECT_EQ(pixels(0), cv::Vec3b(90, 90, 90));
  EXPECT_EQ(pixels(1), cv::Vec3b(200, 0, 0));
  EXPECT_EQ(pixels(2), cv::Vec3b(167, 120, 97));
}

TEST(PhotoOperations, DenoiseRemovesGrainAndSpecksButKeepsAnEdge) {
  auto pixels = edge();
  // NOLINTNEXTLINE(*-random-generator-seed): each run does the same
  std::mt19937 random(3);
  for (auto& sample : cv::Mat1b(pixels)) sample += random() % 21 - 10;
  const auto grain = cv::norm(pixels, edge());
  photo::add_salt(pixels, 1);
  photo::denoise(pixels);
  EXPECT_LT(cv::norm(pixels, edge()), grain / 2.5);
  EXPECT_LT(cv::norm(pixels, edge(), cv::NORM_INF), 20);
}

}  // namespace
