// How a recorded task's journal comes to have the answer to each of its Directory calls.
//
// The journal keeps each message that a task sends, with the reply, and gives that reply again when
// a replay sends a message with the same receiver and handler. So a call, wherever it was answered,
// sends its answer to the directory's actor, which only sends it back. A replay sends a Query in
// the same place, and gets the answer. These messages are stored: add alternatives at the end.
#pragma once

#include "ferry/directory.hpp"
#include "fsapi/ranges/messages.hpp"

namespace ferry::detail {

/// One call of a Directory. In the journals of release 0.1.0 this is the whole message, and the
/// reply is the bare answer or error, so its encoding must never change.
struct DirectoryCall {
  enum class Verb : std::uint8_t {
    open,
    subdirectory,
    list,
    stat,
    make_directory,
    remove,
    rename,
    sync,
    sync_tree,
    make_symlink = 10,
    read_symlink,
    stat_symlink,
    set_permissions,
    set_modified,
  };

  Verb verb{};
  std::string path;
  std::uint32_t flags = 0;  ///< From portable_flags().
  std::uint32_t permissions = 0;
  Access access{};
  std::string new_path;  ///< Or the target of a symlink.
  IfExists if_exists{};
  std::optional<Policy> policy;
  std::optional<std::chrono::milliseconds> relaxation;
  FERRY_FIELDS(verb, path, flags, permissions, access, new_path, if_exists, policy, relaxation)
};

/// The flags of open(), in numbers that are the same on all processors.
inline std::uint32_t portable_flags(int flags) {
  std::uint32_t bits = 0;
  std::uint32_t bit = 1;
  for (const int flag : {O_WRONLY, O_RDWR, O_CREAT, O_EXCL, O_TRUNC, O_APPEND}) {
    if ((flags & flag) != 0) bits |= bit;
    bit <<= 1U;
  }
  return bits;
}

/// One entry in the answer to Directory::list().
struct Listed {
  std::string name;
  Attributes attributes;
  FERRY_FIELDS(name, attributes)
};

namespace directory_journal {

/// The handler of a request for a server, which is the one message that is about no call.
inline constexpr std::string_view connect_handler = "connect";

/// The handler of all messages about `call`. A replay that goes another way, and makes another
/// call, therefore finds no answer that is not its own.
inline std::string handler_of(const DirectoryCall& call) { return "call " + encode(call).bytes; }

// Replies.

/// The call's result.
struct Returned {
  Payload answer;
  FERRY_FIELDS(answer)
};
struct Threw {
  std::optional<Error> error;
  FERRY_FIELDS(error)
};
/// The home has made a change for the call. If the call has a result, that is in a later reply.
struct Changed {
  FERRY_FIELDS()
};
/// This reply says nothing of the call.
struct NoAnswer {
  Secret query;  ///< Of the Query that it answers, if any.
  FERRY_FIELDS(query)
};
using Record = std::variant<Returned, Threw, Changed, NoAnswer>;

// Messages.

/// The reply is `record`.
struct Echo {
  Record record;
  FERRY_FIELDS(record)
};
/// Lets `server` perform the request of a cache that has this permit. The reply, which comes once
/// it has, says what became of the request.
struct Permit {
  Address server;
  Secret permit;
  FERRY_FIELDS(server, permit)
};
/// Makes `server` fail the request, because the journal could not take the Permit.
struct Refusal {
  Address server;
  Secret permit;
  std::optional<Error> cause;
  FERRY_FIELDS(server, permit, cause)
};
/// Takes the place of one of the above in a replay. If the journal has none left, it reaches the
/// actor, and the reply is a NoAnswer with the same `id`.
struct Query {
  Secret id;
  FERRY_FIELDS(id)
};
using Note = std::variant<Echo, Permit, Refusal, Query>;

}  // namespace directory_journal
}  // namespace ferry::detail
