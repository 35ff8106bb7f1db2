// The operations that change each pixel by itself.
#include "photo/imaging/histogram.hpp"
#include "photo/imaging/operations.hpp"
#include "photo/imaging/samples.hpp"

namespace photo {
namespace {

template <class L>
Histogram count_samples(const cv::Mat& pixels) {
  Histogram counts(L::white + 1);
  L::each(pixels, [&](const auto* pixel, int, int) {
    for (int c = 0; c < L::colours && L::visible(pixel); ++c) ++counts[pixel[c]];
  });
  return counts;
}

template <class L, class Curve>
void apply_curve(cv::Mat& pixels, Curve curve) {
  std::vector<typename L::Sample> table(L::white + 1);
  for (int value = 0; value <= L::white; ++value) table[value] = L::clamp(curve(value));
  L::each(pixels, [&](auto* pixel, int, int) {
    for (int c = 0; c < L::colours; ++c) pixel[c] = table[pixel[c]];
  });
}

}  // namespace

void auto_contrast(cv::Mat& pixels) {
  with_layout(pixels, [&]<class L>(L) {
    const auto counts = count_samples<L>(pixels);
    std::int64_t low = quantile(counts, 5);
    std::int64_t range = quantile(counts, 995) - low;
    // A gain above three would turn fog or a plain wall into noise. The room left over is shared
    // in proportion, so that a dark picture stays dark and a flat one keeps its tone.
    if (constexpr int narrowest = L::white / 3; range < narrowest) {
      low = low * (L::white - narrowest) / (L::white - range);
      range = narrowest;
    }
    apply_curve<L>(pixels,
                   [&](int value) { return ((value - low) * L::white + range / 2) / range; });
  });
}

void brighten(cv::Mat& pixels) {
  with_layout(pixels, [&]<class L>(L) {
    constexpr std::int64_t white = L::white, wanted = 110 * L::step;
    const std::int64_t median = std::max(quantile(count_samples<L>(pixels), 500), 1);
    if (median >= wanted) return;
    // The curve is a parabola that leaves black and white alone. It takes the median half of the
    // way, so that a night stays a night, and it never falls.
    const auto lift = std::min((wanted - median) * white * white / (2 * median * (white - median)),
                               white * 3 / 4);
    apply_curve<L>(pixels, [&](std::int64_t value) {
      return value + lift * value * (white - value) / (white * white);
    });
  });
}

void add_vibrance(cv::Mat& pixels) {
  with_layout(pixels, [&]<class L>(L) {
    if constexpr (L::colours == 3) {
      L::each(pixels, [&](auto* pixel, int, int) {
        const auto [least, most] = std::minmax({pixel[0], pixel[1], pixel[2]});
        const int grey = (29 * pixel[0] + 150 * pixel[1] + 77 * pixel[2] + 128) / 256;
        // In 256ths: 30% for the dullest colours, and nothing for the purest.
        int gain = 77 * least / std::max<int>(most, 1);
        const bool is_like_skin = pixel[2] > pixel[1] && pixel[1] > pixel[0];
        if (is_like_skin) gain /= 2;
        for (int c = 0; c < 3; ++c) pixel[c] = L::clamp(pixel[c] + (pixel[c] - grey) * gain / 256);
      });
    }
  });
}

}  // namespace photo
