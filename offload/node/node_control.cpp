// What a node answers on its control socket.
#include <fmt/format.h>

#include <nlohmann/json.hpp>

#include "fsapi/service/file_service.hpp"
#include "offload/commands/actor_commands.hpp"
#include "offload/commands/doctor.hpp"
#include "offload/commands/file_commands.hpp"
#include "offload/commands/job_commands.hpp"
#include "offload/commands/locker_commands.hpp"
#include "offload/commands/node_commands.hpp"
#include "offload/commands/power_command.hpp"
#include "offload/commands/transfer_commands.hpp"
#include "offload/device/stored_tasks.hpp"
#include "offload/jobs/device/job_provider.hpp"
#include "offload/jobs/jobs.hpp"
#include "offload/node/node_services.hpp"

namespace ferry::detail {
namespace {

std::string describe(const JobRequest& request) {
  if (request.kind == JobRequest::Kind::exec)
    return fmt::format("exec --on {} -- {}", request.node, request.program.arguments.at(0));
  if (request.kind == JobRequest::Kind::follow) return "job " + request.job;
  std::string text = request.kind == JobRequest::Kind::mount ? "mount" : "run";
  for (const auto& map : request.maps) text += fmt::format(" {} at {}", map.volume, map.directory);
  return text;
}

}  // namespace

// A job would end with an app, whatever its user meant. But a temporary directory ends then too.
bool NodeServices::takes_jobs() const {
  const auto role = directory_.role();
  return runtime_ &&
         (role == NodeRole::server || role == NodeRole::on_demand || options_.temporary);
}

ControlServer& NodeServices::open_control() {
  if (takes_jobs()) {
    provider_ = std::make_unique<JobProvider>(JobProvider::Services{
        options_.data, options_.name, roster_, *runtime_, files_->directories(),
        files_->peer_losses(),
        [this] { return exec_ ? roster_.id() : siblings_.link_to_resident(); },
        [this] { return control_->keep_open(); }});
  }
  return control_.emplace(command_handler(), takes_jobs() ? job_handler() : nullptr,
                          sibling_handler());
}

void NodeServices::announce() {
  directory_.with_reserve([&] { control_->listen(options_.data, directory_.socket_name()); });
  directory_.announce_running(takes_jobs());
  // Until now no sibling has told this node of a change.
  siblings_.refresh();
  if (directory_.number() == 0) siblings_.refresh_all();
  directory_.end_start();
  if (provider_ && is_resident()) provider_->resume_all();
}

void NodeServices::interrupt_commands(std::chrono::milliseconds patience) {
  directory_.announce_stopping();
  if (control_) control_->interrupt_all(patience);
}

ControlServer::CommandHandler NodeServices::command_handler() {
  CommandTable table;
  add_report_commands(table, reporter());
  add_pairing_commands(table, peer_manager(), reporter());
  add_actor_commands(table, {directory_, siblings_, reporter(), roster_, runtime_.get(),
                             auto_placement_.get(), member_.get()});
  add_power_command(table, *power_, [this] {
    note_power_change();
    std::ignore = siblings_.run_on_all(R"({"command": "read power"})");
  });
  table.add("read power", [this](const nlohmann::ordered_json& /*request*/) {
    power_->read();
    note_power_change();
    return nlohmann::ordered_json::object();
  });
  if (provider_) add_job_commands(table, *provider_);
  table.add("reload", [this](const nlohmann::ordered_json& /*request*/) -> nlohmann::ordered_json {
    reload_shares();
    return {{"shares", reporter().status()["shares"]}};
  });
  if (runtime_) {
    add_doctor_command(table, *runtime_, roster_, options_);
    const FileCommandServices for_files{*volumes_,
                                        *device_volumes_.known_directories(),
                                        *device_volumes_.memory(),
                                        files_->open_files(),
                                        *mounted_,
                                        *files_->rescuer()};
    add_file_commands(table, for_files);
    add_transfer_commands(table, for_files);
    add_locker_command(table, {[this]() -> LockerRoles& { return device_volumes_.locker(); },
                               roster_, options_.data, is_resident()});
  }
  return [this, table](const std::string& request, const ToClient& to_client) {
    const std::string command = nlohmann::json::parse(request).at("command");
    const auto listed = works_on_files(command) ? running_commands_.add(command) : nullptr;
    if (command == "accept") device_volumes_.hold();
    return table.run(request, to_client);
  };
}

ControlServer::JobHandler NodeServices::job_handler() {
  const auto run_on_store_holder = [this](const std::string& command) {
    const auto holder = device_volumes_.find_holder();
    return holder == roster_.id()
               ? command_handler()(command, [](const ControlMessage&) {})
               : siblings_.run_on(number_of(holder, roster_.main_node()), command);
  };
  const MapJobServices for_maps{*volumes_,         files_->directories(), *mounted_,
                                files_->rescuer(), files_->wal_indexes(), run_on_store_holder};
  const JobRelayServices for_exec{roster_, *runtime_, *pools_, files_->peer_losses(), *provider_};
  return [this, for_maps, for_exec](const JobRequest& request, ControlChannel& client,
                                    const Descriptor& stop) {
    const auto listed = running_commands_.add(describe(request));
    if (request.kind == JobRequest::Kind::exec || request.kind == JobRequest::Kind::follow)
      return relay_job(for_exec, request, client, stop);
    run_map_job(for_maps, request, client, stop);
    return ControlMessage{ControlMessage::Kind::done};
  };
}

ControlServer::SiblingHandler NodeServices::sibling_handler() {
  return [this](const std::string& bytes, ControlChannel& asker, const Descriptor& stop) {
    const auto request = value_or_throw(decode<SiblingRequest>(bytes));
    if (const auto* attach = std::get_if<sibling::Attach>(&request)) {
      siblings_.accept(*attach, asker, stop);
    } else if (std::holds_alternative<sibling::Refresh>(request)) {
      device_volumes_.reload_roster();
      siblings_.refresh();
    } else {
      return StoredTasks(directory_, runtime_.get()).serve(request);
    }
    return std::string();
  };
}

}  // namespace ferry::detail
