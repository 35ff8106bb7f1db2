#include "offload/config/project_file.hpp"

#include <fcntl.h>
#include <fmt/ranges.h>
#include <sys/stat.h>

#include <fstream>

#include "fsapi/session/mirrors.hpp"
#include "offload/config/config_values.hpp"
#include "persistence/base/file_io.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

/// One text stands for a list of one.
std::vector<std::string> texts_of(const toml::node& value) {
  std::vector<std::string> texts;
  if (!value.is_array()) texts.push_back(text_of(value));
  if (value.is_array()) {
    for (const auto& each : *value.as_array()) texts.push_back(text_of(each));
  }
  if (std::ranges::any_of(texts, [](const auto& text) {
        return text.empty() || text.find('\0') != std::string::npos;
      }))
    throw Error(Errc::invalid_argument, "it has an entry that is empty, or has a NUL");
  return texts;
}

fs::path directory_at(const std::string& text, const fs::path& file) {
  std::error_code error;
  auto path = fs::canonical(file.parent_path() / expand_home(text), error);
  if (!error && !fs::is_directory(path, error))
    error = std::make_error_code(std::errc::not_a_directory);
  if (error) throw Error::from_errno(error.value(), "cannot share " + text);
  return path;
}

std::string scratch_path_of(const std::string& text) {
  auto path = without_slash(fs::path(text).lexically_normal());
  if (path.empty() || path.starts_with('/') || path == "." || is_at_or_below(path, ".."))
    throw Error(Errc::invalid_argument, text + " is not a directory below the root");
  return path;
}

std::vector<std::string> variables_of(const toml::node& value) {
  auto entries = value.is_table() ? std::vector<std::string>() : texts_of(value);
  if (value.is_table()) {
    for_each_key(value, [&](const std::string& name, const toml::node& each) {
      entries.push_back(name + "=" + quantity_of(each));
    });
  }
  if (std::ranges::any_of(entries, [](const auto& entry) { return entry.starts_with('='); }))
    throw Error(Errc::invalid_argument, "a variable has no name");
  return entries;
}

void read_settings(const toml::table& table, Project& project) {
  const auto& file = project.file;
  apply_all({{"on", [&](const toml::node& value) { project.node = text_of(value); }},
             {"root",
              [&](const toml::node& value) { project.root = directory_at(text_of(value), file); }},
             {"share",
              [&](const toml::node& value) {
                for (const auto& text : texts_of(value))
                  project.shares.push_back(directory_at(text, file));
              }},
             {"exclude", [&](const toml::node& value) { project.excluded = texts_of(value); }},
             {"scratch",
              [&](const toml::node& value) {
                for (const auto& text : texts_of(value))
                  project.scratch.push_back(scratch_path_of(text));
              }},
             {"env", [&](const toml::node& value) { project.environment = variables_of(value); }}},
            table);
}

void note_privileges(Project& project, const struct stat& status) {
  auto& privileges = project.privileges;
  auto shared = project.shares;
  shared.insert(shared.begin(), project.root);
  for (const auto& directory : shared) {
    if (!is_within(directory, project.file.parent_path()))
      privileges.push_back("shares " + directory.string());
  }
  for (const auto& entry : project.environment)
    privileges.push_back((entry.find('=') == std::string::npos ? "passes on " : "sets ") + entry);
  // In a directory such as /tmp, anybody could make it share more than the user has in mind.
  if (status.st_uid != ::geteuid()) privileges.emplace_back("belongs to another user");
}

fs::path approval_path(const fs::path& data, const Project& project) {
  return data / "approved" / project.file.relative_path();
}

/// What the user approves. It has the privileges too, as a symlink in the project can change where
/// a path leads while the file stays the same.
std::string approval_text(const Project& project) {
  return fmt::format("{}\n{}", fmt::join(project.privileges, "\n"), project.text);
}

}  // namespace

std::optional<Project> find_project(const fs::path& directory) {
  struct stat start{};
  ::stat(directory.c_str(), &start);
  for (auto above = directory; above.has_relative_path(); above = above.parent_path()) {
    struct stat status{};
    if (::stat(above.c_str(), &status) != 0 || status.st_dev != start.st_dev) break;
    Project project{.file = above / project_file_name, .root = above};
    if (::lstat(project.file.c_str(), &status) != 0) continue;
    read_toml_file(project.file, [&](const toml::table& table, const std::string& text) {
      project.text = text;
      read_settings(table, project);
    });
    note_privileges(project, status);
    return project;
  }
  return std::nullopt;
}

bool is_approved(const fs::path& data, const Project& project) {
  std::ifstream file(approval_path(data, project), std::ios::binary);
  const std::string approved(std::istreambuf_iterator<char>(file), {});
  return project.privileges.empty() || approved == approval_text(project);
}

void approve(const fs::path& data, const Project& project) {
  const auto path = approval_path(data, project);
  std::error_code ignored;
  if (fs::create_directories(data, ignored)) fs::permissions(data, fs::perms::owner_all, ignored);
  fs::create_directories(path.parent_path(), ignored);
  const Descriptor file(::open(path.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600));
  if (!file) throw Error::from_errno(errno, "cannot write " + path.string());
  write_fully(file, 0, approval_text(project));
}

}  // namespace ferry::detail
