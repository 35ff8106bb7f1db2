#pragma once

#include <variant>

#include "fsapi/disk/file_location.hpp"
#include "fsapi/service/subtree.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

class DiskFileSystem;
class ExportServers;
class MemoryFileSystem;
class StoreFileSystem;

/// A grant on a directory of this node, as a checkpoint has it. This is a stored format.
struct SavedDirectory {
  std::optional<FileLocation> location;  ///< Nothing for a store, or if it has been removed.
  std::string name;  ///< On a disk, for messages. Otherwise the directory's path in its volume.
  Access access{};
  std::optional<Policy> policy;
  std::optional<std::chrono::milliseconds> relaxation;
  Secret server;  ///< Of its `ferry.directory` actor.
  /// Unless it is on a disk: the key of its remote volume, or the mark of memory volumes.
  Later<std::string> source;
  FERRY_FIELDS(location, name, access, policy, relaxation, server, source)
};

/// A directory of this node. An actor answers for it while any node has its grant.
class LocalSubtree final : public Subtree, public std::enable_shared_from_this<LocalSubtree> {
 public:
  /// A file system whose root is the directory.
  using Backend = std::variant<std::shared_ptr<DiskFileSystem>, std::shared_ptr<StoreFileSystem>,
                               std::shared_ptr<MemoryFileSystem>>;
  struct Settings {
    std::string name;  ///< For messages and listings of actors.
    Access access = Access::read_only;
    Consistency consistency;
  };

  LocalSubtree(Runtime& runtime, ExportServers& servers, Backend backend, Settings settings);

  /// Null unless `grant` is on a directory of this node.
  static std::shared_ptr<LocalSubtree> of(const RemoteRef& grant);
  [[nodiscard]] SavedDirectory save();
  /// As grant(), with the secrets that the grant and its actor had in an earlier run.
  ServedGrant grant_again(const Secret& old_grant, const Secret& old_server);

  [[nodiscard]] Consistency consistency() const override { return settings_.consistency; }
  Root root() override;
  ServedGrant grant() override { return grant_again({}, {}); }
  std::shared_ptr<Subtree> below(const Root& from, Ino directory, const std::string& path,
                                 Access access) override;
  ServedGrant connect() override;
  std::shared_ptr<FileSystem> open_for_programs(const OnWarning& on_warning) override;
  [[nodiscard]] std::optional<std::filesystem::path> path_on_disk() const override;

 private:
  [[nodiscard]] std::shared_ptr<Subtree> with_backend(Backend backend, const std::string& path,
                                                      Access access) const;

  ExportServers& servers_;
  const Backend backend_;
  const Settings settings_;
  Mutex mutex_;
  std::weak_ptr<const RefTarget> grant_ FERRY_GUARDED_BY(mutex_);
  Address actor_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
