#include "tests/remote/client.hpp"

#include "actors/hosting/registry.hpp"
#include "offload/config/store_spec.hpp"
#include "persistence/filters/layers.hpp"

namespace ferry::test {
namespace {

std::string with_plugin(const std::string& config) {
  const bool needs_it = config.find("folder://") != std::string::npos;
  return (needs_it ? "load = '" FERRY_FOLDER_STORE "'\n" : "") + config;
}

}  // namespace

int errno_from(const std::function<void()>& code) try {
  code();
  return 0;
} catch (const Error& error) {
  return error.os_error();
}

Bare::Bare(const std::string& config, const std::string& writer) {
  write_file(scratch_ / "ferry.toml", with_plugin(config));
  const auto read = detail::read_config_file(scratch_ / "ferry.toml");
  for (const auto& each : read.options.load)
    detail::value_or_throw(detail::load_actor_library(each));
  store = detail::StoreSpec(read.volumes.at("v"), read, detail::own_store_variables())
              .connect(writer, scratch_.path())
              .store;
}

std::string Bare::put(const std::string& path, const std::string& bytes,
                      const Expected& expected) const {
  return store->put(path, detail::upload_of(bytes), expected);
}

std::string Bare::get(const std::string& path, std::uint64_t offset, std::uint64_t length) const {
  return detail::get_bytes(*store, path, "", offset, length);
}

Files Bare::files(const std::string& directory) const {
  Files found;
  for (const auto& each : store->query(directory, "")) {
    const auto path = detail::join_path(directory, each.name);
    found.merge(each.is_directory ? files(path) : Files{{path, get(path)}});
  }
  return found.empty() && !directory.empty() ? Files{{directory + "/", ""}} : found;
}

void Client::configure(const std::string& config) const {
  write_file(data / "ferry.toml", with_plugin(config));
}

Words Client::command(const Words& words) const {
  return Words{"env", "-C", here.path(), FERRY_PROGRAM, words.front(), "--data", data.path()} +
         Words(words.begin() + 1, words.end());
}

std::string Client::must(const Words& words) const {
  const auto finished = ferry(words);
  if (finished.status != 0) throw std::runtime_error(finished.err);
  return finished.out;
}

Directory& Client::volume() {
  if (!node_) node_.emplace(NodeOptions{.data = data.path()});
  if (!volume_.is_open()) volume_ = node_->open_volume("v");
  return volume_;
}

Files Client::files(const std::string& directory) {
  Files found;
  for (const auto& [name, status] : volume().list(directory)) {
    const auto path = directory == "." ? name : detail::join_path(directory, name);
    found.merge(status.type == FileType::directory ? files(path) : Files{{path, read(path)}});
  }
  return found.empty() && directory != "." ? Files{{directory + "/", ""}} : found;
}

std::string Client::state(const std::string& path) const {
  const auto line = must({"ls", "v/" + path});
  return line.substr(0, line.find(' '));
}

}  // namespace ferry::test
