#include "offload/cli/completion.hpp"

#include <fmt/core.h>

#include <nlohmann/json.hpp>
#include <set>
#include <sstream>

#include "offload/cli/node_connection.hpp"
#include "offload/cli/output.hpp"
#include "offload/config/config_file.hpp"
#include "offload/config/settings.hpp"
#include "offload/config/url.hpp"
#include "offload/jobs/device/own_jobs.hpp"

namespace ferry::cli {
namespace {

using Json = nlohmann::json;

class Completer {
 public:
  void complete(const Grammar& top, const std::vector<std::string>& words) {
    const auto* grammar = &top;
    std::optional<Grammar::Value> awaited;
    std::size_t arguments = 0;
    for (auto word = words.begin(); word + 1 != words.end(); ++word) {
      const auto command = std::ranges::find(grammar->commands, *word, &Grammar::name);
      if (*word == "--") {
        takes_files_ = true;
        return;
      }
      if (awaited) {
        if (std::exchange(awaited, std::nullopt)->name == "data")
          data_ = detail::expand_home(*word);
      } else if (grammar->options.contains(*word)) {
        awaited = grammar->options.at(*word);
      } else if (command != grammar->commands.end()) {
        grammar = &*command;
      } else if (!word->starts_with('-')) {
        ++arguments;
      }
    }
    if (awaited) return add_values(*grammar, *awaited);
    if (words.back().starts_with('-')) {
      for (const auto& [name, value] : grammar->options) candidates_.insert(name);
    } else if (arguments < grammar->arguments.size()) {
      add_values(*grammar, grammar->arguments[arguments]);
    } else if (arguments == 0) {
      for (const auto& command : grammar->commands) candidates_.insert(command.name);
    }
  }

  void print(const std::string& start) const {
    for (const auto& each : candidates_) {
      if (each.starts_with(start) && printable(each) == each) say("{}", each);
    }
    if (takes_files_) say(".");
  }

 private:
  void add_values(const Grammar& command, const Grammar::Value& value) {
    const auto is_among = [&](const std::set<std::string>& names) {
      return names.contains(value.name);
    };
    if (const auto brace = value.type.find('{'); brace != std::string::npos) {
      std::istringstream choices(value.type.substr(brace + 1, value.type.find('}') - brace - 1));
      for (std::string choice; std::getline(choices, choice, ',');) candidates_.insert(choice);
    } else if (is_among({"on", "node", "orchestrator"}) ||
               (value.name == "name" && command.name != "serve")) {
      if (value.name == "node") candidates_ = {"auto", "home", "local"};
      for (const auto& peer : ask("peers", "peers")) {
        candidates_.insert(peer.at("name"));
        if (const auto pool = peer.value("pool", "");
            peer.value("name", "").starts_with(pool + '.'))
          candidates_.insert(pool);
      }
    } else if (value.name == "job") {
      for (const auto& job : detail::OwnJobs(detail::find_data_directory(data_)).all())
        candidates_.insert(job.id);
    } else if (value.name == "actor") {
      for (const auto& actor : ask("ps", "actors")) {
        // Whoever spawned an actor chose its name, which must not turn into an option.
        const auto name = actor.value("name", "");
        const bool is_usable = !name.empty() && !name.starts_with('-') && name != "." &&
                               printable(name) == name && !actor.contains("escaped_name");
        candidates_.insert(actor.at(is_usable ? "name" : "id"));
      }
    } else if (is_among({"url", "volume", "path"})) {
      takes_files_ = true;
      for (const auto& peer : ask("peers", "peers"))
        candidates_.insert("ferry://" + peer.value("name", "") + '/');
      const auto config =
          detail::read_config_file(detail::find_data_directory(data_) / "ferry.toml");
      for (const auto& [name, volume] : config.volumes) candidates_.insert(name + '/');
    } else {
      takes_files_ = is_among({"data", "dir", "load", "share"});
    }
  }

  [[nodiscard]] Json ask(const std::string& command, const char* field) const {
    const auto data = detail::find_data_directory(data_);
    // A press of Tab must not create a node.
    if (!std::filesystem::exists(data / "store")) return Json::array();
    const Json request{{"command", command}};
    return Json::parse(NodeConnection(data, command, {}).run_command(request.dump())).at(field);
  }

  std::filesystem::path data_;
  std::set<std::string> candidates_;
  bool takes_files_ = false;
};

}  // namespace

void print_completions(const Grammar& grammar, const std::vector<std::string>& words) {
  Completer completer;
  completer.complete(grammar, words);
  completer.print(words.back());
}

}  // namespace ferry::cli
