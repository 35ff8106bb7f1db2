#pragma once

#include <cerrno>

#include "ferry/directory.hpp"
#include "fsapi/delegations/messages.hpp"
#include "fsapi/session/session.hpp"

namespace ferry::detail {

/// A volume as it travels: a grant, and the actor on its home that serves it.
struct VolumeImage {
  RemoteRef grant;
  Address server;
  FERRY_FIELDS(grant, server)
};

/// A grant on a directory of this node's, as a checkpoint has it.
struct SavedVolume {
  std::optional<FileLocation> location;
  std::string name;
  Access access{};
  std::optional<Policy> policy;
  std::optional<std::chrono::milliseconds> relaxation;
  Secret server;
  Later<std::string> source;  ///< Unless it is on this disk: whose directory `name` is.
  FERRY_FIELDS(location, name, access, policy, relaxation, server, source)
};

struct Listed {
  std::string name;
  Attributes attributes;
  FERRY_FIELDS(name, attributes)
};

/// Runs `step`, and puts "cannot `action`" in front of what it throws.
template <class Step>
auto within(const std::string& action, const Step& step) -> decltype(step()) try {
  return step();
} catch (const Error& error) {
  throw error.within("cannot " + action);
}

inline Error outside_the_grant() {
  return {Errc::denied, "it is outside the directory that was granted", EACCES};
}
inline Error granted_read_only() {
  return {Errc::denied, "the directory was granted read-only", EROFS};
}

/// A tree of files from any source. ferry::Directory says what each function does.
/// Any thread may call it. Failures throw.
class Volume {
 public:
  virtual ~Volume() = default;

  [[nodiscard]] virtual Runtime& runtime() const = 0;
  virtual VolumeImage image() = 0;
  /// Nothing unless it is this node's own.
  [[nodiscard]] virtual std::optional<SavedVolume> save() const { return std::nullopt; }

  /// What `consistency` leaves empty comes from the volume, and then from its node.
  virtual SessionImage open(const std::string& path, int flags, std::uint32_t permissions,
                            const Consistency& consistency) = 0;
  virtual std::shared_ptr<Volume> subdirectory(const std::string& path, Access access) = 0;
  virtual std::vector<Listed> list(const std::string& path) = 0;
  virtual Attributes stat(const std::string& path) = 0;
  virtual void make_directory(const std::string& path, std::uint32_t permissions) = 0;
  virtual void remove(const std::string& path) = 0;
  virtual void rename(const std::string& from, const std::string& to, IfExists if_exists) = 0;
  virtual void sync(const std::string& path) = 0;
  virtual void sync_tree(const std::string& path) = 0;

  /// Null unless it has a tree of its own on this node. `on_warning` must not call that.
  virtual std::shared_ptr<FileSystem> open_tree(
      const std::function<void(const Error&)>& /*on_warning*/) {
    return nullptr;
  }
  /// For one open_tree(), which caches it.
  virtual TreeImage lend_tree() = 0;
};

}  // namespace ferry::detail
