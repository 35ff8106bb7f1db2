#include <array>
#include <opencv2/imgproc.hpp>
#include <random>
#include <vector>

#include "photo/imaging/histogram.hpp"
#include "photo/imaging/operations.hpp"
#include "photo/imaging/samples.hpp"

namespace photo {
namespace {

/// Without a sigma the kernel is binomial, and OpenCV applies it in fixed point.
cv::Mat blurred(const cv::Mat& pixels, int size) {
  cv::Mat result;
  cv::GaussianBlur(pixels, result, {size, size}, 0, 0, cv::BORDER_REPLICATE | cv::BORDER_ISOLATED);
  return result;
}

template <class L>
int difference(const typename L::Sample* a, const typename L::Sample* b) {
  int sum = 0;
  for (int c = 0; c < L::colours; ++c) sum += std::abs(a[c] - b[c]);
  return sum;
}

/// A pixel unlike all of its neighbours is a speck; one on a thin line has a neighbour like it.
template <class L>
void remove_specks(cv::Mat& pixels) {
  constexpr int unlike = 32 * L::step * L::colours;
  cv::Mat median;
  cv::medianBlur(pixels, median, 3);
  L::each(pixels, [&](auto* pixel, int x, int y) {
    const auto* usual = L::at(median, x, y);
    if (difference<L>(pixel, usual) < 2 * unlike) return;
    for (int v = std::max(y - 1, 0); v <= std::min(y + 1, pixels.rows - 1); ++v) {
      for (int u = std::max(x - 1, 0); u <= std::min(x + 1, pixels.cols - 1); ++u) {
        if ((u != x || v != y) && difference<L>(pixel, L::at(pixels, u, v)) < unlike) return;
      }
    }
    std::copy_n(usual, L::colours, pixel);
  });
}

/// The median distance from the local average: edges are too few to move it.
template <class L>
int measure_grain(const cv::Mat& pixels, const cv::Mat& smooth) {
  Histogram counts(L::white * L::colours + 1);
  L::each(pixels, [&](const auto* pixel, int x, int y) {
    if (L::visible(pixel)) ++counts[difference<L>(pixel, L::at(smooth, x, y))];
  });
  return quantile(counts, 500);
}

/// Averages each pixel with those nearby that look alike. Likeness is judged on a blurred copy,
/// where grain counts for little and edges still show.
template <class L>
void smooth_grain(cv::Mat& pixels) {
  constexpr int radius = 2;
  cv::Mat padded;
  cv::copyMakeBorder(pixels, padded, radius, radius, radius, radius, cv::BORDER_REPLICATE);
  const auto guide = blurred(padded, 3);
  const int tolerance = 3 * measure_grain<L>(padded, guide) + 3 * L::step * L::colours;
  L::each(pixels, [&](auto* pixel, int x, int y) {
    if (!L::visible(pixel)) return;
    const auto* centre = L::at(guide, x + radius, y + radius);
    std::array<std::int64_t, L::colours> sums{};
    std::int64_t total = 0;
    for (int v = y; v <= y + 2 * radius; ++v) {
      const auto* other = L::at(padded, x, v);
      const auto* look = L::at(guide, x, v);
      for (int u = 0; u <= 2 * radius; ++u, other += L::channels, look += L::channels) {
        if (!L::visible(other)) continue;
        const std::int64_t weight = std::max(tolerance - difference<L>(centre, look), 0);
        total += weight;
        for (int c = 0; c < L::colours; ++c) sums[c] += weight * other[c];
      }
    }
    if (total == 0) return;
    for (int c = 0; c < L::colours; ++c) pixel[c] = (sums[c] + total / 2) / total;
  });
}

}  // namespace

void add_salt(cv::Mat& pixels, std::uint32_t seed) {
  constexpr std::size_t pixels_per_grain = 2000;
  // The standard fixes this generator's numbers, but not those of its distributions.
  std::mt19937 random(seed);
  const auto below = [&](int bound) {
    return static_cast<int>(std::uint64_t{random()} * bound >> 32);
  };
  with_layout(pixels, [&]<class L>(L) {
    for (auto left = (pixels.total() + pixels_per_grain / 2) / pixels_per_grain; left > 0; --left) {
      const int x = below(pixels.cols);
      const int y = below(pixels.rows);
      std::fill_n(L::at(pixels, x, y), L::colours, L::white);
    }
  });
}

void sharpen(cv::Mat& pixels) {
  const auto soft = blurred(pixels, 5);
  with_layout(pixels, [&]<class L>(L) {
    // Less detail than the first is grain, and adding more than the second draws halos.
    constexpr int faint = 2 * L::step, strong = 32 * L::step;
    L::each(pixels, [&](auto* pixel, int x, int y) {
      const auto* around = L::at(soft, x, y);
      // Near transparency the blur holds colours that nobody sees.
      if (L::channels == 4 && around[L::channels - 1] != pixel[L::channels - 1]) return;
      int detail = 0;  // Of brightness alone, or edges would get coloured fringes.
      for (int c = 0; c < L::colours; ++c) detail += pixel[c] - around[c];
      detail /= L::colours;
      const int boost = std::clamp(detail - std::clamp(detail, -faint, faint), -strong, strong);
      for (int c = 0; c < L::colours; ++c) pixel[c] = L::clamp(pixel[c] + boost * 3 / 2);
    });
  });
}

void denoise(cv::Mat& pixels) {
  with_layout(pixels, [&]<class L>(L) {
    remove_specks<L>(pixels);
    smooth_grain<L>(pixels);
  });
}

}  // namespace photo
