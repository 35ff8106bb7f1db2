#include "offload/commands/job_commands.hpp"

#include <fmt/ranges.h>
#include <nlohmann/json.hpp>

#include "actors/runtime/promise.hpp"
#include "offload/jobs/device/job_provider.hpp"
#include "persistence/base/shell_word.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;
using Json = nlohmann::ordered_json;

constexpr auto wait_for_nodes = 3s;
// In the order of JobStatus::State.
constexpr std::array states{"fetching", "running", "sending", "done"};

/// What the nodes of the unfinished jobs say of them, as far as they answer soon.
std::map<std::string, JobStatus> ask_nodes(JobProvider& provider, const std::vector<OwnJob>& jobs) {
  std::map<std::string, std::shared_ptr<Promise>> asked;
  for (const auto& job : jobs) {
    if (job.outcome || asked.contains(job.node)) continue;
    if (const auto node = as_result([&] { return provider.node_called(job.node); }))
      asked[job.node] = provider.ask(*node, job_request::List());
  }
  std::map<std::string, JobStatus> statuses;
  const auto deadline = Clock::now() + wait_for_nodes;
  for (const auto& [node, promise] : asked) {
    const auto* reply = promise->wait(std::max<Duration>(deadline - Clock::now(), 0s));
    if (reply == nullptr || !*reply) continue;
    for (auto& status : value_or_throw(decode<std::vector<JobStatus>>((*reply)->bytes)))
      statuses[status.id] = std::move(status);
  }
  return statuses;
}

Json describe(const OwnJob& job, const std::optional<JobStatus>& status, bool is_to_stop) {
  std::vector<std::string> words;
  words.reserve(job.arguments.size());
  for (const auto& argument : job.arguments) words.push_back(shell_word(argument));
  const bool has_ended = status && status->state > JobStatus::State::running;
  const auto* state = status ? states.at(static_cast<std::size_t>(status->state) % states.size())
                      : is_to_stop ? "stopping"
                                   : "unreachable";
  return {{"id", job.id},
          {"node", job.node},
          {"state", state},
          {"status", has_ended ? Json(status->exit_status) : Json()},
          {"failure", status ? status->failure : ""},
          {"started", std::chrono::floor<std::chrono::seconds>(job.started_at).count()},
          {"command", fmt::format("{}", fmt::join(words, " "))}};
}

Json list_jobs(JobProvider& provider) {
  provider.resume_all();
  const auto statuses = ask_nodes(provider, provider.records().all());
  auto list = Json::array();
  for (const auto& job : provider.records().all()) {
    const auto found = statuses.find(job.id);
    const auto status = job.outcome || found == statuses.end() ? job.outcome : found->second;
    list.push_back(
        describe(job, status, provider.records().wish_for(job.id) != OwnJobs::Wish::none));
  }
  return {{"jobs", std::move(list)}};
}

}  // namespace

void add_job_commands(CommandTable& table, JobProvider& provider) {
  table.add("jobs", [&provider](const Json& /*request*/) { return list_jobs(provider); });
}

}  // namespace ferry::detail
