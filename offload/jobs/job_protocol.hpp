// What a device and the node that runs its job say to each other.
//
// The device starts a job, and may then come and go. While it is there, one of its nodes *provides*
// the job's directories, and any number of its commands *follow* the job. After a lost session each
// of them asks again, so every request can be repeated.
#pragma once

#include "fsapi/vfs/session_image.hpp"
#include "offload/control/protocol.hpp"

namespace ferry::detail {

inline constexpr std::uint64_t exec_service_number = 2;

struct JobStatus {
  enum class State : std::uint8_t {
    fetching,  ///< The program starts once its inputs are on its node.
    running,
    sending,  ///< The program has ended, and the device lacks some of its writes.
    done,
  };

  std::string id;
  State state = State::running;
  std::int32_t exit_status = 0;
  std::string failure;  ///< What went wrong besides the program, if anything.
  std::vector<std::string> warnings;
  FERRY_FIELDS(id, state, exit_status, failure, warnings)
};

namespace job_request {

/// Fails unless the asker may run programs.
struct Probe {
  FERRY_FIELDS()
};
/// Starts a job, unless that has been done.
struct Start {
  std::string id;
  Program program;
  std::vector<DirectoryMap> shares;
  std::string node_name;  ///< What the device calls the node, for messages.
  bool is_detached = false;
  Address provider;
  FERRY_FIELDS(id, program, shares, node_name, is_detached, provider)
};
/// From now on the job gets its directories from `provider`. The answer is a JobStatus.
struct Provide {
  std::string id;
  Address provider;
  FERRY_FIELDS(id, provider)
};
/// The job then sends ControlMessages to `follower`, from `ready` to `done`.
struct Follow {
  std::string id;
  Address follower;
  Following following;
  FERRY_FIELDS(id, follower, following)
};
/// A message from a follower. `finish` only ends the following.
struct Pass {
  std::string id;
  Address follower;
  ControlMessage message;
  FERRY_FIELDS(id, follower, message)
};
struct Stop {
  std::string id;
  bool at_once = false;
  FERRY_FIELDS(id, at_once)
};
/// Deletes a job that is done, with its output.
struct Forget {
  std::string id;
  FERRY_FIELDS(id)
};
/// The answer is a JobStatus for each job of the asker's device.
struct List {
  FERRY_FIELDS()
};

using Any = std::variant<Probe, Start, Provide, Follow, Pass, Stop, Forget, List>;

}  // namespace job_request

/// From a job to its provider.
namespace provider_request {

/// The answer is a ServedGrant, for one cache of the directory with that index.
struct Connect {
  std::uint64_t share = 0;
  FERRY_FIELDS(share)
};

/// A JobStatus tells that the job is done.
using Any = std::variant<Connect, JobStatus>;

}  // namespace provider_request

inline bool is_job_id(std::string_view text) {
  return text.size() == 8 && text.find_first_not_of("0123456789abcdef") == std::string_view::npos;
}

}  // namespace ferry::detail
