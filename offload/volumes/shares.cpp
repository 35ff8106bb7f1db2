#include "offload/volumes/shares.hpp"

#include <fmt/core.h>
#include <sys/stat.h>

#include <cerrno>

#include "actors/runtime/promise.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/disk/disk_paths.hpp"
#include "fsapi/volumes/local_volume.hpp"
#include "fsapi/volumes/peer_volume.hpp"
#include "offload/station.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

constexpr std::uint64_t well_known_number = 1;

/// How long a caller waits for a link that is down, if the peer timeout is longer.
constexpr std::chrono::seconds connect_patience{10};

enum class Verb : std::uint8_t { list, open, set_permissions };

struct ShareRequest {
  Verb verb{};
  std::string share;
  std::string path;
  std::uint32_t permissions = 0;
  FERRY_FIELDS(verb, share, path, permissions)
};

/// By inode, so that neither a symlink nor a bind mount of `outer` hides it.
bool contains(const fs::path& outer, const fs::path& inner) {
  std::error_code ignored;
  for (auto path = fs::canonical(inner); !fs::equivalent(path, outer, ignored);
       path = path.parent_path()) {
    if (path == path.root_path()) return false;
  }
  return true;
}

void check_keeps_secrets(const fs::path& shared, const fs::path& data) {
  const auto store = data / "store";
  if (!contains(shared, data) && !contains(shared, store) && !contains(store, shared)) return;
  throw Error(Errc::denied,
              fmt::format("it would expose the node's secret key in the data directory {} (share "
                          "another directory, or move the data and give it with --data)",
                          data.string()));
}

}  // namespace

void set_permissions_beneath(const Descriptor& root, const std::string& path,
                             std::uint32_t permissions) {
  const auto target = open_beneath(root, path, O_PATH);
  struct stat status{};
  if (target && ::fstat(target.get(), &status) == 0) {
    // A new directory inherits set-group-id, and what is made in it depends on that.
    const auto kept = S_ISDIR(status.st_mode) ? status.st_mode & (S_ISGID | S_ISVTX) : 0;
    if (::chmod(target.proc_path().c_str(), kept | (permissions & 0777U)) == 0) return;
    // FAT and some network file systems have no permissions to set.
    if (errno == EPERM || errno == EOPNOTSUPP || errno == ENOSYS) return;
  }
  throw Error::from_errno(errno == EXDEV ? EACCES : errno, "cannot set the permissions of " + path);
}

ShareService::ShareService(Runtime& runtime, const NodeOptions& options, KnownMounts mounts)
    : runtime_(runtime), data_(options.data), mounts_(std::move(mounts)) {
  for (const auto& share : options.shares) {
    try {
      follow(shares_[share.name] = {share});
    } catch (const Error& error) {
      if (error.os_error() != ENODEV) throw;
      log(Severity::warning, error.what());
    }
  }
  static const ActorType type{"ferry.shares", 1};
  const auto handle = [this](const Payload& arguments) { return answer(arguments); };
  runtime.spawn(type, std::make_unique<SystemActor>(handle, "shares stay with their disk"),
                {.thread_class = ThreadClass::system,
                 .describe = [names = names()] { return names; },
                 .well_known = well_known_number});
}

void ShareService::follow(Offered& offered) const {
  const auto& share = offered.share;
  const auto action = fmt::format("share {} as {}", share.directory.string(), share.name);
  std::error_code ignored;
  if (offered.root && fs::equivalent(offered.root.proc_path(), share.directory, ignored)) return;
  offered.root = {};
  offered.volume = nullptr;
  within(action, [&] {
    check_relaxation(share.consistency.relaxation);
    mounts_.check_and_remember(share.directory);
  });
  Descriptor root(::open(share.directory.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC));
  if (!root) throw Error::from_errno(errno, "cannot " + action);
  within(action, [&] {
    check_keeps_secrets(share.directory, data_);
    offered.volume = open_local_volume(runtime_, share.directory, share.access, share.consistency);
  });
  offered.root = std::move(root);
}

