#include "offload/cli/connection.hpp"

#include <atomic>
#include <csignal>

#include "offload/control/commands.hpp"
#include "offload/control/socket.hpp"
#include "offload/station.hpp"

namespace ferry::cli {
namespace {

using namespace std::chrono_literals;
using detail::Clock;

/// Covers a node that is starting or stopping, and another command that is joining.
constexpr auto patience = 15s;

// `ferry serve & ferry invite` must not give out a token before the node knows its address.
constexpr auto wait_for_new_address = 1s;
constexpr auto wait_for_first_address = 5s;

/// How long an interrupted copy may wait for a silent peer before it is made to fail.
constexpr auto tidying_time = 5s;

std::atomic<int> caught_signal = 0;

bool interrupted() { return caught_signal != 0; }

/// The first signal lets a copy remove its part files. The second ends the process.
void catch_signals() {
  struct sigaction action{};
  action.sa_handler = [](int number) { caught_signal = number; };
  action.sa_flags = static_cast<int>(SA_RESETHAND | SA_RESTART);
  ::sigaction(SIGINT, &action, nullptr);
  ::sigaction(SIGTERM, &action, nullptr);
  // Under nohup it stays ignored.
  if (std::signal(SIGHUP, SIG_IGN) != SIG_IGN) ::sigaction(SIGHUP, &action, nullptr);
  std::signal(SIGXFSZ, SIG_IGN);
}

/// Other commands are answered too meanwhile, or they would wait for the whole of a long copy.
std::string run_as_node(detail::Station& station, const std::string& request) {
  station.start(detail::Station::Role::command);
  detail::ControlServer others(station.options().data,
                               [&](const std::string& text, const detail::Interrupted& given_up) {
                                 return run_command(station, text, given_up);
                               });
  auto answer =
      std::async(std::launch::async, [&] { return run_command(station, request, interrupted); });
  while (answer.wait_for(50ms) != std::future_status::ready && !interrupted()) {
  }
  if (answer.wait_for(tidying_time) != std::future_status::ready) station.stop();
  return answer.get();
}

std::string find_answer(const std::filesystem::path& data, const std::string& command,
                        const std::string& request) {
  const auto start = Clock::now();
  const bool invites = command == "invite";
  for (auto leave_free_until = invites ? start + wait_for_new_address : start; !interrupted();) {
    if (auto answer = detail::ask_running_node(data, request, interrupted)) return *answer;
    if (Clock::now() < leave_free_until) {
      std::this_thread::sleep_for(10ms);
      continue;
    }
    try {
      detail::Station station({.data = data}, 50ms);
      if (detail::works_on_files(command)) return run_as_node(station, request);
      leave_free_until = start + wait_for_first_address;
      if (!invites || !station.address_to_invite_to().empty() || Clock::now() >= leave_free_until) {
        return run_command(station, request, interrupted);
      }
    } catch (const Error& error) {
      if (error.code() != Errc::busy || Clock::now() > start + patience) throw;
    }
  }
  return {};
}

}  // namespace

std::vector<std::string> store_entries() {
  std::vector<std::string> entries;
  for (const auto& [name, value] : detail::Caller().environment)
    entries.push_back(name + '=' += value);
  return entries;
}

std::string ask_node(const std::filesystem::path& data, const std::string& command,
                     const std::string& request) {
  // Or a lock in a store would stay until it runs out.
  if (command == "cp" || command == "sync") catch_signals();
  auto answer = find_answer(data, command, request);
  // A shell stops its script only if the command died of the signal.
  if (interrupted()) std::raise(caught_signal);
  return answer;
}

}  // namespace ferry::cli
