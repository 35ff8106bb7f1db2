#include <gmock/gmock.h>

#include "actors/base/limits.hpp"
#include "actors/identity/roster.hpp"
#include "actors/protocol/records.hpp"
#include "actors/wire/packet.hpp"
#include "tests/actors/sample_frames.hpp"
#include "tests/simulation/seeds.hpp"
#include "tests/support/failure.hpp"

namespace ferry::test {
namespace {

using namespace detail;
using namespace std::string_literals;

struct Older {
  std::int16_t number = 0;
  FERRY_FIELDS(number)
};

struct Newer {
  std::int64_t number = 0;
  std::vector<std::optional<std::string>> texts;
  std::variant<bool, Duration> either;
  bool operator==(const Newer&) const = default;
  FERRY_FIELDS(number, texts, either)
};

template <class T>
T read(const std::string& bytes) {
  return value_or_throw(decode<T>(bytes));
}

std::string unhex(const std::string& digits) {
  std::string bytes;
  for (std::size_t at = 0; at < digits.size(); at += 2) {
    bytes += static_cast<char>(std::stoi(digits.substr(at, 2), nullptr, 16));
  }
  return bytes;
}

TEST(Codec, ValuesComeBackAsTheyWere) {
  using Numbers = std::numeric_limits<std::int64_t>;
  for (const auto& value : {Newer{}, Newer{Numbers::min(), {"a\0b"s, std::nullopt, ""}, true},
                            Newer{Numbers::max(), {std::string(70'000, 'x')}, Duration(-5)}}) {
    EXPECT_EQ(read<Newer>(encode(value).bytes), value);
  }
}

TEST(Codec, EachKindOfFrameComesBackOnTheChannelOfItsActor) {
  EXPECT_EQ(sample_frames().size(), std::variant_size_v<Frame>);
  for (const auto& frame : sample_frames()) {
    const auto bytes = encode_frame(frame).bytes;
    const auto decoded = value_or_throw(decode_frame(bytes, {}));
    EXPECT_EQ(decoded.index(), frame.index());
    EXPECT_EQ(encode_frame(decoded).bytes, bytes);
    EXPECT_EQ(channel_of(decoded), actor.secret.high);
  }
}

TEST(Codec, ExtraFieldsAreSkippedWhateverTheyHold) {
  const std::vector<Newer> values{{1, {"a", "b"}, true}, {-2, {}, Duration(3)}};
  EXPECT_EQ(read<std::vector<Older>>(encode(values).bytes).at(1).number, -2);
  // [[1, {2: [3]}, true], [4]]
  EXPECT_EQ(read<std::vector<Older>>("\x92\x93\x01\x81\x02\x91\x03\xc3\x91\x04").at(1).number, 4);
}

TEST(Codec, WhatDoesNotFitTheTypeIsRefused) {
  EXPECT_FAILS(read<Newer>(encode(Older{1}).bytes), corrupt, "a field is missing");
  EXPECT_FAILS(read<Older>(encode(Newer{40'000}).bytes), corrupt, "out of range");
  EXPECT_FAILS(read<Older>(encode(Older{1}).bytes + "\x01"), corrupt, "bytes follow its end");
  EXPECT_FAILS(read<std::string>("\x01"), corrupt, "wrong type");
  EXPECT_FAILS(read<Frame>("\x92\x7f\x90"), corrupt, "out of range");
}

TEST(Codec, ClaimedLengthsAndDepthsAreNotBelieved) {
  EXPECT_FAILS(read<std::vector<int>>("\xdd\xff\xff\xff\xff"), corrupt, "cut short");
  EXPECT_FAILS(read<std::string>("\xc6\xff\xff\xff\xff"), corrupt, "cut short");
  EXPECT_FAILS(read<Older>(std::string(limits::value_depth + 1, '\x91') + "\x01"), limit, "deeply");
}

TEST(Codec, EveryTruncationOfAFrameIsAnError) {
  for (const auto& frame : sample_frames()) {
    const auto bytes = encode_frame(frame).bytes;
    for (std::size_t size = 0; size < bytes.size(); ++size) {
      EXPECT_FAILS(value_or_throw(decode_frame(bytes.substr(0, size), {})), corrupt, "malformed");
    }
  }
}

TEST(Codec, AMutatedFrameIsAnErrorOrAnotherWholeFrame) {
  const auto frames = sample_frames();
  for_each_seed(20, [&](Dice& dice) {
    for (int round = 0; round < 500; ++round) {
      auto bytes = encode_frame(dice.one_of(frames)).bytes;
      do {
        const auto at = dice.below(bytes.size() + 1);
        const auto removed = dice.below(2);
        const auto added = dice.below(2);
        bytes.replace(at, removed, added, static_cast<char>(dice.any()));
      } while (dice.percent(40));

      if (const auto frame = decode_frame(bytes, {})) {
        channel_of(*frame);
        ASSERT_TRUE(decode_frame(encode_frame(*frame).bytes, {}).has_value());
      } else {
        ASSERT_THAT(frame.error().code(), testing::AnyOf(Errc::corrupt, Errc::limit));
      }
    }
  });
}

// Other nodes and old stores hold these bytes. If one of these fails, raise the format's version.
// Only a `Later` field needs none: keep the old bytes here, and show that they still read.

TEST(WireVersionSeven, APacketKeepsItsBytes) {
  const Segment segment{300, 7, 2, 3, true, false, false, {{9, 5, "ab"}}, true};
  EXPECT_EQ(to_hex(encode_packet(segment)),
            "950792019ccd012c07020301000091930905c402616201009000c0c0c0");
}

TEST(FormatVersionOne, APeerRecordKeepsItsBytes) {
  const PeerRecord peer{"cloud", "key", "h:1"};
  EXPECT_EQ(to_hex(encode(peer).bytes), "95c405636c6f7564c4036b6579c403683a31c0c0");
  // As it was written before peers had rights.
  EXPECT_EQ(read<PeerRecord>(unhex("94c405636c6f7564c4036b6579c403683a31c0")), peer);
  PeerRights rights;
  rights.set(PeerRight::exec, true);
  rights.set("s", ShareAccess::read_only);
  EXPECT_EQ(to_hex(encode(rights).bytes), "9402009192c4017301c0");
  // As it was written before there were services.
  EXPECT_EQ(read<PeerRights>(unhex("9302009192c4017301")), rights);
  // As it was written before there were pools.
  EXPECT_EQ(read<PeerRecord>("\x93\xc4\5cloud\xc4\3key\xc4\3h:1"), peer);
  const Affiliation member{
      Affiliation::Kind::co_member, "p", {"n", "k", "a", std::chrono::seconds(2)}, 3};
  EXPECT_EQ(to_hex(encode(member).bytes), "9401c4017094c4016ec4016bc401610203");
}

TEST(FormatVersionOne, ATasksRecordsKeepTheirBytes) {
  const auto header =
      encode(TaskHeader{actor, "t", {"n", Duration(5), 3}, Epoch{2}, {13, 14}, 1}).bytes;
  EXPECT_EQ(to_hex(header), "9792920102920304c4017499c4016e0503c0c0c0c0c0c002920d0e01c0");
  // As it was written before tasks could be spawned as detached.
  const auto before_detached = unhex("9792920102920304c4017498c4016e0503c0c0c0c0c002920d0e01c0");
  EXPECT_EQ(encode(read<TaskHeader>(before_detached)).bytes, header);
  // As it was written before there were functions.
  const auto before_functions = unhex("9792920102920304c4017497c4016e0503c0c0c0c002920d0e01c0");
  EXPECT_EQ(encode(read<TaskHeader>(before_functions)).bytes, header);
  // As release 0.1.0 wrote it, before its settings said whether it has a remote ancestor.
  const std::string released =
      "\x96\x92\x92\x01\x02\x92\x03\x04\xc4\x01t\x95\xc4\x01n\x05\x03\xc0\xc0\x02\x92\x0d\x0e\x01";
  EXPECT_EQ(encode(decode<TaskHeader>(released).value()).bytes, header);
  // As it was written before its terms had a durability.
  const std::string older =
      "\x96\x92\x92\x01\x02\x92\x03\x04\xc4\x01t\x93\xc4\x01n\x05\x03\x02\x92\x0d\x0e\x01";
  EXPECT_EQ(encode(decode<TaskHeader>(older).value()).bytes, header);
  const std::string message_fields = "92920102920304929205060807c40361646492c401789192920102920304";
  const auto message = "96" + message_fields + "c0";
  const auto released_message = "95" + message_fields;
  const std::string snapshot = "c401740291c401730090919409ffc4016692c400900900";
  const std::string up_to_mailbox =
      "920a0b0c9192929201029203040c"  // sender, sent, unanswered
      "919292050608"                  // taken
      "91";
  const auto rest = up_to_mailbox + released_message;
  const auto checkpoint_with = [](const std::string& image) { return "95" + image + "909007c0"; };
  const auto record_fields_with = [](const std::string& image) {
    return "9292010292030402920d0ec4017005" + image + "9090909501000102030100c400";
  };
  const auto image = "999c" + snapshot + "c0c0c0c0" + up_to_mailbox + message + "c0c0c0";
  const auto checkpoint = encode(Checkpoint{sample_image(), {}, {}, 7}).bytes;
  const auto record = encode(sample_recovery_record()).bytes;
  EXPECT_EQ(to_hex(checkpoint), checkpoint_with(image));
  EXPECT_EQ(to_hex(record), "dc0011" + record_fields_with(image) + "c0c0c0c0");
  // As they were written before a snapshot had blocks.
  const auto before_blocks = "999b" + snapshot + "c0c0c0" + up_to_mailbox + message + "c0c0c0";
  EXPECT_EQ(encode(read<Checkpoint>(unhex(checkpoint_with(before_blocks)))).bytes, checkpoint);
  const auto record_before_blocks = "dc0010" + record_fields_with(before_blocks) + "c0c0c0";
  EXPECT_EQ(encode(read<RecoveryRecord>(unhex(record_before_blocks))).bytes, record);
  // As it was written before there were steps and reply handlers.
  const auto before_steps = checkpoint_with("989a" + snapshot + "c0c0" + rest + "c0c0");
  EXPECT_EQ(encode(read<Checkpoint>(unhex(before_steps))).bytes, checkpoint);
  // As release 0.1.0 wrote them, before a snapshot had a generation.
  const auto released_image = "9798" + snapshot + rest + "c0";
  EXPECT_EQ(encode(read<Checkpoint>(unhex(checkpoint_with(released_image)))).bytes, checkpoint);
  EXPECT_EQ(encode(read<RecoveryRecord>(unhex("9d" + record_fields_with(released_image)))).bytes,
            record);
  const auto before_pools = unhex("949698" + snapshot + rest + "909007");
  EXPECT_EQ(encode(read<Checkpoint>(before_pools)).bytes, checkpoint);
  EXPECT_EQ(to_hex(encode(JournalEntry(Received{sample_message(), {13, 14}})).bytes),
            "920092" + message + "920d0e");
  EXPECT_EQ(to_hex(encode(read<JournalEntry>(unhex("920092" + released_message + "920d0e"))).bytes),
            "920092" + message + "920d0e");
  EXPECT_EQ(to_hex(encode(JournalEntry(Turns{{{Turn::Kind::timer, {{}, 9}}}, true})).bytes),
            "92019291930292920000090001");
}

}  // namespace
}  // namespace ferry::test
