// Scripts of reads and writes, with the transcript of what each policy makes them wait for.
#include <gtest/gtest.h>

#include "fsapi/cache/block_cache.hpp"
#include "fsapi/ranges/authority.hpp"
#include "fsapi/ranges/policies/delayed_update.hpp"
#include "fsapi/ranges/replica.hpp"
#include "fsapi/session/home/disk_file.hpp"
#include "tests/support/scratch.hpp"

namespace ferry::detail {
namespace {

using std::chrono::milliseconds;
using std::chrono::seconds;

enum Side : std::size_t { device, cloud };

/// A file on a device that a cloud node caches. All messages arrive before the next operation.
class TwoSides {
 public:
  explicit TwoSides(RangePolicy policy) {
    test::write_file(scratch_ / "file", model_);
    disk_.offer(Descriptor(::open((scratch_ / "file").c_str(), O_RDWR | O_CLOEXEC)), O_RDWR);
    authority_.admit(addresses_[cloud]);
    Operation set{.kind = Operation::Kind::command,
                  .offset = static_cast<std::uint64_t>(policy),
                  .action = Action::set_policy};
    perform(device, set);
  }

  /// Each returns "!" if the operation waited for the other side, and otherwise ".".
  std::string write(Side side, std::uint64_t block) {
    const std::string bytes(100, ++letter_);
    model_.replace(block * spacing, bytes.size(), bytes);
    Operation write{
        Operation::Kind::write, {}, block * spacing, {}, std::as_bytes(std::span(bytes))};
    return perform(side, write);
  }

  /// Adds "~" if it read old bytes.
  std::string read(Side side, std::uint64_t block, Duration relaxation = {}) {
    std::string bytes(100, '\0');
    Operation read{.kind = Operation::Kind::read,
                   .offset = block * spacing,
                   .buffer = std::as_writable_bytes(std::span(bytes)),
                   .relaxation = relaxation};
    const auto waited = perform(side, read);
    return waited + (bytes == model_.substr(block * spacing, bytes.size()) ? "" : "~");
  }

  /// The device writes block 0 at each W, and the cloud reads it at each R.
  std::string play(std::string_view script) {
    std::string transcript;
    for (const char step : script) {
      transcript += step == 'W' ? write(device, 0) : step == 'R' ? read(cloud, 0) : " ";
    }
    return transcript;
  }

  void wait(Duration time) {
    now_ += time;
    deliver_all(nullptr);
  }
  [[nodiscard]] FileReport report() { return *disk_.perform(Action::settle, 0, {}); }

 private:
  /// Far enough apart that no fetch reaches from one to the next.
  static constexpr std::uint64_t spacing = 128 << 10;

  std::string perform(Side side, Operation& operation) {
    crossed_ = false;
    replicas_[side].submit(operation, now_);
    deliver_all(&operation);
    EXPECT_TRUE(operation.result && *operation.result);
    return crossed_ ? "!" : ".";
  }

  void deliver_all(const Operation* waiting) {
    for (bool progress = true; std::exchange(progress, false);) {
      for (const auto side : {device, cloud}) {
        for (auto& request : replicas_[side].take(now_)) {
          crossed_ |= side == cloud && waiting != nullptr && !waiting->result;
          authority_.receive(addresses_[side], std::move(request), now_);
        }
      }
      for (auto& disk_operation : authority_.take(now_)) {
        progress = true;
        replicas_[disk_operation.holder == addresses_[cloud] ? cloud : device].receive(
            run(disk_operation), now_);
      }
    }
  }

  Order run(DiskOperation& disk_operation) {
    if (const auto* back = std::get_if<WriteBack>(&disk_operation.work)) {
      EXPECT_TRUE(disk_.store(back->extents, {}));
      return Stored{};
    }
    if (const auto* command = std::get_if<Command>(&disk_operation.work)) {
      EXPECT_TRUE(disk_.store({{command->number, command->bytes}}, {}));
      return Done{command->ticket};
    }
    auto& order = std::get<Order>(disk_operation.work);
    if (auto* grant = std::get_if<Grant>(&order)) disk_.load(*grant);
    return order;
  }

