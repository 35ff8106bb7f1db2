#include "persistence/objects/clients/aws_profile.hpp"

#include <fmt/core.h>

#include <cerrno>
#include <fstream>

#include "persistence/base/paths.hpp"
#include "persistence/objects/clients/text.hpp"

namespace ferry::detail {
namespace {

/// A setting that is indented below another, as endpoint_url is below s3, has the key "s3.NAME".
using Section = std::map<std::string, std::string>;
using Sections = std::map<std::string, Section>;

/// "profile  'my work'" is the same section as "profile my work".
std::string section_name(std::string text) {
  std::erase_if(text, [](char each) { return each == '"' || each == '\''; });
  text = trimmed(text);
  const auto blank = text.find_first_of(" \t");
  return blank == std::string::npos ? text
                                    : text.substr(0, blank) + " " + trimmed(text.substr(blank));
}

Sections read_sections(const std::string& path) {
  Sections sections;
  std::ifstream file(path);
  Section* section = nullptr;
  std::string outer;  // The last setting with no value, which may have others indented below it.
  std::size_t outer_indent = 0;
  for (std::string raw; std::getline(file, raw);) {
    if (raw.starts_with("\xef\xbb\xbf")) raw.erase(0, 3);
    const auto line = trimmed(raw);
    if (line.empty() || line.starts_with('#') || line.starts_with(';')) continue;
    const auto indent = raw.find_first_not_of(" \t");
    if (indent <= outer_indent || line.starts_with('[')) outer.clear();
    if (line.starts_with('[')) {
      section = &sections[section_name(line.substr(1, line.find(']') - 1))];
    } else if (const auto equals = line.find('='); section != nullptr && equals < line.size()) {
      const auto key = lower_case(trimmed(line.substr(0, equals)));
      const auto value = trimmed(line.substr(equals + 1));
      (*section)[outer + key] = value;
      if (value.empty() && outer.empty())
        std::tie(outer, outer_indent) = std::pair(key + ".", indent);
    }
  }
  return sections;
}

std::string path_of(const StoreSettings& settings, const std::string& variable, const char* name) {
  auto path = settings.option(variable, variable);
  if (path.empty()) path = fmt::format("~/.aws/{}", name);
  if (!path.starts_with("~/")) return path;
  const auto home = settings.option("HOME", "HOME");
  return home.empty() ? "" : home + path.substr(1);
}

/// The environment's profile is meant for other programs too, and a public bucket needs none.
void note_problem(StoreSettings& settings, const std::string& problem) {
  if (settings.options.contains("profile")) throw store_error(EINVAL, problem);
  settings.options[profile_problem_option] = problem;
}

void fill_in_keys(StoreSettings& settings, Section& profile, const std::string& name,
                  bool is_named) {
  // With a role, the profile's own keys are only those that ask for the role's.
  if (!profile["aws_access_key_id"].empty() && profile["role_arn"].empty()) {
    settings.user = profile["aws_access_key_id"];
    settings.password = profile["aws_secret_access_key"];
    settings.options["session_token"] = profile["aws_session_token"];
    if (!is_named) settings.options[default_keys_option] = "yes";
    return;
  }
  for (const auto* way : {"role_arn", "sso_session", "sso_start_url", "credential_process"}) {
    if (!is_named || profile[way].empty()) continue;
    return note_problem(settings,
                        fmt::format("the AWS profile {0} gets its keys by {1}, which Ferry "
                                    "cannot (set the variables that `aws configure "
                                    "export-credentials --profile {0} --format env` prints)",
                                    name, way));
  }
}

}  // namespace

void fill_in_from_aws_profile(StoreSettings& settings) {
  auto name = settings.option("profile", "AWS_PROFILE");
  if (name.empty()) name = settings.option("profile", "AWS_DEFAULT_PROFILE");
  const bool is_named = !name.empty();
  if (!is_named) name = "default";
  const auto keys_path = path_of(settings, "AWS_SHARED_CREDENTIALS_FILE", "credentials");
  const auto config_path = path_of(settings, "AWS_CONFIG_FILE", "config");
  auto keys = read_sections(keys_path);
  auto config = read_sections(config_path);
  const auto in_config = section_name("profile " + name);
  const bool needs_keys = settings.user.empty() && settings.password.empty();
  if (needs_keys && name != "default" && !keys.contains(name) && !config.contains(in_config)) {
    note_problem(settings, fmt::format("there is no AWS profile {} in {} or {}", name, keys_path,
                                       config_path));
  }
  // Where both files have a setting, the one in credentials counts.
  auto profile = keys[name];
  profile.merge(config[in_config]);
  if (name == "default") profile.merge(config[name]);

  if (needs_keys) fill_in_keys(settings, profile, name, is_named);
  if (settings.option("region", "AWS_REGION").empty() &&
      settings.option("region", "AWS_DEFAULT_REGION").empty() && !profile["region"].empty()) {
    settings.options["region"] = profile["region"];
  }
  // Keys from elsewhere are not for the server of a profile that nobody named. A variable that is
  // set and empty stands for Amazon's own endpoint.
  if ((!needs_keys && !is_named) || settings.environment.contains("AWS_ENDPOINT_URL_S3")) return;
  auto& endpoint = settings.options["endpoint"];
  if (endpoint.empty()) endpoint = config["services " + profile["services"]]["s3.endpoint_url"];
  if (endpoint.empty()) endpoint = profile["s3.endpoint_url"];
  if (endpoint.empty()) endpoint = profile["endpoint_url"];
}

}  // namespace ferry::detail
