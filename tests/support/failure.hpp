#pragma once

#include <gtest/gtest.h>

#include <functional>

#include "ferry/error.hpp"

namespace ferry::test {

inline testing::AssertionResult fails_with(const std::function<void()>& code, Errc expected,
                                           std::string_view words) {
  try {
    code();
  } catch (const Error& error) {
    if (error.code() == expected &&
        std::string_view(error.what()).find(words) != std::string::npos) {
      return testing::AssertionSuccess();
    }
    return testing::AssertionFailure()
           << "it failed with code " << static_cast<int>(error.code()) << ": " << error.what();
  }
  return testing::AssertionFailure() << "it did not fail";
}

}  // namespace ferry::test

/// `statement` throws a ferry::Error with this code, and these words in its message.
#define EXPECT_FAILS(statement, code, words) \
  EXPECT_TRUE(::ferry::test::fails_with([&] { (void)(statement); }, ::ferry::Errc::code, words))
