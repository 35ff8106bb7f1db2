#pragma once

#include <filesystem>

#include "actors/runtime.hpp"
#include "fsapi/files/file_actor.hpp"
#include "fsapi/files/session.hpp"

namespace ferry::detail {

/// Throws unless `flags` is something that Directory::open() takes.
void check_open_flags(int flags, const std::string& name);

/// What to give the system for `flags`. Ferry appends and truncates by itself, in step with other
/// nodes, and must not hang on a FIFO.
int system_open_flags(int flags);

/// A node's table of open files: its own, by inode, and those of other nodes that it caches.
/// Any thread may call it. Failures throw.
class FileService final : public Extension {
 public:
  FileService(Runtime& runtime, std::size_t cache_bytes);
  static FileService& of(Runtime& runtime) {
    return static_cast<FileService&>(runtime.extension());
  }

  /// Opens any path of this machine.
  SessionImage open(const std::filesystem::path& path, int flags, std::uint32_t permissions);

  /// Grants a file that was opened with system_open_flags(flags).
  SessionImage grant(Descriptor descriptor, int flags, const std::string& name);

  /// Null if the file is this node's and the grant has ended.
  std::shared_ptr<BlockManager> blocks_for(const SessionImage& session);

  /// The attributes in `status`, brought up to date if another node has been writing the file.
  Attributes settled(const struct stat& status);

  /// Brings home all that other nodes have written to this node's files.
  void settle_all();

  void peer_lost(const NodeId& peer, const Error& cause) override;

  [[nodiscard]] std::size_t cached_bytes() const;
  [[nodiscard]] std::size_t cache_capacity() const { return budget_->budget.capacity(); }

 private:
  using Inode = std::pair<dev_t, ino_t>;

  std::vector<std::shared_ptr<HomeFile>> own_files();
  void sweep();

  Runtime& runtime_;
  std::shared_ptr<SharedBudget> budget_;
  std::mutex mutex_;
  std::map<Inode, std::weak_ptr<HomeFile>> own_;
  std::map<Address, std::weak_ptr<BlockManager>> cached_;
  std::size_t sweep_at_ = 0;
};

}  // namespace ferry::detail
