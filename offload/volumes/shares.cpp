#include "offload/volumes/shares.hpp"

#include <fmt/core.h>

#include <cerrno>

#include "actors/runtime/activation.hpp"
#include "actors/runtime/promise.hpp"
#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/service/directories.hpp"
#include "fsapi/service/directory_call.hpp"
#include "fsapi/session/attributes.hpp"
#include "fsapi/vfs/open_flags.hpp"
#include "persistence/base/log.hpp"
#include "persistence/base/shell_word.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

constexpr std::uint64_t well_known_number = 1;
constexpr std::size_t most_kept_grants = 256;

enum class Verb : std::uint8_t { list, open };

struct ShareRequest {
  Verb verb{};
  std::string share;
  FERRY_FIELDS(verb, share)
};

/// Whether `inner` is at or below `outer`. It compares inodes, so that neither a symlink nor a bind
/// mount of `outer` hides it.
bool contains(const fs::path& outer, const fs::path& inner) {
  std::error_code ignored;
  for (auto path = fs::canonical(inner); !fs::equivalent(path, outer, ignored);
       path = path.parent_path()) {
    if (path == path.root_path()) return false;
  }
  return true;
}

bool is_same(const Share& one, const Share& other) {
  return one.directory == other.directory && one.access == other.access &&
         one.consistency.policy == other.consistency.policy &&
         one.consistency.relaxation == other.consistency.relaxation;
}

void check_keeps_secrets(const fs::path& shared, const fs::path& data) {
  const auto overlaps = [&](const char* name) {
    std::error_code missing;
    return fs::exists(data / name, missing) &&
           (contains(shared, data / name) || contains(data / name, shared));
  };
  if (!contains(shared, data) &&
      std::ranges::none_of(std::array{"store", "nodes", "code"}, overlaps))
    return;
  throw Error(Errc::denied,
              fmt::format("it would expose the node's secret key in the data directory {} (share "
                          "another directory, or move the data and give it with --data)",
                          data.string()));
}

}  // namespace

ShareService::ShareService(Runtime& runtime, const Roster& roster, Directories& directories,
                           const NodeOptions& options, KnownMounts mounts)
    : runtime_(runtime),
      roster_(roster),
      directories_(directories),
      data_(options.data),
      mounts_(std::move(mounts)) {
  replace(options.shares);
  static const ActorType type{"ferry.shares", 1};
  const auto handle = [this](const Payload& arguments) { return answer(arguments); };
  const auto describe = [this] {
    std::string names;
    for (const auto& share : shares()) names += (names.empty() ? "" : ", ") + share.name;
    return names;
  };
  runtime.spawn(type, std::make_unique<SystemActor>(handle, "shares stay with their disk"),
                {.thread_class = ThreadClass::system,
                 .describe = describe,
                 .well_known = well_known_number,
                 .is_listed = !options.shares.empty()});
}

void ShareService::replace(const std::vector<Share>& shares) {
  const MutexLock offering(shares_mutex_);
  std::map<std::string, Offered> next;
  std::vector<std::string> unchanged;
  for (const auto& share : shares) {
    const auto old = shares_.find(share.name);
    if (old != shares_.end() && is_same(old->second.share, share)) {
      unchanged.push_back(share.name);
      continue;
    }
    try {
      refresh(next[share.name] = {share});
    } catch (const Error& error) {
      if (error.os_error() != ENODEV) throw;
      log(Severity::warning, error.what());
    }
  }
  for (const auto& name : unchanged) next.insert(shares_.extract(name));
  const auto withdrawn = std::exchange(shares_, std::move(next));

  MutexLock lock(mutex_);
  offered_ = shares;
  std::erase_if(granted_,
                [&](const auto& entry) { return withdrawn.contains(entry.first.second); });
  std::set<NodeId> devices;
  for (const auto& [name, offered] : withdrawn) devices.merge(users_[name]);
  for (const auto& [name, offered] : withdrawn) users_.erase(name);
  lock.unlock();
  for (const auto& device : devices)
    runtime_.transport().restart_sessions(device,
                                          {Errc::unreachable, "a share that it used has changed"});
}

std::vector<Share> ShareService::shares() const {
  const MutexLock lock(mutex_);
  return offered_;
}

void ShareService::refresh(Offered& offered) const {
  const auto& share = offered.share;
  const auto action = fmt::format("share {} as {}", share.directory.string(), share.name);
  std::error_code ignored;
  if (offered.root && fs::equivalent(offered.root.proc_path(), share.directory, ignored)) return;
  offered.root = {};
  offered.directory = {};
  within(action, [&] {
    check_relaxation(share.consistency.relaxation);
    mounts_.check_and_remember(share.directory);
  });
  Descriptor root(::open(share.directory.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC));
  if (!root) throw Error::from_errno(errno, "cannot " + action);
  within(action, [&] {
    check_keeps_secrets(share.directory, data_);
    offered.directory =
        Directory(directories_.on_disk(share.directory, share.access, share.consistency));
  });
  offered.root = std::move(root);
}

