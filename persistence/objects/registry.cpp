#include "persistence/objects/registry.hpp"

#include <fmt/core.h>
#include <xxhash.h>

#include <cerrno>

#include "persistence/base/mutex.hpp"
#include "persistence/base/paths.hpp"

namespace ferry {
namespace {

using namespace std::chrono_literals;

/// How far a server's clock may be behind for a fresh write still to be seen as one.
constexpr auto clock_skew = 5min;

struct Registry {
  detail::Mutex mutex;
  std::map<std::string, StoreFactory> factories FERRY_GUARDED_BY(mutex);
  std::size_t registrations FERRY_GUARDED_BY(mutex) = 0;
};

Registry& registry() {
  static auto* const instance = new Registry;  // Transfers may still run during exit.
  return *instance;
}

}  // namespace

std::string StoreSettings::option(const std::string& key, const std::string& variable) const {
  if (const auto found = options.find(key); found != options.end()) return found->second;
  const auto found = environment.find(variable);
  return found != environment.end() ? found->second : "";
}

std::optional<ObjectInfo> ObjectStore::stat(const std::string& path) try {
  const auto leaf = detail::leaf_of(path);
  for (auto& info : query(detail::parent_of(path), leaf)) {
    if (info.name == leaf) return std::move(info);
  }
  return std::nullopt;
} catch (const Error& error) {
  if (error.os_error() != ENOENT && error.os_error() != ENOTDIR) throw;
  return std::nullopt;
}

std::string ObjectStore::rename(const std::string& /*from*/, const std::string& /*to*/,
                                const Expected& /*expected_from*/,
                                const Expected& /*expected_to*/) {
  throw store_error(EXDEV, "the store cannot rename");
}

void ObjectStore::lock(const std::string& /*path*/, std::chrono::seconds /*time*/) {
  throw store_error(ENOTSUP, "the store has no locks");
}

void ObjectStore::unlock(const std::string& /*path*/) {}
void ObjectStore::check_path(const std::string& /*path*/) {}

Error store_error(int os_error, const std::string& message) {
  const auto code = os_error == EHOSTUNREACH ? Errc::unreachable
                    : os_error == EBUSY      ? Errc::busy
                                             : Error::from_errno(os_error, "").code();
  return {code, message, os_error};
}

// NOLINTNEXTLINE(performance-unnecessary-value-param): it is moved
bool register_store(const std::string& scheme, StoreFactory factory) {
  const detail::MutexLock lock(registry().mutex);
  ++registry().registrations;
  return registry().factories.try_emplace(detail::lower_case(scheme), std::move(factory)).second;
}

namespace detail {

void check_listing(std::size_t entries) {
  if (entries <= most_listed) return;
  throw Error(Errc::limit, fmt::format("it has over {} entries", most_listed), EOVERFLOW);
}

std::vector<std::string> store_schemes() {
  const MutexLock lock(registry().mutex);
  std::vector<std::string> schemes;
  schemes.reserve(registry().factories.size());
  for (const auto& [scheme, factory] : registry().factories) schemes.push_back(scheme);
  return schemes;
}

std::size_t store_registrations() {
  const MutexLock lock(registry().mutex);
  return registry().registrations;
}

StorePtr open_plugin(const StoreSettings& settings) {
  MutexLock lock(registry().mutex);
  const auto found = registry().factories.find(settings.scheme);
  if (found == registry().factories.end()) {
    throw Error(Errc::invalid_argument, fmt::format("no plug-in opens {}://", settings.scheme));
  }
  const auto& factory = found->second;  // Factories are never removed.
  lock.unlock();
  return factory(settings);
}

Upload upload_of(std::string_view bytes) {
  return {bytes.size(), [bytes](std::uint64_t offset, std::span<char> buffer) {
            bytes.copy(buffer.data(), buffer.size(), offset);
          }};
}

Upload joined(Upload first, Upload second) {
  const auto size = first.size + second.size;
  return {size, [first = std::move(first), second = std::move(second)](std::uint64_t offset,
                                                                       std::span<char> buffer) {
            const auto count =
                std::min<std::uint64_t>(first.size - std::min(first.size, offset), buffer.size());
            if (count > 0) first.read_at(offset, buffer.first(count));
            if (count < buffer.size())
              second.read_at(offset + count - first.size, buffer.subspan(count));
          }};
}

std::string hidden_beside(const std::string& path, std::string_view purpose,
                          const std::string& writer) {
  const auto leaf = leaf_of(path);
  return join_path(parent_of(path), fmt::format("{}{}-{:016x}-{}", reserved_prefix, purpose,
                                                XXH64(leaf.data(), leaf.size(), 0), writer));
}

void check_directory_move(ObjectStore& store, const std::string& from, const std::string& to) {
  const auto source = store.stat(without_slash(from));
  if (!source || !source->is_directory) throw missing_error();
  if (store.stat(without_slash(to))) throw store_error(ESTALE, "its new name is taken");
}

void version_by_time(ObjectInfo& info, std::chrono::system_clock::time_point now) {
  info.version = fmt::format("{}-{}", std::chrono::system_clock::to_time_t(info.modified),
                             info.size.value_or(0));
  if (info.modified > now - clock_skew) info.doubt = 1100ms;
}

bool is_version_by_time(const std::string& version) {
  constexpr std::size_t digits_of_seconds = 10;
  return version.rfind('-') == digits_of_seconds &&
         version.find_first_not_of("0123456789-") == std::string::npos;
}

}  // namespace detail
}  // namespace ferry