  test::Scratch scratch_;
  std::string model_ = std::string(8 * spacing, '\0');
  char letter_ = 0;
  DiskFile disk_;
  Budget budget_{16 << 20};
  BlockCache cache_{budget_};
  std::array<Address, 2> addresses_{{{{1, 1}, {1, 1}}, {{2, 2}, {2, 2}}}};
  Authority authority_{addresses_[device], seconds(10)};
  std::array<Replica, 2> replicas_{Replica(disk_), Replica(cache_)};
  Time now_{seconds(100)};
  bool crossed_ = false;
};

/// The paper's Figure 3, after a read that gives the cloud its copy.
constexpr std::string_view figure_3 = "R WWWR WWWR WWWR WWR WWR WWRR";

TEST(Policies, WriteInvalidateWaitsAtEachChangeOfSides) {
  EXPECT_EQ(TwoSides(RangePolicy::write_invalidate).play(figure_3),
            "! !..! !..! !..! !.! !.! !.!.");
}

TEST(Policies, WriteUpdateWaitsAtEachWriteAndNoRead) {
  EXPECT_EQ(TwoSides(RangePolicy::write_update).play(figure_3), "! !!!. !!!. !!!. !!. !!. !!..");
}

TEST(Policies, DelayedUpdateMissesOnlyR1AndR4AsInFigure3) {
  TwoSides file(RangePolicy::delayed_update);
  EXPECT_EQ(file.play(figure_3), "! !..! !... !... !.! !.. !...");
  EXPECT_EQ(file.report().transfers, 6U);  // For fifteen writes.
}

TEST(Policies, DelayedUpdateKeepsTheThresholdsAndCountersOfFigure3) {
  DelayedUpdate policy;
  const Range block{0, counted_block_bytes};
  std::string states;
  bool shared = true;
  for (const char step : figure_3.substr(2)) {
    if (step == 'W') shared = !policy.after(Mode::write, block, {}).empty();
    if (step == 'R' && !std::exchange(shared, true)) {
      policy.on_revoke(
          {RangePolicy::delayed_update, Mode::read, block, Claim::of(Mode::read, block)}, false,
          {});
    }
    const auto [threshold, counter] = policy.block_at(0);
    states += step == ' ' ? "| " : std::to_string(threshold) + std::to_string(counter) + " ";
  }
  EXPECT_EQ(states, "01 02 03 30 | 31 32 30 30 | 31 32 30 30 | 31 32 20 | 21 20 20 | 21 20 20 20 ");
}

TEST(Policies, AdaptiveLearnsRegularTurnsAndThenNobodyWaits) {
  const auto transcript =
      TwoSides(RangePolicy::adaptive).play("WWWR WWWR WWWR WWWR WWWR WWWR WWWR WWWR WWWR");
  EXPECT_TRUE(transcript.ends_with(" .... .... ....")) << transcript;
}

TEST(Policies, AdaptiveTakesOneRoundTripForATurnOverManyBlocks) {
  const auto waits_in_last_turn = [](RangePolicy policy) {
    TwoSides file(policy);
    std::string turn;
    for (const auto side : {cloud, device, cloud, device}) {
      turn.clear();
      for (std::uint64_t block = 0; block < 6; ++block) {
        turn += file.read(side, block);
        turn += file.write(side, block);
      }
    }
    return std::ranges::count(turn, '!');
  };
  EXPECT_EQ(waits_in_last_turn(RangePolicy::write_invalidate), 12);
  EXPECT_LE(waits_in_last_turn(RangePolicy::adaptive), 1);
}

TEST(Policies, AdaptiveStopsPassingAFileWhoseUsersKeepToTheirOwnParts) {
  TwoSides file(RangePolicy::adaptive);
  const auto round = [&] {
    auto waits = file.write(device, 1);
    return waits + file.write(cloud, 5);
  };
  for (int i = 0; i < 5; ++i) round();
  const auto settled = file.report().transfers;
  for (int i = 0; i < 5; ++i) EXPECT_EQ(round(), "..");
  EXPECT_EQ(file.report().transfers, settled);
}

TEST(Relaxation, AllowsOldBytesForThatLongAndNoLonger) {
  for (const auto writer : {device, cloud}) {
    const auto reader = writer == device ? cloud : device;
    TwoSides file(RangePolicy::write_invalidate);
    file.read(reader, 0);
    file.write(writer, 0);
    file.wait(milliseconds(900));
    EXPECT_EQ(file.read(reader, 0, seconds(1)), ".~");
    EXPECT_EQ(file.write(writer, 0), ".");
    file.wait(milliseconds(100));
    EXPECT_EQ(file.read(reader, 0, seconds(1)), "!");
  }
}

TEST(Leases, AreRenewedOnlyWhileInUseAndWithoutFetchingAgain) {
  TwoSides file(RangePolicy::adaptive);
  file.read(cloud, 0);
  for (int i = 0; i < 20; ++i) {
    file.wait(seconds(2));
    EXPECT_EQ(file.read(cloud, 0), ".");
  }
  file.wait(seconds(10));
  EXPECT_EQ(file.read(cloud, 0), "!");
  EXPECT_EQ(file.report().bytes_from_home, 64U << 10U);
}

}  // namespace
}  // namespace ferry::detail
