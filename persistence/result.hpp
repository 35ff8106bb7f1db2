#pragma once

#include <tl/expected.hpp>
#include <type_traits>
#include <utility>

#include "ferry/error.hpp"

namespace ferry::detail {

/// For failures that the caller handles or passes on as a value. The public API throws instead.
template <class T = void>
using Result = tl::expected<T, Error>;

inline tl::unexpected<Error> fail(Errc code, const std::string& message) {
  return tl::unexpected(Error(code, message));
}

template <class T>
T value_or_throw(Result<T> result) {
  if (!result) throw Error(result.error());
  if constexpr (!std::is_void_v<T>) return std::move(*result);
}

}  // namespace ferry::detail
