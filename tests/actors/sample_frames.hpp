#pragma once

#include <cerrno>

#include "actors/wire/frames.hpp"

namespace ferry::test {

using namespace detail;

inline constexpr Address actor{{1, 2}, {3, 4}};

inline MessagePtr sample_message() {
  const Payload arguments{"x", {std::make_shared<const RefTarget>(RefTarget{actor, nullptr})}};
  return std::make_shared<const Message>(Message{actor, {{5, 6}, 8}, 7, "add", arguments});
}

inline ImagePtr sample_image() {
  const Snapshot snapshot{"t",   2,  {std::make_shared<const std::string>("s")},
                          false, {}, {{9, Duration(-1), "f", {}}},
                          9};
  return std::make_shared<const Image>(
      Image{snapshot, {10, 11}, 12, {{actor, 12}}, {{{5, 6}, 8}}, {sample_message()}});
}

inline RecoveryRecord sample_recovery_record() {
  return {actor,       Epoch{2},
          {13, 14},    "p",
          Duration(5), sample_image(),
          {},          {},
          {},          {1, false, true, 2, 3},
          true};
}

inline std::vector<Frame> sample_frames() {
  const Error error(Errc::io, "disk full", ENOSPC);
  const Reply reply{actor, {{5, 6}, 8}, error, {"result"}};
  const Turn turn{Turn::Kind::timer, {{}, 9}, Skip::crashed};
  const Epoch epoch{70'000};
  return {SendMessage{sample_message()},
          reply,
          Forward{epoch, sample_message(), 7},
          Offer{actor, epoch, "cloud", sample_image(), Duration(5), {turn}},
          RequestHandover{actor, epoch},
          Resume{actor, epoch},
          Dismiss{actor, epoch},
          Answer{epoch, reply, {{turn}}, {{actor, {13, 14}}}},
          OfferResult{actor, epoch, error},
          Handover{actor, epoch, sample_image(), {}, "home"},
          Ended{actor, epoch},
          ReleaseRef{actor},
          LinkProbe{actor, "padding", "type", {1, 2}},
          Cancel{actor, epoch, {{5, 6}, 8}},
          OutgoingReply{reply},
          Progress{actor, epoch, {turn}, true},
          Outgoing{actor, epoch, sample_message()},
          Measured{actor, epoch, {Duration(3), 1, 2, 3, 4}},
          TaskTransfer{sample_recovery_record()},
          TaskTransferResult{actor, epoch, true},
          TaskTransferred{actor, epoch, {13, 14}},
          ActivateTransferred{actor, epoch, "cloud"},
          Reconcile{actor, epoch, {13, 14}, {1, true}, sample_image(), false, {reply}, "home"},
          Crashed{actor, epoch, Crash{turn, "SIGSEGV"}},
          Printed{actor, true, "line\n"},
          CutOffTask{actor},
          UsedHomeFiles{actor, true},
          Dismissed{actor},
          Stepping{actor, epoch, true},
          DirectMessage{sample_message(), 7, {actor, {13, 14}}, epoch},
          DirectReply{actor, reply, epoch},
          TookDirectly{actor, epoch, {{5, 6}, 8}, true, actor, epoch, {sample_message()}},
          DirectConfirmed{actor, {{5, 6}, 8}},
          PoolRoute{actor, {13, 14}, 3}};
}

}  // namespace ferry::test
