#pragma once

#include <gmock/gmock.h>

#include <array>
#include <cstdio>
#include <string>

#include "tests/examples/dng.hpp"
#include "tests/support/scratch.hpp"

namespace ferry::test {

/// A scratch directory in which ImageMagick and exiftool make photos and judge results.
class Studio : public testing::Test {
 protected:
  /// Runs a shell command there and returns all that it printed. In it, $REAL is a real photo.
  std::string shell(const std::string& command) {
    const auto script = "cd '" + scratch.path().string() + "' && exec 2>&1 && set -e && " +
                        "REAL=/usr/share/backgrounds/mate/nature/LadyBird.jpg && " + command;
    // NOLINTNEXTLINE(bugprone-command-processor): the tests are shell scripts
    auto* pipe = ::popen(script.c_str(), "r");
    std::string output;
    std::array<char, 4096> buffer{};
    while (const auto size = std::fread(buffer.data(), 1, buffer.size(), pipe)) {
      output.append(buffer.data(), size);
    }
    EXPECT_EQ(::pclose(pipe), 0) << command << '\n' << output;
    return output;
  }

  /// Makes a small copy of the real photo.
  void shoot(const std::string& name, const std::string& size = "97x61") {
    shell("convert -define jpeg:size=" + size + " $REAL -strip -resize " + size + "! " + name);
  }

  /// Makes a camera RAW of the real photo, and `seen`, which shows what it should look like.
  void shoot_raw(const std::string& name, const std::string& seen, int width, int height) {
    shoot(seen, std::to_string(width) + "x" + std::to_string(height));
    shell("convert " + seen + " -colorspace RGB -set colorspace sRGB -depth 8 rgb:linear");
    write(name, dng_of(read("linear"), width, height));
  }

  /// How far two pictures look apart, from 0 to 1, when shown upright over a coloured ground.
  double distance(const std::string& first, const std::string& second) {
    const auto shown = [](const std::string& name) {
      return " \\( " + name +
             " -auto-orient +repage -colorspace sRGB -background teal -flatten \\)";
    };
    return std::stod(shell("convert -quiet" + shown(first) + shown(second) +
                           " -metric RMSE -compare -format '%[distortion]' info:"));
  }

  std::string read(const std::string& name) { return read_file(scratch / name); }
  void write(const std::string& name, const std::string& bytes) {
    write_file(scratch / name, bytes);
  }

  Scratch scratch;
};

}  // namespace ferry::test
