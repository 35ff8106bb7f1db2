#include "fsapi/volumes/peer_volume.hpp"

#include <array>
#include <cerrno>

#include "actors/runtime/promise.hpp"
#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/vfs/granted.hpp"

namespace ferry::detail {
namespace {

enum class Verb : std::uint8_t {
  open,
  subdirectory,
  list,
  stat,
  make_directory,
  remove,
  rename,
  sync,
  sync_tree,
  lend_tree
};

/// The numbers of the open flags differ between processors, so the wire has their places here.
constexpr std::array open_flags{O_WRONLY, O_RDWR, O_CREAT, O_EXCL, O_TRUNC, O_APPEND};

struct VolumeRequest {
  Verb verb{};
  std::string path;
  std::uint32_t flags = 0;
  std::uint32_t permissions = 0;
  Access access{};
  std::string new_path;
  IfExists if_exists{};
  std::optional<Policy> policy;
  std::optional<std::chrono::milliseconds> relaxation;
  FERRY_FIELDS(verb, path, flags, permissions, access, new_path, if_exists, policy, relaxation)
};

std::uint32_t to_wire(int flags) {
  std::uint32_t bits = 0;
  for (std::size_t i = 0; i < open_flags.size(); ++i) {
    if ((flags & open_flags[i]) != 0) bits |= 1U << i;
  }
  return bits;
}

int from_wire(std::uint32_t bits) {
  int flags = 0;
  for (std::size_t i = 0; i < open_flags.size(); ++i) {
    if ((bits >> i & 1U) != 0) flags |= open_flags[i];
  }
  return flags;
}

Payload serve(Volume& volume, const VolumeRequest& request) {
  const auto& path = request.path;
  switch (request.verb) {
    case Verb::open:
      return encode(volume.open(path, from_wire(request.flags), request.permissions,
                                {request.policy, request.relaxation}));
    case Verb::subdirectory:
      return encode(volume.subdirectory(path, request.access)->image());
    case Verb::list:
      return encode(volume.list(path));
    case Verb::stat:
      return encode(volume.stat(path));
    case Verb::make_directory:
      volume.make_directory(path, request.permissions);
      return encode(true);
    case Verb::remove:
      volume.remove(path);
      return encode(true);
    case Verb::rename:
      volume.rename(path, request.new_path, request.if_exists);
      return encode(true);
    case Verb::sync:
      volume.sync(path);
      return encode(true);
    case Verb::sync_tree:
      volume.sync_tree(path);
      return encode(true);
    case Verb::lend_tree:
      return encode(volume.lend_tree());
  }
  throw Error(Errc::version_mismatch, "the directory's home cannot do that (upgrade its Ferry)");
}

Error grant_has_ended() {
  return {Errc::denied, "the grant on the directory has ended (open it again)", ESTALE};
}

struct VolumeGrant final : Granted {
  VolumeGrant(std::shared_ptr<Volume> granted, Instance actor)
      : volume(std::move(granted)), server(actor) {}
  ~VolumeGrant() override { volume->runtime().retire(server); }

  std::shared_ptr<Volume> volume;
  Instance server;
};

class PeerVolume final : public Volume {
 public:
  PeerVolume(Runtime& runtime, VolumeImage image)
      : runtime_(runtime.shared_from_this()), image_(std::move(image)) {}

  [[nodiscard]] Runtime& runtime() const override { return *runtime_; }
  VolumeImage image() override { return image_; }

  SessionImage open(const std::string& path, int flags, std::uint32_t permissions,
                    const Consistency& consistency) override {
    return ask<SessionImage>({.verb = Verb::open,
                              .path = path,
                              .flags = to_wire(flags),
                              .permissions = permissions,
                              .policy = consistency.policy,
                              .relaxation = consistency.relaxation});
  }
  std::shared_ptr<Volume> subdirectory(const std::string& path, Access access) override {
    return volume_from(
        *runtime_, ask<VolumeImage>({.verb = Verb::subdirectory, .path = path, .access = access}));
  }
  std::vector<Listed> list(const std::string& path) override {
    return ask<std::vector<Listed>>({Verb::list, path});
  }
  Attributes stat(const std::string& path) override { return ask<Attributes>({Verb::stat, path}); }
  void make_directory(const std::string& path, std::uint32_t permissions) override {
    ask<bool>({.verb = Verb::make_directory, .path = path, .permissions = permissions});
  }
  void remove(const std::string& path) override { ask<bool>({Verb::remove, path}); }
  void rename(const std::string& from, const std::string& to, IfExists if_exists) override {
    ask<bool>({.verb = Verb::rename, .path = from, .new_path = to, .if_exists = if_exists});
  }
  void sync(const std::string& path) override { ask<bool>({Verb::sync, path}); }
  void sync_tree(const std::string& path) override { ask<bool>({Verb::sync_tree, path}); }
  TreeImage lend_tree() override { return ask<TreeImage>({Verb::lend_tree}); }

 private:
  template <class Answer>
  Answer ask(const VolumeRequest& request) {
    const auto promise = runtime_->call(image_.server, "", encode(request));
    const auto& reply = *promise->wait();
    if (!reply) throw reply.error().code() == Errc::actor_gone ? grant_has_ended() : reply.error();
    return value_or_throw(decode<Answer>(
        reply->bytes, [&](const Address& grant) { return runtime_->ref_table().find(grant); }));
  }

  std::shared_ptr<Runtime> runtime_;
  VolumeImage image_;
};

}  // namespace

ServedVolume::ServedVolume(Runtime& runtime, std::string name)
    : runtime_(runtime.shared_from_this()), name_(std::move(name)) {}

VolumeImage ServedVolume::image(const Secret& old_grant, const Secret& old_server) {
  static const ActorType type{"ferry.directory", 1};
  const std::lock_guard lock(mutex_);
  if (auto grant = grant_.lock()) return {std::move(grant), server_};
  const auto handle = [volume = shared_from_this()](const Payload& arguments) {
    return serve(*volume, value_or_throw(decode<VolumeRequest>(arguments.bytes)));
  };
  const auto server = runtime_->spawn(
      type, std::make_unique<SystemActor>(handle, "a directory stays with its disk"),
      {ThreadClass::system, [name = name_] { return name; }, old_server});
  const std::shared_ptr<Granted> granted =
      std::make_shared<VolumeGrant>(shared_from_this(), server);
  VolumeImage image{runtime_->ref_table().create(granted, old_grant), server.actor};
  grant_ = image.grant;
  server_ = image.server;
  return image;
}

std::optional<SavedVolume> save_volume(const RemoteRef& grant) {
  const auto* granted = Granted::as<VolumeGrant>(grant);
  auto saved = granted != nullptr ? granted->volume->save() : std::nullopt;
  if (saved) saved->server = granted->server.actor.secret;
  return saved;
}

std::shared_ptr<Volume> volume_by_messages(Runtime& runtime, VolumeImage image) {
  return std::make_shared<PeerVolume>(runtime, std::move(image));
}

std::shared_ptr<Volume> volume_from(Runtime& runtime, VolumeImage image) {
  if (const auto* granted = Granted::as<VolumeGrant>(image.grant)) return granted->volume;
  return volume_by_messages(runtime, std::move(image));
}

}  // namespace ferry::detail