Payload ShareService::answer(const Payload& arguments) {
  const auto request = value_or_throw(decode<ShareRequest>(arguments.bytes));
  switch (request.verb) {
    case Verb::list: {
      std::vector<Listed> listed;
      listed.reserve(shares_.size());
      for (auto& [name, offered] : shares_) {
        if (!as_result([this, &each = offered] { follow(each); })) continue;
        auto attributes = offered.volume->stat(".");
        if (offered.share.access == Access::read_only) attributes.permissions &= ~0222U;
        listed.push_back({name, attributes});
      }
      return encode(listed);
    }
    case Verb::open:
      return encode(find(request.share).volume->image());
    case Verb::set_permissions: {
      const auto& offered = find(request.share);
      if (offered.share.access == Access::read_only) {
        throw Error::from_errno(EROFS, "cannot set the permissions of " + request.path);
      }
      set_permissions_beneath(offered.root, request.path, request.permissions);
      return encode(true);
    }
  }
  throw Error(Errc::version_mismatch, "the share's node cannot do that (upgrade its Ferry)");
}

const ShareService::Offered& ShareService::find(const std::string& name) {
  if (const auto found = shares_.find(name); found != shares_.end()) {
    follow(found->second);
    return found->second;
  }
  throw Error(Errc::not_found,
              fmt::format("its node has no share called \"{}\" (the shares: {})", name, names()));
}

std::string ShareService::names() const {
  std::string names;
  for (const auto& [name, share] : shares_) names += (names.empty() ? "" : ", ") + name;
  return names;
}

ShareClient::ShareClient(const Station& station, std::string node, Caller caller)
    : station_(station), node_(std::move(node)), caller_(std::move(caller)) {}

std::vector<DirectoryEntry> ShareClient::list() const {
  const auto reply = ask(encode(ShareRequest{Verb::list}));
  std::vector<DirectoryEntry> entries;
  for (auto& [name, attributes] : value_or_throw(decode<std::vector<Listed>>(reply.bytes))) {
    entries.push_back({std::move(name), status_of(attributes)});
  }
  return entries;
}

Directory ShareClient::open(const std::string& share) const {
  auto& runtime = *station_.runtime();
  const auto reply = ask(encode(ShareRequest{Verb::open, share}));
  const auto find_remote_ref = [&](const Address& grant) {
    return runtime.ref_table().find(grant);
  };
  return Directory(
      volume_from(runtime, value_or_throw(decode<VolumeImage>(reply.bytes, find_remote_ref))));
}

void ShareClient::set_permissions(const std::string& share, const std::string& path,
                                  std::uint32_t permissions) const {
  std::ignore = ask(encode(ShareRequest{Verb::set_permissions, share, path, permissions}));
}

Payload ShareClient::ask(Payload request) const {
  auto& runtime = *station_.runtime();
  const auto peer = station_.roster().resolve(node_);
  const auto node = !peer && node_ == station_.options().name ? runtime.id() : value_or_throw(peer);
  const auto promise = runtime.call({node, {0, well_known_number}}, "", std::move(request));

  const auto deadline = Clock::now() + connect_patience;
  const Result<Payload>* reply = nullptr;
  while ((reply = promise->wait(std::chrono::milliseconds(50))) == nullptr) {
    caller_.throw_if_interrupted();
    if (Clock::now() > deadline && node != runtime.id() && !station_.link_to(node).up) {
      throw Error(Errc::unreachable, fmt::format("cannot reach \"{}\": it does not answer", node_));
    }
  }
  if (*reply) return **reply;
  if (reply->error().code() != Errc::actor_gone) throw Error(reply->error());
  throw Error(Errc::not_found,
              fmt::format("\"{}\" has no shares (start it with --share NAME=DIR)", node_));
}

}  // namespace ferry::detail
