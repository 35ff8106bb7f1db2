#include "offload/commands/node_commands.hpp"

#include <fmt/core.h>

#include <nlohmann/json.hpp>

namespace ferry::detail {
namespace {

using Json = nlohmann::ordered_json;

RightsChange rights_in(const Json& request) {
  RightsChange change;
  for (const std::string name : request.value("rights", Json::array())) {
    change.is_everything |= name == "all";
    if (name != "all") change.rights.push_back(value_or_throw(parse_right(name)));
  }
  for (const std::string name : request.value("shares", Json::array()))
    change.shares[name] = ShareAccess::read_write;
  for (const std::string name : request.value("read_only_shares", Json::array())) {
    if (!change.shares.emplace(name, ShareAccess::read_only).second &&
        change.shares[name] != ShareAccess::read_only) {
      throw Error(Errc::invalid_argument,
                  fmt::format("the share {} is given both with and without read-only", name));
    }
  }
  for (const std::string name : request.value("services", Json::array()))
    change.services.insert(name);
  return change;
}

}  // namespace

void add_report_commands(CommandTable& table, const NodeReporter& reporter) {
  table.add("status", [reporter](const Json& /*request*/) { return reporter.status(); });
  table.add("ps", [reporter](const Json& /*request*/) { return reporter.actors(); });
  table.add("peers", [reporter](const Json& /*request*/) { return reporter.peers(); });
  table.add("own ps", [reporter](const Json& /*request*/) { return reporter.own_actors(); });
  table.add("own caches", [reporter](const Json& /*request*/) { return reporter.own_caches(); });
  table.add("own peers", [reporter](const Json& /*request*/) { return reporter.own_peers(); });
  table.add("remotes", [reporter](const Json& /*request*/) { return reporter.remote_volumes(); });
}

void add_pairing_commands(CommandTable& table, const PeerManager& peers,
                          const NodeReporter& reporter) {
  table.add("invite", [peers, reporter](const Json& request) -> Json {
    const auto named = rights_in(request);
    const auto rights = named.is_empty() ? PeerRights::all() : named.added_to({});
    const auto token =
        peers.invite(std::chrono::seconds(request.at("seconds").get<std::int64_t>()), rights);
    return {{"token", token},
            {"addresses", parse_token(token)->addresses},
            {"rights", rights.text()},
            {"warnings", reporter.unoffered(named)}};
  });
  table.add("allow", [peers, reporter](const Json& request) {
    const auto named = rights_in(request);
    auto result = reporter.peer(peers.change_rights(
        request.at("name"), [&](const PeerRights& old) { return named.added_to(old); }));
    result["warnings"] = reporter.unoffered(named);
    return result;
  });
  table.add("deny", [peers, reporter](const Json& request) {
    const auto named = rights_in(request);
    return reporter.peer(peers.change_rights(
        request.at("name"), [&](const PeerRights& old) { return named.taken_from(old); }));
  });
  table.add("join", [peers, reporter](const Json& request) {
    return reporter.peer(
        peers.join(request.at("token"), request.at("name"), request.at("address")));
  });
  table.add("address", [peers, reporter](const Json& request) {
    return reporter.peer(peers.set_address(request.at("name"), request.at("address")));
  });
  table.add("forget", [peers](const Json& request) -> Json {
    peers.forget(request.at("name"));
    return {{"name", request.at("name")}};
  });
}

}  // namespace ferry::detail
