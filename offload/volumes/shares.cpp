#include "offload/volumes/shares.hpp"

#include <fmt/core.h>

#include <cerrno>

#include "actors/runtime/promise.hpp"
#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/service/directories.hpp"
#include "fsapi/service/directory_call.hpp"
#include "fsapi/session/attributes.hpp"
#include "fsapi/vfs/open_flags.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

constexpr std::uint64_t well_known_number = 1;

/// How long a caller waits for a link that is down, if the peer timeout is longer.
constexpr std::chrono::seconds connect_patience{10};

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

void check_keeps_secrets(const fs::path& shared, const fs::path& data) {
  const auto store = data / "store";
  if (!contains(shared, data) && !contains(shared, store) && !contains(store, shared)) return;
  throw Error(Errc::denied,
              fmt::format("it would expose the node's secret key in the data directory {} (share "
                          "another directory, or move the data and give it with --data)",
                          data.string()));
}

}  // namespace

ShareService::ShareService(Runtime& runtime, Directories& directories, const NodeOptions& options,
                           KnownMounts mounts)
    : directories_(directories), data_(options.data), mounts_(std::move(mounts)) {
  for (const auto& share : options.shares) {
    try {
      refresh(shares_[share.name] = {share});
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
  switch (request.verb) {
    case Verb::list: {
      std::vector<Listed> listed;
      listed.reserve(shares_.size());
      for (auto& [name, offered] : shares_) {
        if (!as_result([this, &each = offered] { refresh(each); })) continue;
        const auto root = subtree_of(offered.directory)->root();
        auto attributes = attributes_of(root.file_system->status(root.ino).status);
        if (offered.share.access == Access::read_only) attributes.permissions &= ~0222U;
        listed.push_back({name, attributes});
      }
      return encode(listed);
    }
    case Verb::open:
      return encode(subtree_of(find(request.share).directory)->grant());
  }
  throw Error(Errc::version_mismatch, "the share's node cannot do that (upgrade its Ferry)");
}

const ShareService::Offered& ShareService::find(const std::string& name) {
  if (const auto found = shares_.find(name); found != shares_.end()) {
    refresh(found->second);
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

ShareClient::ShareClient(Runtime& runtime, const Roster& roster, Directories& directories,
                         std::string own_name)
    : runtime_(runtime),
      roster_(roster),
      directories_(directories),
      own_name_(std::move(own_name)) {}

std::vector<DirectoryEntry> ShareClient::list(const std::string& node) const {
  const auto reply = ask(node, encode(ShareRequest{Verb::list}));
  std::vector<DirectoryEntry> entries;
  for (auto& [name, attributes] : value_or_throw(decode<std::vector<Listed>>(reply.bytes))) {
    entries.push_back({std::move(name), status_of(attributes)});
  }
  return entries;
}

Directory ShareClient::open(const std::string& node, const std::string& share) const {
  const auto reply = ask(node, encode(ShareRequest{Verb::open, share}));
  const auto find_remote_ref = [&](const Address& grant) {
    return runtime_.ref_table().find(grant);
  };
  return Directory(
      directories_.import(value_or_throw(decode<ServedGrant>(reply.bytes, find_remote_ref))));
}

Payload ShareClient::ask(const std::string& name, Payload request) const {
  const auto peer = roster_.resolve(name);
  const auto node = !peer && name == own_name_ ? runtime_.id() : value_or_throw(peer);
  const auto promise = runtime_.call({node, {0, well_known_number}}, "", std::move(request));

  const auto deadline = Clock::now() + connect_patience;
  const Result<Payload>* reply = nullptr;
  while ((reply = promise->wait(std::chrono::milliseconds(50))) == nullptr) {
    throw_if_cancelled();
    if (Clock::now() > deadline && node != runtime_.id() && !runtime_.link_to(node).up) {
      throw Error(Errc::unreachable, fmt::format("cannot reach \"{}\": it does not answer", name));
    }
  }
  if (*reply) return **reply;
  if (reply->error().code() != Errc::actor_gone) throw Error(reply->error());
  throw Error(Errc::not_found,
              fmt::format("\"{}\" has no shares (start it with --share NAME=DIR)", name));
}

}  // namespace ferry::detail
