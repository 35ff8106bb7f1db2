#include "tests/linearizability/checker.hpp"

#include <gmock/gmock.h>

#include <numeric>

#include "tests/linearizability/directory_model.hpp"
#include "tests/linearizability/file_model.hpp"
#include "tests/simulation/seeds.hpp"

namespace ferry::test {
namespace {

using Files = History<FileCall>;
using Names = History<DirectoryCall>;
using Outcome = DirectoryCall::Outcome;
using enum FileCall::Kind;

template <class Call>
Timed<Call> during(std::size_t began, std::size_t ended, Call call) {
  return {0, std::chrono::nanoseconds(began), std::chrono::nanoseconds(ended), std::move(call)};
}

FileCall wrote(const std::string& bytes, std::size_t at = 0) { return {write_at, at, 0, bytes}; }
FileCall saw(const std::string& bytes) { return {read_at, 0, 100, bytes}; }

TEST(Checker, AReadDuringAWriteSeesEitherStateButNoMixture) {
  const auto write = during(1, 9, wrote("new"));
  EXPECT_TRUE(is_linearizable(Files{write, during(2, 3, saw("old"))}, "old"));
  EXPECT_TRUE(is_linearizable(Files{write, during(2, 3, saw("new"))}, "old"));
  EXPECT_FALSE(is_linearizable(Files{write, during(2, 3, saw("ned"))}, "old"));
}

TEST(Checker, AReadAfterAWriteMustSeeItAndIsNamedIfNot) {
  const auto write = during(1, 2, wrote("new"));
  EXPECT_TRUE(is_linearizable(Files{write, during(2, 4, saw("old"))}, "old"));
  const auto verdict = is_linearizable(Files{write, during(3, 4, saw("old"))}, "old");
  EXPECT_FALSE(verdict);
  EXPECT_THAT(verdict.message(), testing::ContainsRegex("> client 0[^\n]*\"old\""));
}

TEST(Checker, ReadsSeeNeitherTheFutureNorAStateThatAnEarlierReadHasSeenPass) {
  EXPECT_FALSE(is_linearizable(Files{during(1, 2, saw("a")), during(3, 4, wrote("a"))}));
  EXPECT_FALSE(is_linearizable(
      Files{during(1, 9, wrote("a")), during(2, 3, saw("a")), during(4, 5, saw(""))}));
}

TEST(Checker, OverlappingWritesTakeEitherOrderButOnlyOne) {
  Files history{during(1, 4, wrote("a")), during(2, 5, wrote("b")), during(6, 7, saw("a"))};
  EXPECT_TRUE(is_linearizable(history));
  history.push_back(during(8, 9, saw("b")));
  EXPECT_FALSE(is_linearizable(history));
}

TEST(Checker, ALongHistoryOfOverlappingCallsDoesNotBlowUp) {
  Files history;
  for (std::size_t at = 0; at < 500; ++at) history.push_back(during(at, at + 3, wrote("a")));
  history.push_back(during(600, 601, saw("b")));
  EXPECT_FALSE(is_linearizable(history));
}

bool some_permutation_explains(const Files& history) {
  std::vector<std::size_t> order(history.size());
  std::iota(order.begin(), order.end(), 0);
  do {
    std::string file;
    std::chrono::nanoseconds now{};
    const auto fits = [&](std::size_t call) {
      now = std::max(now, history[call].began);
      return now <= history[call].ended && history[call].call.explains(file);
    };
    if (std::ranges::all_of(order, fits)) return true;
  } while (std::ranges::next_permutation(order).found);
  return false;
}

TEST(Checker, AgreesWithTryingEveryOrder) {
  const std::vector calls{wrote("a"), wrote("b"), wrote("b", 1), saw(""), saw("a"), saw("ab")};
  for_each_seed(3, [&](Dice& dice) {
    std::set<bool> verdicts;
    for (int round = 0; round < 200; ++round) {
      Files history;
      while (history.size() < 5) {
        const auto began = dice.below(10);
        const auto ended = began + dice.below(8);
        history.push_back(during(began, ended, dice.one_of(calls)));
      }
      const bool expected = some_permutation_explains(history);
      ASSERT_EQ(static_cast<bool>(is_linearizable(history)), expected);
      verdicts.insert(expected);
    }
    EXPECT_EQ(verdicts.size(), 2U);
  });
}

TEST(FileModel, TwoAppendsNeverGetOnePlace) {
  const auto first = during(1, 9, FileCall{append, 1, 0, "a"});
  EXPECT_TRUE(is_linearizable(Files{first, during(1, 9, FileCall{append, 0, 0, "b"})}));
  EXPECT_FALSE(is_linearizable(Files{first, during(1, 9, FileCall{append, 1, 0, "b"})}, "x"));
}

TEST(FileModel, WhatATruncationCutsComesBackAsZeros) {
  const auto then = [](const FileCall& call) {
    return Files{during(1, 2, FileCall{truncate, 0, 1}), during(3, 4, wrote("z", 3)),
                 during(5, 6, call)};
  };
  EXPECT_TRUE(is_linearizable(then(saw("a..z")), "abcde"));
  EXPECT_FALSE(is_linearizable(then(saw("abcz")), "abcde"));
  EXPECT_TRUE(is_linearizable(then({size, 0, 4}), "abcde"));
  EXPECT_FALSE(is_linearizable(then({stat, 0, 5}), "abcde"));
}

TEST(FileModel, AScaledFileShowsATornRun) {
  const Scale scale{3};
  EXPECT_EQ(scale.reduce(scale.enlarge("a.b")), "a.b");
  EXPECT_EQ(scale.reduce("aaaabbcc"), "a??");
}

TEST(DirectoryModel, OnlyOneExclusiveCreationWins) {
  const auto created = during(1, 9, DirectoryCall{DirectoryCall::Kind::create});
  auto refused = created;
  refused.call.outcome = Outcome::taken;
  EXPECT_TRUE(is_linearizable(Names{refused, created}));
  EXPECT_FALSE(is_linearizable(Names{created, created}));
  EXPECT_FALSE(is_linearizable(Names{refused, refused}));
}

TEST(DirectoryModel, ARenameIsOneStepAndReplacesOnlyIfAsked) {
  const DirectoryCall::State both{{'a', 1}, {'b', 2}};
  const auto listed_during = [](DirectoryCall::Kind kind, DirectoryCall::State listing) {
    return Names{during(1, 9, DirectoryCall{kind}),
                 during(2, 3, DirectoryCall{.listing = std::move(listing)})};
  };
  EXPECT_TRUE(is_linearizable(listed_during(DirectoryCall::Kind::rename, {{'b', 1}}), both));
  EXPECT_FALSE(is_linearizable(listed_during(DirectoryCall::Kind::rename, {{'a', 1}}), both));
  EXPECT_FALSE(is_linearizable(listed_during(DirectoryCall::Kind::rename, {{'b', 2}}), both));
  EXPECT_FALSE(is_linearizable(listed_during(DirectoryCall::Kind::rename_if_free, both), both));
}

TEST(DirectoryModel, ARemovedNameIsMissing) {
  const auto then = [](Outcome outcome) {
    return Names{during(1, 2, DirectoryCall{DirectoryCall::Kind::remove}),
                 during(3, 4, DirectoryCall{DirectoryCall::Kind::exists, 'a', outcome})};
  };
  EXPECT_TRUE(is_linearizable(then(Outcome::missing), {{'a', 1}}));
  EXPECT_FALSE(is_linearizable(then(Outcome::done), {{'a', 1}}));
}

}  // namespace
}  // namespace ferry::test
