#include "offload/config/store_spec.hpp"

#include <fmt/core.h>
#include <sodium.h>

#include <cerrno>
#include <fstream>

#include "persistence/base/file_types.hpp"
#include "persistence/filters/layers.hpp"
#include "persistence/objects/clients/aws_profile.hpp"
#include "persistence/objects/disk.hpp"

namespace ferry::detail {
namespace {

std::string first_of(const Environment& environment, std::initializer_list<const char*> names) {
  for (const auto* name : names) {
    const auto found = environment.find(name);
    if (found != environment.end() && !found->second.empty()) return found->second;
  }
  return {};
}

std::string hash_of(const std::string& text) {
  std::string hash(crypto_generichash_BYTES, '\0');
  ::crypto_generichash(reinterpret_cast<unsigned char*>(hash.data()), hash.size(),
                       reinterpret_cast<const unsigned char*>(text.data()), text.size(), nullptr,
                       0);
  return hash;
}

}  // namespace

std::string read_secret(const StoreConfig::Secret& secret) {
  if (secret.file.empty()) return secret.text;
  std::ifstream file(secret.file, std::ios::binary);
  if (!file) throw Error::from_errno(errno, "cannot read " + secret.file.string());
  std::array<char, 4096> line{};
  file.getline(line.data(), line.size());
  std::string text = line.data();
  const bool is_whole = !file.fail() && std::ssize(text) + (file.eof() ? 0 : 1) == file.gcount();
  if (text.ends_with('\r')) text.pop_back();
  if (text.starts_with("\xef\xbb\xbf")) text.erase(0, 3);
  if (text.empty() || !is_whole) {
    throw Error(Errc::invalid_argument,
                secret.file.string() + " must have the secret as its first line, in text");
  }
  return text;
}

StoreSpec::StoreSpec(const Url& url, StoreConfig config, const Environment& environment)
    : url_(url), config_(std::move(config)), key_(read_secret(config_.encryption_key)) {
  if (!url.is_store()) url_ = {.scheme = "file", .host = "/" + without_slash(url.path.substr(1))};
  settings_ = {url_.scheme,
               url_.host,
               url.user.empty() ? config_.user : url.user,
               read_secret(config_.password),
               config_.options,
               environment};
  if (url_.scheme == "file" || url_.scheme == "rclone") return;
  const auto fill_in = [&](std::string& value, std::initializer_list<const char*> names) {
    if (value.empty()) value = first_of(environment, names);
  };
  if (url_.scheme == "s3") {
    if (settings_.options.contains("profile")) fill_in_from_aws_profile(settings_);
    if (settings_.password.empty())
      fill_in(settings_.options["session_token"], {"AWS_SESSION_TOKEN"});
    fill_in(settings_.options["endpoint"], {"AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"});
    fill_in(settings_.user, {"AWS_ACCESS_KEY_ID"});
    fill_in(settings_.password, {"AWS_SECRET_ACCESS_KEY"});
  }
  fill_in(settings_.user, {"FERRY_USER"});
  fill_in(settings_.password, {"FERRY_PASSWORD"});
  if (url_.scheme == "s3") fill_in_from_aws_profile(settings_);
}

StoreSpec::StoreSpec(const NamedVolume& volume, const Config& config,
                     const Environment& environment) {
  config_ = volume.store.value_or(StoreConfig());
  if (!config_.is_mash_up()) {
    *this = StoreSpec(value_or_throw(parse_url(volume.url)), config_, environment);
    return;
  }
  for (const auto* parts : {&config_.folders, &config_.types}) {
    for (const auto& [key, name] : *parts) {
      if (std::ranges::count(part_names_, name) > 0) continue;
      part_names_.push_back(name);
      parts_.emplace_back(is_url(name) ? NamedVolume{name} : config.volumes.at(name), config,
                          environment);
    }
  }
}

StorePtr StoreSpec::open(const std::string& writer, const std::filesystem::path& scratch,
                         const std::shared_ptr<KnownDirectories>& directories) const {
  if (config_.is_mash_up()) {
    std::map<std::string, StorePtr> stores;
    for (std::size_t index = 0; index < parts_.size(); ++index) {
      stores[part_names_[index]] = parts_[index].open(writer, scratch, directories);
    }
    const auto opened = [&](const std::map<std::string, std::string>& names) {
      std::map<std::string, StorePtr> parts;
      for (const auto& [key, name] : names) parts[key] = stores.at(name);
      return parts;
    };
    return rooted_at(mash_up(opened(config_.folders), opened(config_.types)), "",
                     config_.read_only);
  }
  auto settings = settings_;
  settings.writer = writer;
  const auto plugin = directories && url_.scheme == "file" ? open_disk_store(settings, directories)
                                                           : open_plugin(settings);
  auto store = rooted_at(guarded(with_retries_of(plugin), writer, config_.locks), url_.path,
                         config_.read_only);
  if (!key_.empty()) store = encrypted(store, key_, config_.encryption_salt);
  return config_.compress ? compressed(store, scratch) : store;
}

OfflineCache::Connection StoreSpec::connect(
    const std::string& writer, const std::filesystem::path& scratch,
    const std::shared_ptr<KnownDirectories>& directories) const {
  return {with_renames(open(writer, scratch, directories), scratch), config_.cache,
          [spec = *this](const std::string& path, const std::string& version) {
            return spec.source_of(path, version);
          }};
}

std::string StoreSpec::account() const {
  // A bucket is the same for all its keys, but each user of a server has a home of their own.
  const bool has_user = !settings_.user.empty() && url_.scheme != "s3";
  return fmt::format("{}://{}{}{}", url_.scheme, has_user ? settings_.user + "@" : "", url_.host,
                     endpoint().empty() ? "" : " at " + without_slash(endpoint()));
}

bool StoreSpec::has_password() const {
  return !settings_.password.empty() || std::ranges::any_of(parts_, &StoreSpec::has_password);
}

bool StoreSpec::was_given_password() const {
  return (!settings_.password.empty() && !settings_.options.contains(default_keys_option)) ||
         std::ranges::any_of(parts_, &StoreSpec::was_given_password);
}

bool StoreSpec::has_config_of(const StoreSpec& other) const {
  return config_ == other.config_ && key_ == other.key_ &&
         std::tie(url_.scheme, url_.host, url_.path) ==
             std::tie(other.url_.scheme, other.url_.host, other.url_.path) &&
         std::ranges::equal(parts_, other.parts_, &StoreSpec::has_config_of);
}

bool StoreSpec::operator==(const StoreSpec& other) const {
  const auto tied = [](const StoreSettings& each) {
    return std::tie(each.user, each.password, each.options, each.environment);
  };
  return has_config_of(other) && tied(settings_) == tied(other.settings_) && parts_ == other.parts_;
}

std::pair<const StoreSpec*, std::string> StoreSpec::part_for(const std::string& path) const {
  const auto [name, rest] =
      part_by_folder(config_.folders, path)
          .value_or(std::pair(entry_for_type(config_.types, path).value_or(""), path));
  const auto found = std::ranges::find(part_names_, name);
  if (found == part_names_.end()) return {};
  return {&parts_[static_cast<std::size_t>(found - part_names_.begin())], rest};
}

bool StoreSpec::is_local() const {
  return config_.is_mash_up() ? std::ranges::all_of(parts_, &StoreSpec::is_local)
                              : url_.scheme == "file";
}

std::set<std::string> StoreSpec::directories() const {
  std::set<std::string> all;
  if (url_.scheme == "file") all.insert(url_.host);
  for (const auto& part : parts_) all.merge(part.directories());
  return all;
}

std::string StoreSpec::directory_of(const std::string& path) const {
  if (!config_.is_mash_up()) return url_.scheme == "file" ? url_.host : "";
  const auto [part, rest] = part_for(path);
  return part != nullptr ? part->directory_of(rest) : "";
}

StoreSource StoreSpec::source_of(const std::string& path, const std::string& version) const {
  if (config_.is_mash_up()) {
    const auto [part, rest] = part_for(path);
    return part != nullptr ? part->source_of(rest, version) : StoreSource();
  }
  StoreSource source{account(), join_path(url_.path, path), version};
  if (!key_.empty()) source.volume += " encrypted below " + url_.path;
  if (config_.compress) source.volume += " compressed";
  // A hash of a password could be guessed at, but an S3 secret is long and random.
  if (url_.scheme == "s3" && has_password()) {
    source.proof = hash_of(hash_of(settings_.password) + hash_of(key_) + hash_of(source.volume) +
                           hash_of(source.path) + hash_of(version));
  }
  return source;
}

std::optional<std::string> StoreSpec::path_of(const StoreSource& source) const {
  if (config_.is_mash_up() || !is_at_or_below(source.path, url_.path) || source.path == url_.path) {
    return std::nullopt;
  }
  const auto path = source.path.substr(url_.path.empty() ? 0 : url_.path.size() + 1);
  const auto own = source_of(path, source.version);
  const bool is_proven =
      !own.proof.empty() && own.proof.size() == source.proof.size() &&
      ::sodium_memcmp(own.proof.data(), source.proof.data(), own.proof.size()) == 0;
  return own.volume == source.volume && (config_.for_peers || is_proven) ? std::optional(path)
                                                                         : std::nullopt;
}

}  // namespace ferry::detail
