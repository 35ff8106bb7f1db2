#include "actors/hosting/registry.hpp"

#include <dlfcn.h>
#include <fmt/format.h>

#include <cstring>
#include <map>
#include <set>

#include "ferry/detail/unsaved_members.hpp"
#include "persistence/base/log.hpp"
#include "persistence/base/mutex.hpp"
#include "persistence/objects/registry.hpp"

namespace ferry::detail {
namespace {

struct Registry {
  Mutex mutex;
  std::map<std::string, const ActorType*> types FERRY_GUARDED_BY(mutex);
  std::map<std::string, std::string> fingerprints FERRY_GUARDED_BY(mutex);
  std::set<std::string> ambiguous FERRY_GUARDED_BY(mutex);
  std::size_t registrations FERRY_GUARDED_BY(mutex) = 0;
};

Registry& registry() {
  static auto* const instance = new Registry;  // Handlers may still run during exit.
  return *instance;
}

std::size_t registrations() {
  const MutexLock lock(registry().mutex);
  return registry().registrations;
}

/// The shape of each part, such as "member total" or "handler add".
std::map<std::string_view, std::string_view> parts_of(std::string_view fingerprint) {
  std::map<std::string_view, std::string_view> parts;
  while (!fingerprint.empty()) {
    const auto line = fingerprint.substr(0, fingerprint.find('\n'));
    const auto colon = std::min(line.find(": "), line.size());
    parts[line.substr(0, colon)] = line.substr(std::min(colon + 2, line.size()));
    fingerprint.remove_prefix(std::min(line.size() + 1, fingerprint.size()));
  }
  return parts;
}

}  // namespace

// This runs before main(), where nobody could catch an exception: a clash is reported on use.
bool register_type(const ActorType& type) {
  const MutexLock lock(registry().mutex);
  ++registry().registrations;
  const auto* first = registry().types.try_emplace(type.name, &type).first->second;
  if (first->version != type.version || std::strcmp(first->cpp_name, type.cpp_name) != 0) {
    registry().ambiguous.insert(type.name);
  }
  return true;
}

bool register_fingerprint(const std::string& name, const std::string& fingerprint) {
  const MutexLock lock(registry().mutex);
  return registry().fingerprints.try_emplace(name, fingerprint).second;
}

void warn_of_unsaved_member(const std::string& name) {
  log(Severity::warning,
      fmt::format(
          "{} has a member that MSGPACK_DEFINE_MAP does not list, which starts afresh after "
          "a move or a recovery (list it there, or in FERRY_TRANSIENT if that is meant)",
          name));
}

std::string fingerprint_of(const std::string& name) {
  const MutexLock lock(registry().mutex);
  const auto found = registry().fingerprints.find(name);
  return found != registry().fingerprints.end() ? found->second : "";
}

Result<> check_fingerprint(const std::string& name, const std::string& fingerprint) {
  const auto own_fingerprint = fingerprint_of(name);
  if (own_fingerprint.empty() || own_fingerprint == fingerprint) return {};
  auto own = parts_of(own_fingerprint);
  std::vector<std::string> differences;
  for (const auto& [part, shape] : parts_of(fingerprint)) {
    const auto other = own.extract(part);
    if (!other) {
      differences.push_back(fmt::format("it lacks {}", part));
    } else if (other.mapped() != shape) {
      differences.push_back(
          fmt::format("its {} is {}, and the actor's is {}", part, other.mapped(), shape));
    }
  }
  for (const auto& [part, shape] : own)
    differences.push_back(fmt::format("it has {}, which the actor lacks", part));
  if (differences.empty()) return {};
  return fail(Errc::version_mismatch,
              fmt::format("it has another build of {}: {} (load the same build there, or start it "
                          "with --allow-code in place of --load)",
                          name, fmt::join(differences, "; ")));
}

Result<> check_unambiguous(const std::string& name) {
  const MutexLock lock(registry().mutex);
  if (!registry().ambiguous.contains(name)) return {};
  return fail(Errc::invalid_argument,
              fmt::format("two actor types are called {} (rename one in its FERRY_ACTOR)", name));
}

Result<const ActorType*> find_type(const std::string& name, std::uint32_t version, bool is_home) {
  if (auto checked = check_unambiguous(name); !checked) return tl::unexpected(checked.error());
  const MutexLock lock(registry().mutex);
  const auto found = registry().types.find(name);
  if (found == registry().types.end()) {
    return fail(
        Errc::unknown_type,
        fmt::format("it has no actor type {} (start it with --allow-code, or with --load)", name));
  }
  if (is_home && version < found->second->version) {
    if (found->second->upgrade != nullptr) return found->second;
    return fail(Errc::version_mismatch,
                fmt::format("it was saved by version {} of {}, and version {} has no upgrade()",
                            version, name, found->second->version));
  }
  if (found->second->version != version) {
    return fail(
        Errc::version_mismatch,
        fmt::format("it has version {} of {}, and the actor is version {} (run one build on "
                    "both nodes)",
                    found->second->version, name, version));
  }
  return found->second;
}

std::vector<const ActorType*> registered_types() {
  const MutexLock lock(registry().mutex);
  std::vector<const ActorType*> types;
  types.reserve(registry().types.size());
  for (const auto& [name, type] : registry().types) {
    if (!is_system_type(name)) types.push_back(type);
  }
  return types;
}

Result<> load_actor_library(const std::filesystem::path& path) {
  // A bare name is a file in the current directory if there is one, else one for the loader.
  std::error_code ignored;
  const auto file = std::filesystem::exists(path, ignored) ? std::filesystem::absolute(path) : path;
  if (::dlopen(file.c_str(), RTLD_NOW | RTLD_NOLOAD) != nullptr) return {};
  const auto before = registrations() + store_registrations();
  if (::dlopen(file.c_str(), RTLD_NOW | RTLD_NODELETE) == nullptr) {
    return fail(Errc::invalid_argument, fmt::format("cannot load {}", ::dlerror()));
  }
  if (registrations() + store_registrations() == before) {
    return fail(Errc::invalid_argument,
                fmt::format("cannot load {}: it has no FERRY_ACTOR or FERRY_STORE", path.string()));
  }
  return {};
}

}  // namespace ferry::detail
