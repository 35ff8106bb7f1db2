#pragma once

#include <array>
#include <cstdint>

namespace photo {

/// The numbers are stored with a batch that was handed over.
enum class Operation : std::uint8_t {
  reduce,
  salt,
  sharpen,
  watermark,
  contrast,
  denoise,
  brighten,
  vibrance
};

inline const char* name_of(Operation operation) {
  constexpr std::array names{"colour",   "noise",   "sharpen",  "watermark",
                             "contrast", "denoise", "brighten", "vibrance"};
  return names.at(static_cast<std::size_t>(operation));
}

}  // namespace photo
