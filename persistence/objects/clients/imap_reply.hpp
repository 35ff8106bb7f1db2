#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace ferry::detail {

/// What a FETCH has said of one message. Items that were not asked for are empty.
struct Fetched {
  std::uint64_t uid = 0;
  std::string received;  ///< Its INTERNALDATE.
  std::string subject;
  bool has_envelope = false;
};

/// The messages in the `lines` of a reply to UID FETCH. Anyone can send mail to a mailbox, so text
/// inside a string or a literal is never taken for a part of the reply. A response that breaks off
/// is left out.
std::vector<Fetched> parse_fetched(const std::vector<std::string>& lines);

}  // namespace ferry::detail
