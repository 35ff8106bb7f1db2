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

template <class T>
struct ResultOf : std::type_identity<Result<T>> {};
template <class T>
struct ResultOf<Result<T>> : std::type_identity<Result<T>> {};

/// The inverse of value_or_throw(): the Error that `work` throws becomes a value, like one that it
/// returns.
template <class Work>
typename ResultOf<std::invoke_result_t<Work>>::type as_result(const Work& work) try {
  if constexpr (std::is_void_v<std::invoke_result_t<Work>>) {
    work();
    return {};
  } else {
    return work();
  }
} catch (const Error& error) {
  return tl::unexpected(error);
}

}  // namespace ferry::detail
