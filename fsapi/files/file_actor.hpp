#pragma once

#include "actors/hosting/alarm_clock.hpp"
#include "fsapi/coherence/authority.hpp"
#include "fsapi/files/block_manager.hpp"

namespace ferry::detail {

/// What an anchor of the file layer holds on its home.
struct Granted {
  virtual ~Granted() = default;

  /// Null unless `pin` is on this node's grant of that kind.
  template <class Kind>
  static const Kind* as(const Pin& pin) {
    return dynamic_cast<const Kind*>(static_cast<const Granted*>(pin->object.get()));
  }
};

/// The File actor: the adapter around one file's Authority, and its way to the disk.
/// Only jobs of its own mailbox use it.
class FileActor : public std::enable_shared_from_this<FileActor> {
 public:
  FileActor(Runtime& runtime, std::shared_ptr<DiskFile> disk, const Address& native_blocks);

  Instance spawn(const std::string& name);

  /// Any thread.
  void node_lost(const NodeId& node);

 private:
  void receive(Petition petition);
  [[nodiscard]] Result<> check(const Address& grant, bool reads, bool writes) const;
  void later(std::function<void(Authority&)> input);
  void finish_step();
  void tell(const Address& holder, const Order& order);

  Runtime& runtime_;
  std::shared_ptr<DiskFile> disk_;
  Address native_blocks_;
  Instance instance_;
  Authority authority_;
  Time alarm_at_ = never;
};

/// One file that is open on its home, by any number of sessions on any nodes.
class HomeFile {
 public:
  HomeFile(Runtime& runtime, const std::string& name);
  HomeFile(const HomeFile&) = delete;
  HomeFile& operator=(const HomeFile&) = delete;
  ~HomeFile();

  [[nodiscard]] const Address& address() const { return instance_.actor; }
  [[nodiscard]] DiskFile& disk() const { return *disk_; }
  [[nodiscard]] const std::shared_ptr<BlockManager>& blocks() const { return blocks_; }

  /// Brings all writes home first.
  [[nodiscard]] Result<Facts> settle() const;
  void node_lost(const NodeId& node) { actor_->node_lost(node); }

 private:
  std::shared_ptr<Runtime> runtime_;
  std::shared_ptr<DiskFile> disk_;
  std::shared_ptr<BlockManager> blocks_;
  std::shared_ptr<FileActor> actor_;
  Instance instance_;
};

/// The right to use one file, as one call of open() gave it.
struct FileGrant final : Granted {
  FileGrant(std::shared_ptr<HomeFile> granted, int mode)
      : file(std::move(granted)), access_mode(mode) {}

  std::shared_ptr<HomeFile> file;
  int access_mode;
};

}  // namespace ferry::detail
