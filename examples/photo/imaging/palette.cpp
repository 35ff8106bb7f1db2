// Colour reduction: a palette by repeated splitting, applied with error diffusion.
#include <array>
#include <vector>

#include "photo/imaging/operations.hpp"
#include "photo/imaging/samples.hpp"

namespace photo {
namespace {

/// On the 8-bit scale. A grey has three equal channels.
using Colour = std::array<int, 3>;

constexpr std::size_t max_colours = 64;
constexpr std::size_t max_greys = 16;
constexpr std::size_t max_sampled = 1 << 16;

struct Cluster {
  explicit Cluster(std::vector<Colour> colours) : members(std::move(colours)) {
    const auto count = static_cast<std::int64_t>(members.size());
    for (int c = 0; c < 3; ++c) {
      std::int64_t sum = 0, squares = 0;
      for (const auto& member : members) {
        sum += member[c];
        squares += std::int64_t{member[c]} * member[c];
      }
      mean[c] = static_cast<int>((sum + count / 2) / count);
      if (const auto error = squares - sum * sum / count; error > spread) {
        spread = error;
        widest = c;
        middle = static_cast<int>(sum / count);
      }
    }
  }

  std::vector<Colour> members;
  Colour mean{};
  std::int64_t spread = 0;  // The squared error along the widest channel.
  int widest = 0;
  int middle = 0;  // Rounded down, so that with any spread there are members on both sides.
};

std::vector<Colour> choose_palette(std::vector<Colour> colours, std::size_t size) {
  std::vector<Cluster> clusters;
  clusters.emplace_back(std::move(colours));
  while (clusters.size() < size) {
    auto& worst = *std::ranges::max_element(clusters, {}, &Cluster::spread);
    if (worst.spread == 0) break;
    std::vector<Colour> low, high;
    for (const auto& member : worst.members) {
      (member[worst.widest] <= worst.middle ? low : high).push_back(member);
    }
    worst = Cluster(std::move(low));
    clusters.emplace_back(std::move(high));
  }
  std::vector<Colour> palette;
  palette.reserve(clusters.size());
  for (const auto& cluster : clusters) palette.push_back(cluster.mean);
  return palette;
}

/// Finds the nearest colour once for each small cell of the colour cube.
class Matcher {
 public:
  explicit Matcher(std::vector<Colour> palette) : palette_(std::move(palette)) {}

  const Colour& nearest(const Colour& colour) {
    auto& known = cells_[colour[0] / 4 << 12 | colour[1] / 4 << 6 | colour[2] / 4];
    if (known == unknown) known = search(colour);
    return palette_[known];
  }

 private:
  static constexpr std::uint8_t unknown = 0xff;

  [[nodiscard]] std::uint8_t search(const Colour& colour) const {
    const auto distance = [&](const Colour& other) {
      int sum = 0;
      for (int c = 0; c < 3; ++c) sum += (colour[c] - other[c]) * (colour[c] - other[c]);
      return sum;
    };
    return std::ranges::min_element(palette_, {}, distance) - palette_.begin();
  }

  std::vector<Colour> palette_;
  std::vector<std::uint8_t> cells_ = std::vector<std::uint8_t>(1 << 18, unknown);
};

template <class L>
Colour colour_of(const typename L::Sample* pixel) {
  return {pixel[0] / L::step, pixel[L::colours / 2] / L::step, pixel[L::colours - 1] / L::step};
}

template <class L>
std::vector<Colour> sample(const cv::Mat& pixels) {
  std::size_t visible = 0;
  L::each(pixels, [&](const auto* pixel, int, int) { visible += L::visible(pixel) ? 1 : 0; });
  // An odd stride seldom falls on the same columns in every row.
  const auto stride = visible / max_sampled | 1;
  std::vector<Colour> colours;
  std::size_t until_next = 1;
  L::each(pixels, [&](const auto* pixel, int, int) {
    if (!L::visible(pixel) || --until_next != 0) return;
    until_next = stride;
    colours.push_back(colour_of<L>(pixel));
  });
  return colours;
}

/// Passes most of each pixel's error on to its neighbours. With none a sky breaks into bands, and
/// with all of it a colour that the palette lacks bleeds far beyond its place.
template <class L>
void redraw(cv::Mat& pixels, Matcher matcher) {
  std::vector<Colour> errors(pixels.cols + 2), errors_below(errors.size());  // In sixteenths.
  L::each(pixels, [&](auto* pixel, int x, int) {
    if (x == 0) {
      errors.swap(errors_below);
      std::ranges::fill(errors_below, Colour{});
    }
    auto wanted = colour_of<L>(pixel);
    for (int c = 0; c < 3; ++c) wanted[c] = std::clamp(wanted[c] + errors[x + 1][c] / 16, 0, 255);
    const auto chosen = matcher.nearest(wanted);
    for (int c = 0; c < L::colours; ++c) pixel[c] = chosen[c] * L::step;
    if (!L::visible(pixel)) return;
    for (int c = 0; c < 3; ++c) {
      const int error = wanted[c] - chosen[c];
      errors[x + 2][c] += 6 * error;
      errors_below[x][c] += 3 * error;
      errors_below[x + 1][c] += 5 * error;
      errors_below[x + 2][c] += error;
    }
  });
}

}  // namespace

void reduce_colours(cv::Mat& pixels) {
  with_layout(pixels, [&]<class L>(L) {
    auto colours = sample<L>(pixels);
    if (colours.empty()) return;
    const auto size = L::colours == 1 ? max_greys : max_colours;
    redraw<L>(pixels, Matcher(choose_palette(std::move(colours), size)));
  });
}

}  // namespace photo