Payload ShareService::answer(const Payload& arguments) {
  const auto request = value_or_throw(decode<ShareRequest>(arguments.bytes));
  const auto peer = Activation::sending_peer();
  const auto rights = peer ? roster_.rights_of(peer) : PeerRights::all();
  const MutexLock offering(shares_mutex_);
  if (shares_.empty()) throw Error(Errc::actor_gone, "it has no shares");
  switch (request.verb) {
    case Verb::list: {
      std::vector<Listed> listed;
      listed.reserve(shares_.size());
      for (auto& [name, offered] : shares_) {
        const auto allowed = rights.access_to(name);
        if (allowed == ShareAccess::none) continue;
        if (!as_result([this, &each = offered] { refresh(each); })) continue;
        const auto root = subtree_of(offered.directory)->root();
        auto attributes = attributes_of(root.file_system->status(root.ino).status);
        if (offered.share.access == Access::read_only || allowed == ShareAccess::read_only)
          attributes.permissions &= ~0222U;
        listed.push_back({name, attributes});
      }
      return encode(listed);
    }
    case Verb::open: {
      const auto allowed = rights.access_to(request.share);
      if (allowed == ShareAccess::none) {
        throw Error(
            Errc::denied,
            fmt::format("this device may not use that share (run ferry allow {} --share {} there)",
                        roster_.name_of(peer), shell_word(request.share)),
            EACCES);
      }
      const auto& offered = find(request.share, rights);
      const auto access =
          allowed == ShareAccess::read_only ? Access::read_only : Access::read_write;
      return encode(
          subtree_of(peer ? directory_for(peer, offered, access) : offered.directory)->grant());
    }
  }
  throw Error(Errc::version_mismatch, "the share's node cannot do that (upgrade its Ferry)");
}

Directory ShareService::directory_for(const NodeId& peer, const Offered& offered, Access access) {
  const MutexLock lock(mutex_);
  auto& granted = granted_[{device_key(peer), offered.share.name}];
  const bool is_current = granted.last_use != 0 &&
                          subtree_of(granted.share) == subtree_of(offered.directory) &&
                          granted.access == access;
  if (!is_current)
    granted = {offered.directory, offered.directory.subdirectory(".", access), access};
  users_[offered.share.name].insert(roster_.main_node_of(peer));
  granted.last_use = ++uses_;
  auto directory = granted.own;
  if (granted_.size() > most_kept_grants) {
    granted_.erase(std::ranges::min_element(
        granted_, {}, [](const auto& entry) { return entry.second.last_use; }));
  }
  return directory;
}

void ShareService::revoke(const NodeId& device) {
  const MutexLock lock(mutex_);
  const auto rights = roster_.rights_of(device);
  std::erase_if(granted_, [&](const auto& entry) {
    const auto needed =
        entry.second.access == Access::read_only ? ShareAccess::read_only : ShareAccess::read_write;
    return same_device(entry.first.first, device) && rights.access_to(entry.first.second) < needed;
  });
}

const ShareService::Offered& ShareService::find(const std::string& name, const PeerRights& rights) {
  if (const auto found = shares_.find(name); found != shares_.end()) {
    refresh(found->second);
    return found->second;
  }
  throw Error(Errc::not_found, fmt::format("its node has no share called \"{}\" (the shares: {})",
                                           name, names(rights)));
}

std::string ShareService::names(const PeerRights& rights) const {
  std::string names;
  for (const auto& [name, share] : shares_) {
    if (rights.access_to(name) != ShareAccess::none) names += (names.empty() ? "" : ", ") + name;
  }
  return names;
}

ShareClient::ShareClient(Runtime& runtime, const Roster& roster, Directories& directories,
                         std::string own_name, std::function<NodeId()> own_node)
    : runtime_(runtime),
      roster_(roster),
      directories_(directories),
      own_name_(std::move(own_name)),
      own_node_(std::move(own_node)) {}

std::vector<DirectoryEntry> ShareClient::list(const std::string& node) const {
  const auto reply = ask(node, encode(ShareRequest{Verb::list}), connect_patience);
  std::vector<DirectoryEntry> entries;
  for (auto& [name, attributes] : value_or_throw(decode<std::vector<Listed>>(reply.bytes))) {
    entries.push_back({std::move(name), status_of(attributes)});
  }
  return entries;
}

Directory ShareClient::open(const std::string& node, const std::string& share,
                            Duration patience) const {
  const auto reply = ask(node, encode(ShareRequest{Verb::open, share}), patience);
  const auto find_remote_ref = [&](const Address& grant) {
    return runtime_.ref_table().find(grant);
  };
  return Directory(
      directories_.import(value_or_throw(decode<ServedGrant>(reply.bytes, find_remote_ref))));
}

Payload ShareClient::ask(const std::string& name, Payload request, Duration patience) const {
  const auto peer = roster_.resolve(name);
  const bool is_own = peer ? *peer == runtime_.id() : name == own_name_;
  const auto node = is_own ? own_node_() : value_or_throw(peer);
  const auto promise = runtime_.call({node, {0, well_known_number}}, "", std::move(request));

  const auto deadline = Clock::now() + patience;
  const Result<Payload>* reply = nullptr;
  while ((reply = promise->wait(std::chrono::milliseconds(50))) == nullptr) {
    throw_if_cancelled();
    // A link that is up gets until the peer timeout, unless the caller is in a hurry.
    const bool is_there =
        runtime_.is_answering(node) || (patience >= connect_patience && runtime_.link_to(node).up);
    if (Clock::now() > deadline && !is_there) {
      throw Error(Errc::unreachable, fmt::format("cannot reach \"{}\": it does not answer", name));
    }
  }
  if (*reply) return **reply;
  if (reply->error().code() != Errc::actor_gone) throw Error(reply->error());
  throw Error(Errc::not_found,
              fmt::format("\"{}\" has no shares (start it with --share NAME=DIR)", name));
}

}  // namespace ferry::detail
