#pragma once

#include "persistence/base/result.hpp"

namespace ferry::detail {

/// Runs an app's code, whatever it throws.
template <class Code>
auto guarded(Code code) -> Result<decltype(code())> {
  try {
    return code();
  } catch (const Error& error) {
    return tl::unexpected(error);
  } catch (const std::exception& error) {
    return fail(Errc::handler_failed, error.what());
  } catch (...) {
    return fail(Errc::handler_failed, "it threw something that is not a std::exception");
  }
}

}  // namespace ferry::detail
