#include "offload/cli/job_client.hpp"

#include "offload/cli/output.hpp"

namespace ferry::cli {
namespace {

using detail::ControlMessage;
using detail::JobRequest;
using Kind = ControlMessage::Kind;

const char* command_of(const JobRequest& request) {
  if (request.kind == JobRequest::Kind::mount) return "mount";
  return request.kind == JobRequest::Kind::run ? "run" : "exec";
}

std::vector<std::string> volumes_of(const JobRequest& request) {
  std::vector<std::string> volumes;
  for (const auto& map : request.maps) {
    if (!map.volume.empty()) volumes.push_back(map.volume);
  }
  return volumes;
}

}  // namespace

JobClient::JobClient(const std::filesystem::path& data, const JobRequest& request)
    : connection_(data, command_of(request), volumes_of(request)) {
  node().send({Kind::job, 0, encode(request).bytes});
  if (request.kind == JobRequest::Kind::exec || request.kind == JobRequest::Kind::follow) return;
  auto answer = receive();
  while (answer.kind == Kind::warning) answer = receive();
  preload_setting_ = answer.bytes;
  if (answer.kind == Kind::ready) return;
  std::ignore = finish({.size = answer.size}, 1);
  throw std::runtime_error(answer.bytes);
}

ControlMessage JobClient::receive() {
  auto message = node().receive().value_or(ControlMessage{Kind::done, 1, "its node has ended"});
  if (message.kind == Kind::warning) complain(message.bytes);
  return message;
}

int JobClient::finish(const ControlMessage& done, int status) const {
  if (!done.bytes.empty()) complain(done.bytes);
  // A node with no other client now exits. Waiting for that leaves the directory free.
  if (done.size == 0) connection_.await_node_process();
  return status == 0 && !done.bytes.empty() ? 1 : status;
}

}  // namespace ferry::cli
